//! A playlist in the form that all of its viewers share.

use super::budget::WorkBudget;
use super::edits::{Edit, EditList};
use super::reference::Hosts;
use super::targets::{TargetCollector, TargetTable};
use super::writer::OutputSize;
use super::{GrantIssuer, MAX_PLAYLIST_SIZE, NotRewritten, dash, hls};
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
    /// Parses `source`. Of the `issuer`, only the playlist's host and path are used.
    pub fn parse(source: Box<[u8]>, issuer: &GrantIssuer, is_under_rule: IsUnderRule) -> Self {
        let budget = WorkBudget::for_playlist(source.len());
        let mut collector = TargetCollector::new(issuer, is_under_rule, budget);
        let mut edits = EditList::new(&source);
        let outcome = match edits.source.trim_ascii_start() {
            _ if source.len() > MAX_PLAYLIST_SIZE => Err(NotRewritten::TooLarge),
            start if start.starts_with(b"#EXTM3U") => hls::find_urls(&mut collector, &mut edits),
            [b'<', ..] => dash::find_urls(&mut collector, &mut edits),
            _ => Err(NotRewritten::NotAPlaylist),
        };
        let (targets, hosts, skipped) = collector.finish();
        let (edits, mut targets, notes) = match outcome {
            Ok(()) => (edits.finish(), targets, skipped.into_notes()),
            Err(_) => Default::default(),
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

    /// Returns the number of bytes that the playlist has on the heap.
    pub(super) fn heap_size(&self) -> usize {
        self.heap_size
    }
}
