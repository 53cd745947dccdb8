//! A radix trie that finds every stored prefix of a text.

use crate::wire::bytes::split_at;

/// A lookup costs one step for each fork on its way, however many keys there are.
pub struct Trie<T> {
    root: Node<T>,
}

struct Node<T> {
    /// The bytes that lead here, after the one that chose this node.
    label: Box<[u8]>,
    value: Option<T>,
    /// The byte that chooses the first of `children`.
    lowest: u8,
    children: Vec<Option<Box<Node<T>>>>,
}

impl<T> Default for Trie<T> {
    fn default() -> Self {
        Self { root: Node::new(b"") }
    }
}

impl<T: Default> Trie<T> {
    pub fn entry(&mut self, mut key: &[u8]) -> &mut T {
        let mut node = &mut self.root;
        if node.value.is_none() && node.children.is_empty() {
            node.label = key.into();
        }
        loop {
            let shared = node.label.iter().zip(key).take_while(|(a, b)| a == b).count();
            node.fork_at(shared);
            let Some((&byte, rest)) = split_at(key, shared).1.split_first() else {
                return node.value.get_or_insert_default();
            };
            node = node.slot(byte).get_or_insert_with(|| Box::new(Node::new(rest)));
            key = rest;
        }
    }
}

impl<T> Trie<T> {
    /// The value and length of each key that `text` starts with, shortest first.
    pub fn prefixes<'a>(&'a self, text: &[u8]) -> impl Iterator<Item = (&'a T, usize)> {
        let mut next = Some((&self.root, text));
        std::iter::from_fn(move || {
            loop {
                let (node, rest) = next.take()?;
                let rest =
                    if node.label.is_empty() { rest } else { rest.strip_prefix(&*node.label)? };
                next = rest.split_first().and_then(|(byte, after)| {
                    let child = node.children.get(usize::from(byte.wrapping_sub(node.lowest)))?;
                    Some((child.as_deref()?, after))
                });
                if let Some(value) = &node.value {
                    return Some((value, text.len() - rest.len()));
                }
            }
        })
    }
}

/// Frees the nodes one by one: a chain of nested keys could outrun the stack.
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
        Self { label: label.into(), value: None, lowest: 0, children: Vec::new() }
    }

    /// Ends this node after `len` bytes of its label, and moves the rest into a child.
    fn fork_at(&mut self, len: usize) {
        let (head, [byte, tail @ ..]) = split_at(&self.label, len) else { return };
        let (upper, byte, label) = (Self::new(head), *byte, tail.into());
        let lower = Self { label, ..std::mem::replace(self, upper) };
        *self.slot(byte) = Some(Box::new(lower));
    }

    #[expect(clippy::indexing_slicing, reason = "the lines above make room for the index")]
    fn slot(&mut self, byte: u8) -> &mut Option<Box<Self>> {
        if self.children.is_empty() {
            self.lowest = byte;
        } else if byte < self.lowest {
            self.children.splice(..0, (byte..self.lowest).map(|_| None));
            self.lowest = byte;
        }
        let index = usize::from(byte - self.lowest);
        self.children.resize_with(self.children.len().max(index + 1), || None);
        &mut self.children[index]
    }
}
