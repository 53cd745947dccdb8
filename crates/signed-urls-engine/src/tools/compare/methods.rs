//! The methods that two rules can tell apart, and the wording for a set of them.

use super::pairs::Pair;

/// A grant may allow these and no other, and `GET` includes `HEAD`, so they count even if no rule
/// lists them.
const ALWAYS_DISTINCT: [&str; 4] = ["GET", "HEAD", "POST", "OPTIONS"];

/// Each method that the rules treat in a way of its own, and one that stands for all others.
pub struct DistinctMethods {
    named: Vec<String>,
    other: String,
}

impl DistinctMethods {
    pub fn of(pair: Pair) -> Self {
        let protections = pair.old.rule.chain().chain(pair.new.rule.chain());
        let mut listed: Vec<&str> =
            protections.flat_map(|protection| protection.methods.listed()).collect();
        listed.retain(|method| !ALWAYS_DISTINCT.contains(method));
        listed.sort_unstable();
        listed.dedup();
        let usual = ["PUT", "DELETE", "PATCH", "MKCOL"].map(String::from);
        let mut others = usual.into_iter().chain((1..).map(|len| "X".repeat(len)));
        let other = others.find(|method| listed.binary_search(&method.as_str()).is_err());
        let named = ALWAYS_DISTINCT.into_iter().chain(listed).map(String::from).collect();
        Self { named, other: other.unwrap_or_default() }
    }

    /// Groups the methods by the value that `classify` gives them, and leaves out those with none.
    /// Each group has that value, a phrase such as "some GET and HEAD requests", and one method.
    pub fn group_by<T: PartialEq>(
        &self,
        classify: impl Fn(&[u8]) -> Option<T>,
    ) -> Vec<(T, String, &str)> {
        let mut groups: Vec<(T, Vec<&str>)> = Vec::new();
        for method in self.named.iter().chain([&self.other]) {
            let Some(value) = classify(method.as_bytes()) else { continue };
            match groups.iter_mut().find(|(known, _)| *known == value) {
                Some((_, methods)) => methods.push(method),
                None => groups.push((value, vec![method])),
            }
        }
        let describe =
            |(value, methods): (T, Vec<_>)| Some((value, self.phrase(&methods), *methods.first()?));
        groups.into_iter().filter_map(describe).collect()
    }

    fn phrase(&self, methods: &[&str]) -> String {
        if !methods.contains(&self.other.as_str()) {
            return format!("some {} requests", join_with_and(methods));
        }
        let named = self.named.iter().map(String::as_str);
        match named.filter(|method| !methods.contains(method)).collect::<Vec<_>>().as_slice() {
            [] => "some requests".into(),
            rest => format!("some requests other than {}", join_with_and(rest)),
        }
    }
}

fn join_with_and(words: &[&str]) -> String {
    match words {
        [start @ .., last] if !start.is_empty() => format!("{} and {last}", start.join(", ")),
        _ => words.concat(),
    }
}
