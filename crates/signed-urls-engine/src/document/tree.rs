//! The tree into which both YAML and JSON are parsed. Every scalar is kept as text, with its line
//! number.

use std::cell::OnceCell;

use zeroize::Zeroizing;

use super::diagnostic::FatalError;
use super::key_path::KeyPaths;
use super::text::MAX_FILE_SIZE;

const MAX_DEPTH: usize = 64;
/// The maximum number of nodes, with aliases expanded. A real policy of [`MAX_FILE_SIZE`] bytes has
/// fewer.
const MAX_NODES: usize = 4 << 20;

pub type NodeId = u32;

#[derive(Clone, Copy, PartialEq)]
pub enum NodeKind {
    Null,
    Text,
    List,
    Map,
}

/// The content of a node, borrowed from its [`Document`].
#[derive(Clone, Copy)]
pub enum Value<'d> {
    Null,
    Text(&'d str),
    List(&'d [NodeId]),
    /// The `[key, value]` pairs of a mapping.
    Map(&'d [[NodeId; 2]]),
}

/// A stored node. `start..end` is a range of `Document::text` for a scalar, and of
/// `Document::children` for a list or a mapping.
struct Node {
    kind: NodeKind,
    line: u32,
    start: u32,
    end: u32,
}

/// The position in a policy that a message refers to: `key` in the mapping `node`, or `node` itself
/// if `key` is empty.
#[derive(Clone, Copy)]
pub struct Position<'k> {
    pub line: u32,
    pub node: NodeId,
    pub key: &'k str,
}

/// A parsed YAML or JSON document. An alias is stored as another reference to its anchor's node,
/// not as a copy.
pub struct Document {
    nodes: Vec<Node>,
    children: Vec<NodeId>,
    text: Zeroizing<String>,
    pub root: NodeId,
    /// The key paths are computed when first needed, because most policies produce no message.
    key_paths: OnceCell<KeyPaths>,
}

impl Document {
    pub fn value(&self, id: NodeId) -> Value<'_> {
        let Some(node) = self.nodes.get(id as usize) else { return Value::Null };
        let range = node.start as usize..node.end as usize;
        match node.kind {
            NodeKind::Null => Value::Null,
            NodeKind::Text => Value::Text(self.text.get(range).unwrap_or_default()),
            NodeKind::List => Value::List(self.children.get(range).unwrap_or_default()),
            NodeKind::Map => Value::Map(self.children.get(range).unwrap_or_default().as_chunks().0),
        }
    }

    pub fn line(&self, id: NodeId) -> u32 {
        self.nodes.get(id as usize).map_or(0, |node| node.line)
    }

    /// Returns the key path of a node, such as `exceptions[2].fallback`. It is empty for the root.
    pub fn key_path(&self, id: NodeId) -> String {
        self.key_paths.get_or_init(|| KeyPaths::new(self)).path_to(self, id)
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// Returns the position for a message about the whole of `node`.
    pub fn position_of(&self, node: NodeId) -> Position<'static> {
        Position { line: self.line(node), node, key: "" }
    }
}

/// A completed node, with its size and depth after aliases are expanded.
#[derive(Clone, Copy, Default)]
pub struct Subtree {
    id: NodeId,
    nodes: usize,
    bytes: usize,
    depth: usize,
}

/// A list or mapping whose end the parser has not reached yet.
struct OpenCollection {
    kind: NodeKind,
    line: usize,
    first_child: usize,
    subtree: Subtree,
}

/// Builds a [`Document`] from a parser's events, and enforces the limits on size and depth.
pub struct Builder {
    document: Document,
    open: Vec<OpenCollection>,
    /// The completed nodes whose parent is still open.
    pending: Vec<NodeId>,
    total: Subtree,
}

impl Builder {
    pub fn new(source: &str) -> Self {
        let text = Zeroizing::new(String::with_capacity(source.len()));
        let document = Document {
            nodes: Vec::new(),
            children: Vec::new(),
            text,
            root: NodeId::MAX,
            key_paths: OnceCell::new(),
        };
        Self { document, open: Vec::new(), pending: Vec::new(), total: Subtree::default() }
    }

    /// Adds a scalar, or a null if `text` is `None`.
    pub fn add_scalar(&mut self, line: usize, text: Option<&str>) -> Result<Subtree, FatalError> {
        let start = self.document.text.len();
        self.document.text.push_str(text.unwrap_or_default());
        let end = self.document.text.len();
        let id = self.push_node(
            if text.is_some() { NodeKind::Text } else { NodeKind::Null },
            line,
            start,
            end,
        );
        self.add_subtree(line, Subtree { id, nodes: 1, bytes: end - start, depth: 0 })
    }

    /// Adds a completed node to the open collection. An alias adds its anchor's node again this
    /// way.
    pub fn add_subtree(&mut self, line: usize, node: Subtree) -> Result<Subtree, FatalError> {
        self.count_towards_limits(line, node)?;
        self.attach(node);
        Ok(node)
    }

