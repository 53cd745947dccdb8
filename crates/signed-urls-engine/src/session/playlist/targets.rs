//! Works out what each grant of a playlist covers. A target is one request that a URL can lead to.

use std::collections::BTreeMap;

use super::budget::WorkBudget;
use super::parsed::IsUnderRule;
use super::reference::{Hosts, ResolvedUrl};
use super::skipped::{SkipReason, SkippedUrls};
use super::{GrantIssuer, NotRewritten};
use crate::session::subject::{PARAMETER, subject};
use crate::session::url_grant::{MAX_TAGS, Role, Shape};
use crate::wire::arena::HeapArena;
use crate::wire::bytes::{split_at, split_once};
use crate::wire::query;
use crate::wire::redact::decode_fully;
use crate::wire::url::{Url, directory};

/// The maximum length of a URL that gets a grant. By default, nginx accepts no longer request line.
pub const MAX_URL_LEN: usize = 8192;

/// The maximum number of `&` in a URL that gets a grant. Empty parameters do not count towards the
/// limit of a subject, but each takes time.
const MAX_AMPERSANDS_IN_GRANTED_URL: usize = 128;

/// One URL's grant, without the parts that depend on the viewer.
#[derive(Clone, Copy)]
pub struct Grant {
    pub role: Role,
    /// The index of its first target in the [`TargetTable`]. The others follow it.
    first_target: u32,
    target_count: u8,
}

/// The subject that one tag signs, with its numbers masked.
///
/// The subject is stored as its directory and the rest. Neighbouring URLs usually share a
/// directory, which is then stored and hashed only once.
#[derive(Clone, Copy)]
pub struct Target {
    pub directory: Span,
    pub rest: Span,
    /// The index of the subject's shape in the [`TargetTable`].
    pub shape: u32,
}

/// A range of the text in a [`TargetTable`]. The work budget keeps that text far below 4 GiB.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Span {
    start: u32,
    len: u32,
}

/// The targets of all grants in a playlist.
#[derive(Default)]
pub struct TargetTable {
    targets: Vec<Target>,
    shapes: Vec<Shape>,
    text: Vec<u8>,
}

/// Builds a playlist's [`TargetTable`]. A DASH URL can expand to several targets, so call
/// [`Self::add_target`] for each target of a URL, and then [`Self::finish_grant`].
pub struct TargetCollector<'c> {
    playlist_path: &'c [u8],
    /// True if the playlist's path has a `..` that shows only when it is read in another way.
    has_hidden_dot_segment: bool,
    is_under_rule: IsUnderRule<'c>,
    arena: HeapArena,
    table: TargetTable,
    /// The number of targets that belong to finished grants.
    finished_targets: usize,
    last_directory: Span,
    shape_indexes: BTreeMap<Shape, u32>,
    pub hosts: Hosts,
    pub budget: WorkBudget,
    pub skipped: SkippedUrls,
}

impl TargetTable {
    /// Returns the targets of `grant`. They are distinct, and sorted by shape.
    pub fn of(&self, grant: Grant) -> &[Target] {
        let rest = self.targets.get(grant.first_target as usize..).unwrap_or_default();
        rest.get(..grant.target_count.into()).unwrap_or_default()
    }

    pub fn text(&self, span: Span) -> &[u8] {
        span.of(&self.text)
    }

    pub fn shape(&self, target: &Target) -> &Shape {
        self.shapes.get(target.shape as usize).unwrap_or(Shape::NO_NUMBERS)
    }

    /// Frees unused capacity, and returns the number of bytes that the table has on the heap.
    pub fn shrink(&mut self) -> usize {
        self.targets.shrink_to_fit();
        self.shapes.shrink_to_fit();
        self.text.shrink_to_fit();
        size_of_val(&*self.targets) + size_of_val(&*self.shapes) + self.text.len()
    }
}

impl Span {
    fn append(text: &mut Vec<u8>, bytes: &[u8]) -> Self {
        let span = Self { start: text.len() as u32, len: bytes.len() as u32 };
        text.extend(bytes);
        span
    }

    fn of(self, text: &[u8]) -> &[u8] {
        text.get(self.start as usize..(self.start + self.len) as usize).unwrap_or_default()
    }
}

impl<'c> TargetCollector<'c> {
    pub fn new(
        issuer: &GrantIssuer<'c>,
        is_under_rule: IsUnderRule<'c>,
        budget: WorkBudget,
    ) -> Self {
        Self {
            playlist_path: issuer.playlist_path,
            has_hidden_dot_segment: has_hidden_dot_segment(issuer.playlist_path),
            is_under_rule,
            arena: HeapArena::default(),
            table: TargetTable::default(),
            finished_targets: 0,
            last_directory: Span::default(),
            shape_indexes: BTreeMap::new(),
            hosts: Hosts::new(issuer.host),
            budget,
            skipped: SkippedUrls::default(),
        }
    }

    /// Returns the URL of the playlist itself.
    pub fn playlist_url(&self) -> ResolvedUrl {
        ResolvedUrl::from_decoded_path(self.playlist_path)
    }

    /// Resolves `reference` against `base`, and charges the work to the budget.
    pub fn resolve(
        &mut self,
        base: &ResolvedUrl,
        reference: &[u8],
    ) -> Result<ResolvedUrl, NotRewritten> {
        self.budget.spend(base.path().map_or(0, <[u8]>::len) + reference.len())?;
        self.arena.reset();
        Ok(base.resolve(&self.arena, reference, &mut self.hosts))
    }

