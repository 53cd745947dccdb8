//! Names a node by the way to it, as in `exceptions[2].fallback.keys[1]`.

use super::options::is_word;
use super::tree::{Document, NodeId, Value};

/// For each node, its parent and its position there. A node that aliases repeat has the place
/// where it is written, as it has that line, so its fault is reported once.
pub struct Positions(Vec<Option<(NodeId, u32)>>);

impl Positions {
    pub fn new(document: &Document) -> Self {
        let mut places = Self(vec![None; document.node_count()]);
        places.visit(document, document.root);
        places
    }

    /// Empty for the root.
    pub fn name(&self, document: &Document, node: NodeId) -> String {
        let Some(&Some((parent, position))) = self.0.get(node as usize) else {
            return String::new();
        };
        let outer = self.name(document, parent);
        let Value::Map(pairs) = document.value(parent) else {
            return format!("{outer}[{position}]");
        };
        match pairs.get(position as usize).map(|&[key, _]| document.value(key)) {
            Some(Value::Text(key)) if is_word(key) || key == "<<" => join(&outer, key),
            _ => join(&outer, "?"),
        }
    }

    fn visit(&mut self, document: &Document, parent: NodeId) {
        let mut adopt = |(position, child): (u32, NodeId)| {
            if let Some(place @ None) = self.0.get_mut(child as usize) {
                *place = Some((parent, position));
                self.visit(document, child);
            }
        };
        match document.value(parent) {
            Value::List(items) => (0..).zip(items.iter().copied()).for_each(&mut adopt),
            Value::Map(pairs) => (0..).zip(pairs.iter().map(|&[_, value]| value)).for_each(adopt),
            Value::Null | Value::Text(_) => {}
        }
    }
}

/// The place of `key` in the mapping at `outer`. Either may be empty.
pub fn join(outer: &str, key: &str) -> String {
    let dot = if outer.is_empty() || key.is_empty() { "" } else { "." };
    format!("{outer}{dot}{key}")
}

#[cfg(test)]
mod tests {
    use crate::document::yaml;

    /// The places of the nodes that start on `line`, the innermost first.
    fn places(source: &str, line: u32) -> Vec<String> {
        let document = yaml::parse(source).ok().unwrap();
        let nodes = (0..).take(document.node_count()).filter(|&node| document.line(node) == line);
        nodes.map(|node| document.place(node)).filter(|place| !place.is_empty()).collect()
    }

    #[test]
    fn keys_are_joined_by_dots_and_items_count_from_zero() {
        assert_eq!(places("a:\n- x\n- b: [c]", 3), ["a[1].b[0]", "a[1].b", "a[1]"]);
    }

    #[test]
    fn a_key_that_could_be_a_secret_is_not_shown() {
        assert_eq!(places("k3y/Zm9v+1234: {<<: x}", 1), ["?.<<", "?"]);
    }

    #[test]
    fn a_repeated_node_has_the_place_where_it_is_written() {
        assert_eq!(places("a: [&x y]\nb: *x", 1), ["a[0]", "a"]);
    }
}