    /// Starts a list or a mapping.
    pub fn open(&mut self, line: usize, kind: NodeKind) -> Result<(), FatalError> {
        let subtree = Subtree { nodes: 1, depth: 1, ..Subtree::default() };
        self.count_towards_limits(line, subtree)?;
        self.open.push(OpenCollection { kind, line, first_child: self.pending.len(), subtree });
        Ok(())
    }

    /// Ends the innermost open list or mapping, and returns it.
    pub fn close(&mut self) -> Subtree {
        let Some(open) = self.open.pop() else { return Subtree::default() };
        let start = self.document.children.len();
        self.document.children.extend(self.pending.drain(open.first_child..));
        let id = self.push_node(open.kind, open.line, start, self.document.children.len());
        let subtree = Subtree { id, ..open.subtree };
        self.attach(subtree);
        subtree
    }

    pub fn finish(mut self) -> Document {
        self.document.root = self.pending.first().copied().unwrap_or(NodeId::MAX);
        self.document
    }

    fn count_towards_limits(&mut self, line: usize, node: Subtree) -> Result<(), FatalError> {
        self.total.nodes += node.nodes;
        self.total.bytes += node.bytes;
        if self.total.bytes > MAX_FILE_SIZE || self.total.nodes > MAX_NODES {
            let message =
                "the policy is larger than 32 MiB or 4 million values, with its aliases expanded";
            return Err(FatalError::new(line, message));
        }
        if self.open.len() + node.depth > MAX_DEPTH {
            return Err(FatalError::new(
                line,
                format!("the policy is nested more than {MAX_DEPTH} deep"),
            ));
        }
        Ok(())
    }

    fn attach(&mut self, node: Subtree) {
        self.pending.push(node.id);
        if let Some(OpenCollection { subtree, .. }) = self.open.last_mut() {
            subtree.nodes += node.nodes;
            subtree.bytes += node.bytes;
            subtree.depth = subtree.depth.max(node.depth + 1);
        }
    }

    // The casts cannot truncate, because the size limits keep these numbers far below 2^32.
    fn push_node(&mut self, kind: NodeKind, line: usize, start: usize, end: usize) -> NodeId {
        let node = Node { kind, line: line as u32, start: start as u32, end: end as u32 };
        self.document.nodes.push(node);
        self.document.nodes.len() as NodeId - 1
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// Formats a parse result on one line: the tree, with `@LINE` after each scalar, or the error.
    pub fn outline(parsed: Result<Document, FatalError>) -> String {
        fn show(document: &Document, node: NodeId) -> String {
            let child = |&node: &NodeId| show(document, node);
            match document.value(node) {
                Value::Null => "null".into(),
                Value::Text(text) => format!("'{text}'@{}", document.line(node)),
                Value::List(items) => {
                    format!("[{}]", items.iter().map(child).collect::<Vec<_>>().join(", "))
                }
                Value::Map(pairs) => {
                    let pair =
                        |[key, value]: &[NodeId; 2]| format!("{}: {}", child(key), child(value));
                    format!("{{{}}}", pairs.iter().map(pair).collect::<Vec<_>>().join(", "))
                }
            }
        }
        match parsed {
            Ok(document) => show(&document, document.root),
            Err(error) => format!("{}: {}", error.line, error.message),
        }
    }

    fn open_lists(builder: &mut Builder, depth: usize) {
        (0..depth).for_each(|_| assert!(builder.open(1, NodeKind::List).is_ok()));
    }

    #[test]
    fn an_empty_document_is_null() {
        assert_eq!(outline(Ok(Builder::new("").finish())), "null");
    }

    #[test]
    fn nesting_is_limited_to_64_levels() {
        let mut builder = Builder::new("");
        open_lists(&mut builder, 64);
        let error = builder.open(7, NodeKind::Map).unwrap_err();
        assert_eq!(outline(Err(error)), "7: the policy is nested more than 64 deep");
    }

    #[test]
    fn an_alias_adds_the_depth_of_its_anchor() {
        let mut builder = Builder::new("");
        open_lists(&mut builder, 2);
        builder.close();
        let two_deep = builder.close();
        open_lists(&mut builder, 62);
        assert!(builder.add_subtree(1, two_deep).is_ok());
        open_lists(&mut builder, 1);
        assert!(builder.add_subtree(1, two_deep).is_err());
    }

    #[test]
    fn an_alias_counts_towards_the_byte_limit_but_allocates_no_node() {
        let mut builder = Builder::new("");
        open_lists(&mut builder, 1);
        assert!(builder.add_scalar(1, Some(&"a".repeat(1 << 20))).is_ok());
        let mebibyte = builder.close();
        assert_eq!((0..40).take_while(|_| builder.add_subtree(1, mebibyte).is_ok()).count(), 31);
        assert_eq!(builder.finish().node_count(), 2);
    }

    #[test]
    fn an_alias_counts_towards_the_node_limit_even_if_its_values_are_empty() {
        let mut builder = Builder::new("");
        open_lists(&mut builder, 1);
        (0..1023).for_each(|_| assert!(builder.add_scalar(1, None).is_ok()));
        let list = builder.close();
        assert_eq!((0..5000).take_while(|_| builder.add_subtree(1, list).is_ok()).count(), 4095);
    }
}
