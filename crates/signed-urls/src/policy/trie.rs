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
    /// Visits the value and length of each key that `text` starts with, shortest first.
    #[inline]
    pub fn prefixes<'a>(&'a self, text: &[u8], mut visit: impl FnMut(&'a T, usize)) {
        let (mut node, mut rest) = (&self.root, text);
        loop {
            if !node.label.is_empty() {
                let Some(after) = rest.strip_prefix(&*node.label) else { return };
                rest = after;
            }
            if let Some(value) = &node.value {
                visit(value, text.len() - rest.len());
            }
            let Some((byte, after)) = rest.split_first() else { return };
            let index = usize::from(byte.wrapping_sub(node.lowest));
            let Some(Some(child)) = node.children.get(index) else { return };
            (node, rest) = (child, after);
        }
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
