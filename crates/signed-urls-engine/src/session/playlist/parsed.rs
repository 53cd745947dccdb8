//! A playlist in the form that all of its viewers share.

use super::budget::WorkBudget;
use super::edits::{Edit, EditList};
use super::reference::Hosts;
use super::targets::{TargetCollector, TargetTable};
use super::upstream_grants::UpstreamGrants;
use super::writer::OutputSize;
use super::{Format, GrantIssuer, MAX_PLAYLIST_SIZE, NotRewritten, dash, hls, json, storyboard};
use crate::wire::arena::HeapArena;

/// Returns true if the rule for a decoded path accepts the playlist's grants.
pub type IsUnderRule<'f> = &'f dyn Fn(&HeapArena, &[u8]) -> bool;

/// A response body, with the edits that give its URLs their grants. It contains no key, and nothing
/// that depends on a viewer.
///
/// A body that cannot be rewritten has no edits. It is kept too, so that finding that out is not
/// repeated for each request.
pub struct ParsedPlaylist {
    pub(super) source: Box<[u8]>,
    pub(super) edits: Box<[Edit]>,
    pub(super) targets: TargetTable,
    pub(super) output_size: OutputSize,
    outcome: Result<(), NotRewritten>,
    hosts: Hosts,
    notes: Vec<String>,
    heap_size: usize,
}

impl ParsedPlaylist {
    /// Parses `source`. Of the `issuer`, only the playlist's host, path and format are used.
    pub fn parse(source: Box<[u8]>, issuer: &GrantIssuer, is_under_rule: IsUnderRule) -> Self {
        Self::parse_with(source, issuer, is_under_rule, |collector, edits| match issuer.format {
            Format::HlsOrDash => match edits.source.trim_ascii_start() {
                start if start.starts_with(b"#EXTM3U") => hls::find_urls(collector, edits),
                [b'<', ..] => dash::find_urls(collector, edits),
                _ => Err(NotRewritten::NotAPlaylist),
            },
            Format::AssetList => json::find_asset_urls(collector, edits),
            Format::SteeringManifest => json::find_reload_url(collector, edits),
            Format::Storyboard => storyboard::find_urls(collector, edits),
        })
    }

    /// Parses `source` with `find_urls`, which is given the text without any grants that it has.
    pub(super) fn parse_with(
        source: Box<[u8]>,
        issuer: &GrantIssuer,
        is_under_rule: IsUnderRule,
        find_urls: impl FnOnce(&mut TargetCollector, &mut EditList) -> Result<(), NotRewritten>,
    ) -> Self {
        let budget = WorkBudget::for_playlist(source.len());
        let mut collector = TargetCollector::new(issuer, is_under_rule, budget);
        let upstream_grants = match source.len() > MAX_PLAYLIST_SIZE {
            true => Err(NotRewritten::TooLarge),
            false => UpstreamGrants::find(&source, issuer.format, &mut collector.budget),
        };
        let edits = upstream_grants.and_then(|upstream_grants| {
            let text = upstream_grants.remove_from(&source);
            let mut edits = EditList::new(&text);
            find_urls(&mut collector, &mut edits)?;
            Ok(upstream_grants.merge_into(edits.finish()))
        });
        let (targets, hosts, skipped) = collector.finish();
        let (outcome, (edits, mut targets, notes)) = match edits {
            Ok(edits) => (Ok(()), (edits, targets, skipped.into_notes())),
            Err(error) => (Err(error), Default::default()),
        };
        let notes_size: usize = notes.iter().map(String::capacity).sum();
        Self {
            heap_size: source.len()
                + size_of_val(&*edits)
                + targets.shrink()
                + hosts.heap_size()
                + notes_size,
            output_size: OutputSize::of(source.len(), &edits, &targets),
            source,
            edits,
            targets,
            outcome,
            hosts,
            notes,
        }
    }

    /// Returns why the body is not rewritten, if it is not.
    pub fn outcome(&self) -> Result<(), NotRewritten> {
        self.outcome
    }

    /// Returns messages that say why some URLs get no grant. They are safe to log.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Returns true if parsing the same body for a request to `host` would give the same result.
    pub(super) fn is_valid_for_host(&self, host: &[u8]) -> bool {
        self.hosts.is_same_result_for(host)
    }

    /// Drops the result of parsing, because it is too large to keep.
    pub(super) fn discard_edits(&mut self) {
        (self.edits, self.targets, self.notes) = Default::default();
        self.outcome = Err(NotRewritten::OverLinkShare);
        self.heap_size = self.source.len() + self.hosts.heap_size();
    }

    /// Returns the number of bytes that the playlist has on the heap.
    pub(super) fn heap_size(&self) -> usize {
        self.heap_size
    }
}