    /// Adds `reference` to the targets that the next grant covers, unless it is external or must be
    /// skipped. For a DASH template, `reference` is the expansion with 0 for each number, and
    /// `with_ones` is the expansion with 1. Comparing the two shows where the numbers are.
    pub fn add_target(
        &mut self,
        base: &ResolvedUrl,
        reference: &[u8],
        with_ones: Option<&[u8]>,
    ) -> Result<(), NotRewritten> {
        let resolved = self.resolve(base, reference)?;
        let resolved_with_ones = with_ones
            .map(|ones| self.resolve(base, ones).map(|resolved| (resolved, ones)))
            .transpose()?;
        let Some(path) = resolved.path() else { return Ok(()) };
        self.budget.spend(size_of::<Target>())?;
        if let Err(reason) = self.store_target((path, reference), resolved_with_ones.as_ref()) {
            self.skipped.add(reason, path);
        }
        Ok(())
    }

    /// Returns the number of distinct targets added since the last grant was finished.
    pub fn pending_target_count(&mut self) -> usize {
        self.sort_and_deduplicate(self.finished_targets);
        self.table.targets.len() - self.finished_targets
    }

    /// Returns the grant for the targets added since the last call, or None if there are none or
    /// too many. `url` is used only in the log message.
    pub fn finish_grant(&mut self, role: Role, url: &[u8]) -> Option<Grant> {
        let first = self.finished_targets;
        if self.table.targets.len() > first + 1 {
            self.sort_and_deduplicate(first);
        }
        let count = self.table.targets.len() - first;
        if count > MAX_TAGS {
            self.skipped.add(SkipReason::TooManyExpansions, url);
            self.table.targets.truncate(first);
        }
        self.finished_targets = self.table.targets.len();
        let is_granted = (1..=MAX_TAGS).contains(&count);
        is_granted.then_some(Grant { role, first_target: first as u32, target_count: count as u8 })
    }

    pub fn finish(self) -> (TargetTable, Hosts, SkippedUrls) {
        (self.table, self.hosts, self.skipped)
    }

    fn sort_and_deduplicate(&mut self, first: usize) {
        let mut targets = self.table.targets.split_off(first);
        let table = &self.table;
        let key = |target: &Target| {
            (table.shape(target), table.text(target.directory), table.text(target.rest))
        };
        targets.sort_unstable_by_key(key);
        targets.dedup_by_key(|target| key(target));
        self.table.targets.append(&mut targets);
    }

    fn store_target(
        &mut self,
        (path, reference): (&[u8], &[u8]),
        with_ones: Option<&(ResolvedUrl, &[u8])>,
    ) -> Result<(), SkipReason> {
        if self.has_hidden_dot_segment {
            return Err(SkipReason::AmbiguousRequestPath);
        }
        let unknown = SkipReason::UnknownTemplate;
        let (served, subject) = subject_of(&self.arena, path, reference)?;
        if !(self.is_under_rule)(&self.arena, served) {
            return Err(SkipReason::OtherRule);
        }
        let shape = match with_ones {
            Some((resolved, reference)) => {
                let ones = subject_of(&self.arena, resolved.path().ok_or(unknown)?, reference)?.1;
                Shape::from_samples(subject, ones).ok_or(unknown)?
            }
            None => Shape::default(),
        };
        let masked = shape.mask(&self.arena, subject).ok_or(unknown)?;

        let TargetTable { targets, shapes, text } = &mut self.table;
        let (directory, rest) = split_at(masked, directory(masked).len());
        if self.last_directory.of(text) != directory {
            self.last_directory = Span::append(text, directory);
        }
        let shape = *self.shape_indexes.entry(shape).or_insert_with_key(|shape| {
            shapes.push(shape.clone());
            shapes.len() as u32 - 1
        });
        targets.push(Target {
            directory: self.last_directory,
            rest: Span::append(text, rest),
            shape,
        });
        Ok(())
    }
}

/// Returns true if the decoded `path` has a `..` segment once it is decoded again, or split at `\`
/// or `;` too. An upstream may copy the path of the request into a playlist's URLs, and the holder
/// of a link for a prefix could then get grants outside that prefix.
fn has_hidden_dot_segment(path: &[u8]) -> bool {
    let arena = HeapArena::default();
    decode_fully(&arena, path).split(|byte| b"/\\;".contains(byte)).any(|segment| segment == b"..")
}

/// Returns the decoded path that nginx would serve for `reference`, and the subject, which is the
/// canonical path and query that a tag signs. `path` is the resolved path of `reference`.
fn subject_of<'a>(
    arena: &'a HeapArena,
    path: &'a [u8],
    reference: &'a [u8],
) -> Result<(&'a [u8], &'a [u8]), SkipReason> {
    let query = split_once(reference, b'?').unwrap_or_default().1;
    let has_too_many_params =
        || memchr::memchr_iter(b'&', query).count() > MAX_AMPERSANDS_IN_GRANTED_URL;
    if path.len() + query.len() > MAX_URL_LEN
        || query.len() > MAX_AMPERSANDS_IN_GRANTED_URL && has_too_many_params()
    {
        return Err(SkipReason::TooLong);
    }
    if !query.is_empty() && query::has(query, PARAMETER) {
        return Err(SkipReason::HasGrant);
    }
    // Browsers remove tabs and newlines from a URL, so a URL with a control character could
    // resolve to a different host.
    let has_control = [path, reference].iter().any(|text| text.iter().any(u8::is_ascii_control));
    let ((url, None), false) = (Url::new(arena, path, query), has_control) else {
        return Err(SkipReason::Malformed);
    };
    Ok((url.served, subject(arena, url.served, query).ok_or(SkipReason::TooLong)?))
}
