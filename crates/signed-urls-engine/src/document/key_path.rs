//! Builds the key path of a node, such as `exceptions[2].fallback.keys[1]`, for use in messages.

use super::options::is_safe_to_quote;
use super::tree::{Document, NodeId, Value};

/// The parent of each node, and the node's index in that parent. An aliased node gets the path of
/// its anchor, as it gets the anchor's line, so that an error in it is reported only once.
pub struct KeyPaths(Vec<Option<(NodeId, u32)>>);

impl KeyPaths {
    pub fn new(document: &Document) -> Self {
        let mut paths = Self(vec![None; document.node_count()]);
        paths.visit(document, document.root);
        paths
    }

    /// Returns the key path of `node`, which is empty for the root. A key that could be a secret is
    /// shown as `?`.
    pub fn path_to(&self, document: &Document, node: NodeId) -> String {
        let Some(&Some((parent, index))) = self.0.get(node as usize) else {
            return String::new();
        };
        let parent_path = self.path_to(document, parent);
        let Value::Map(pairs) = document.value(parent) else {
            return format!("{parent_path}[{index}]");
        };
        match pairs.get(index as usize).map(|&[key, _]| document.value(key)) {
            Some(Value::Text(key)) if is_safe_to_quote(key) || key == "<<" => {
                join(&parent_path, key)
            }
            _ => join(&parent_path, "?"),
        }
    }

    fn visit(&mut self, document: &Document, parent: NodeId) {
        let mut record_child = |(index, child): (u32, NodeId)| {
            if let Some(slot @ None) = self.0.get_mut(child as usize) {
                *slot = Some((parent, index));
                self.visit(document, child);
            }
        };
        match document.value(parent) {
            Value::List(items) => (0..).zip(items.iter().copied()).for_each(&mut record_child),
            Value::Map(pairs) => {
                (0..).zip(pairs.iter().map(|&[_, value]| value)).for_each(record_child)
            }
            Value::Null | Value::Text(_) => {}
        }
    }
}

/// Appends `key` to the key path of its mapping. Either argument may be empty.
pub fn join(parent_path: &str, key: &str) -> String {
    let dot = if parent_path.is_empty() || key.is_empty() { "" } else { "." };
    format!("{parent_path}{dot}{key}")
}

#[cfg(test)]
mod tests {
    use crate::document::yaml;

    /// Returns the key paths of the nodes that start on `line`, innermost first.
    fn paths(source: &str, line: u32) -> Vec<String> {
        let document = yaml::parse(source).ok().unwrap();
        let nodes = (0..).take(document.node_count()).filter(|&node| document.line(node) == line);
        nodes.map(|node| document.key_path(node)).filter(|path| !path.is_empty()).collect()
    }

    #[test]
    fn keys_are_joined_by_dots_and_items_count_from_zero() {
        assert_eq!(paths("a:\n- x\n- b: [c]", 3), ["a[1].b[0]", "a[1].b", "a[1]"]);
    }

    #[test]
    fn a_key_that_could_be_a_secret_is_not_shown() {
        assert_eq!(paths("k3y/Zm9v+1234: {<<: x}", 1), ["?.<<", "?"]);
    }

    #[test]
    fn an_aliased_node_has_the_path_of_its_anchor() {
        assert_eq!(paths("a: [&x y]\nb: *x", 1), ["a[0]", "a"]);
    }
}
