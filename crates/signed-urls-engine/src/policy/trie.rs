//! A radix trie that finds every stored prefix of a text.

use crate::wire::bytes::split_at;

/// A map with byte strings as keys. A lookup takes one step for each branch point on its path,
/// however many keys there are.
pub struct Trie<T> {
    root: Node<T>,
}

struct Node<T> {
    /// The key bytes on the edge from the parent, after the byte that selects this child.
    label: Box<[u8]>,
    value: Option<T>,
    /// The byte that selects `children[0]`. Each following byte value selects the next child.
    first_child_byte: u8,
    children: Vec<Option<Box<Node<T>>>>,
}

impl<T> Default for Trie<T> {
    fn default() -> Self {
        Self { root: Node::new(b"") }
    }
}

impl<T: Default> Trie<T> {
    /// Returns the value for `key`, after inserting a default value if there is none.
    pub fn entry(&mut self, mut key: &[u8]) -> &mut T {
        let mut node = &mut self.root;
        if node.value.is_none() && node.children.is_empty() {
            node.label = key.into();
        }
        loop {
            let common_len = node.label.iter().zip(key).take_while(|(a, b)| a == b).count();
            node.split_label_at(common_len);
            let Some((&byte, rest)) = split_at(key, common_len).1.split_first() else {
                return node.value.get_or_insert_default();
            };
            node = node.child_slot(byte).get_or_insert_with(|| Box::new(Node::new(rest)));
            key = rest;
        }
    }
}

impl<T> Trie<T> {
    /// Returns the value and the length of each key that `text` starts with, shortest first.
    pub fn prefixes<'a>(&'a self, text: &[u8]) -> impl Iterator<Item = (&'a T, usize)> {
        let mut next = Some((&self.root, text));
        std::iter::from_fn(move || {
            loop {
                let (node, rest) = next.take()?;
                let rest =
                    if node.label.is_empty() { rest } else { rest.strip_prefix(&*node.label)? };
                next = rest.split_first().and_then(|(byte, after)| {
                    let child =
                        node.children.get(usize::from(byte.wrapping_sub(node.first_child_byte)))?;
                    Some((child.as_deref()?, after))
                });
                if let Some(value) = &node.value {
                    return Some((value, text.len() - rest.len()));
                }
            }
        })
    }
}

/// Frees the nodes in a loop, because dropping a long chain of them recursively could overflow the
/// stack.
impl<T> Drop for Trie<T> {
    fn drop(&mut self) {
        let mut pending = std::mem::take(&mut self.root.children);
        while let Some(child) = pending.pop() {
            if let Some(mut node) = child {
                pending.append(&mut node.children);
            }
        }
    }
}

impl<T> Node<T> {
    fn new(label: &[u8]) -> Self {
        Self { label: label.into(), value: None, first_child_byte: 0, children: Vec::new() }
    }

    /// Ends this node after `len` bytes of its label, and moves the rest into a child.
    fn split_label_at(&mut self, len: usize) {
        let (head, [byte, tail @ ..]) = split_at(&self.label, len) else { return };
        let (parent, byte, label) = (Self::new(head), *byte, tail.into());
        let child = Self { label, ..std::mem::replace(self, parent) };
        *self.child_slot(byte) = Some(Box::new(child));
    }

    #[expect(clippy::indexing_slicing, reason = "the lines above make room for the index")]
    fn child_slot(&mut self, byte: u8) -> &mut Option<Box<Self>> {
        if self.children.is_empty() {
            self.first_child_byte = byte;
        } else if byte < self.first_child_byte {
            self.children.splice(..0, (byte..self.first_child_byte).map(|_| None));
            self.first_child_byte = byte;
        }
        let index = usize::from(byte - self.first_child_byte);
        self.children.resize_with(self.children.len().max(index + 1), || None);
        &mut self.children[index]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn trie_of(keys: &[impl AsRef<[u8]>]) -> Trie<Vec<usize>> {
        let mut trie = Trie::<Vec<usize>>::default();
        keys.iter().enumerate().for_each(|(number, key)| trie.entry(key.as_ref()).push(number));
        trie
    }

    /// Returns the position in the key list, and the length, of each key that `text` starts with.
    fn find_prefixes(trie: &Trie<Vec<usize>>, text: &[u8]) -> Vec<(usize, usize)> {
        trie.prefixes(text)
            .flat_map(|(numbers, len)| numbers.iter().map(move |&number| (number, len)))
            .collect()
    }

    #[test]
    fn prefixes_come_shortest_first_and_a_branch_point_is_not_a_key() {
        let trie = trie_of(&["/a/bc", "/a/bd", "/a", "", "/a"]);
        assert_eq!(find_prefixes(&trie, b"/a/bcd"), [(3, 0), (2, 2), (4, 2), (0, 5)]);
        assert_eq!(trie.prefixes(b"/a/b").count(), 2);
        assert_eq!(find_prefixes(&Trie::default(), b""), []);
    }

    #[test]
    fn a_long_chain_is_dropped_on_a_small_stack() {
        let mut trie = Trie::<()>::default();
        let mut node = &mut trie.root;
        for _ in 0..100_000 {
            node = node.child_slot(b'a').insert(Box::new(Node::new(b"")));
        }
        let thread = std::thread::Builder::new().stack_size(64 << 10).spawn(|| drop(trie));
        assert!(thread.unwrap().join().is_ok());
    }

    fn key() -> impl Strategy<Value = Vec<u8>> {
        prop::collection::vec(prop::sample::select(&[0, b'a', 255][..]), 0..5)
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 2000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default()
        })]

        #[test]
        fn lookup_agrees_with_a_linear_search(keys in prop::collection::vec(key(), 0..12), text in key()) {
            let prefixes = keys.iter().enumerate().filter(|(_, key)| text.starts_with(key));
            let mut expected: Vec<_> = prefixes.map(|(number, key)| (number, key.len())).collect();
            expected.sort_by_key(|&(_, len)| len);
            prop_assert_eq!(find_prefixes(&trie_of(&keys), &text), expected);
        }
    }
}
