//! Works out the parameters that a manifest tells players to append to its URLs (ISO/IEC 23009-1,
//! Annex I).
//!
//! Only the parameters that the manifest itself contains are considered. Those that a player copies
//! from the manifest's URL differ for each viewer.

use std::collections::BTreeSet;

use super::mpd::Manifest;
use crate::session::playlist::NotRewritten;
use crate::session::playlist::budget::WorkBudget;

/// A `UrlQueryInfo`, `ExtUrlQueryInfo` or `RequestParam` element.
pub struct QueryInfo {
    pub query_string: String,
    pub template: String,
    /// The kinds of request that get the parameters, separated by spaces.
    pub include_in_requests: String,
}

/// The kind of request that a player makes for a URL.
#[derive(Clone, Copy, PartialEq)]
pub enum RequestKind {
    /// A segment, or a key or font that goes with segments.
    Segment,
    Other,
}

/// Returns each query that a player may append to a URL of the level at `index`. There can be
/// several, because players differ in how they combine levels and expand templates.
pub fn appended_queries(
    manifest: &Manifest,
    index: usize,
    kind: RequestKind,
    budget: &mut WorkBudget,
) -> Result<BTreeSet<String>, NotRewritten> {
    let mut queries = BTreeSet::new();
    let levels: Vec<_> = manifest.self_and_ancestors(index).map(|(index, _)| index).collect();
    let (mut all_expanded, mut all_query_strings) = (Vec::new(), Vec::new());
    for info in levels.iter().rev().filter_map(|level| manifest.query_infos.get(level)).flatten() {
        budget.spend(info.include_in_requests.len())?;
        if info.applies_to(kind) {
            // Shaka Player uses one element alone, and names a parameter after its source.
            queries.insert(info.expand(true, budget)?);
            let expanded = info.expand(false, budget)?;
            queries.insert(expanded.clone());
            all_expanded.push(expanded);
            all_query_strings.push(info.query_string.as_str());
        }
    }
    // The standard joins the results of all levels, and dash.js joins their `queryString`s.
    queries.extend([join(all_expanded.iter().map(String::as_str)), join(all_query_strings)]);
    queries.retain(|query| !query.is_empty() && !query.contains(['$', '#']));
    Ok(queries)
}

impl QueryInfo {
    fn applies_to(&self, kind: RequestKind) -> bool {
        self.include_in_requests.split_ascii_whitespace().any(|request| match request {
            "*" => true,
            "segment" | "init" => kind == RequestKind::Segment,
            _ => kind == RequestKind::Other,
        })
    }

    /// Expands the template. `a=$query:b$` takes the value of `b` in `queryString`, and becomes
    /// `b=…` if `keeps_source_name` is true.
    fn expand(
        &self,
        keeps_source_name: bool,
        budget: &mut WorkBudget,
    ) -> Result<String, NotRewritten> {
        let mut pairs = Vec::new();
        for pair in self.template.split('&') {
            // The charge covers the search of `queryString`, and the copies that the caller makes.
            budget.spend(4 * (pair.len() + self.query_string.len()))?;
            let selection = pair
                .split_once("$query:")
                .and_then(|(before, rest)| Some((before, rest.split_once('$')?)));
            pairs.extend(match selection {
                None if pair == "$querypart$" => Some(self.query_string.clone()),
                None => Some(pair.into()),
                Some((before, (name, after))) => {
                    self.value_of(name).map(|value| match keeps_source_name {
                        true => format!("{name}={value}"),
                        false => format!("{before}{value}{after}"),
                    })
                }
            });
        }
        Ok(join(pairs.iter().map(String::as_str)))
    }

    fn value_of(&self, name: &str) -> Option<&str> {
        self.query_string.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    }
}

fn join<'q>(queries: impl IntoIterator<Item = &'q str>) -> String {
    queries.into_iter().filter(|query| !query.is_empty()).collect::<Vec<_>>().join("&")
}
