//! Adds grants to a DASH manifest. The grant on a URL covers every target that the URL expands to
//! in the representations that inherit it.

mod mpd;
mod template;
#[cfg(test)]
mod tests;
mod url_query;
mod xml;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use self::mpd::{Manifest, OtherUrl, Representation, SegmentKind};
use self::template::{Sample, expand};
use self::url_query::{RequestKind, appended_queries};
use self::xml::UrlOccurrence;
use super::NotRewritten;
use super::edits::EditList;
use super::reference::ResolvedUrl;
use super::skipped::SkipReason;
use super::targets::{Grant, TargetCollector};
use crate::session::url_grant::{MAX_TAGS, Role};

enum Edit<'m> {
    Grant(&'m UrlOccurrence, Grant),
    Remove(&'m Range<usize>),
}

/// Records which representations use the URLs of each level.
#[derive(Default)]
struct Inheritance<'m> {
    /// For each level index and kind of segment URL, the representations that inherit that URL,
    /// each with the index of its own level.
    inheritors: BTreeMap<(usize, SegmentKind), Vec<(usize, &'m Representation)>>,
    /// The indexes of the levels whose `BaseURL` some representation fetches as a file.
    fetched_bases: BTreeSet<usize>,
}

/// The resolved base URLs of each level, against which its relative URLs are resolved.
struct Bases {
    manifest_url: ResolvedUrl,
    by_level: Vec<Vec<ResolvedUrl>>,
}

/// Collects the edits to a manifest, and then applies them in document order.
struct Editor<'e, 'g, 'm> {
    collector: &'e mut TargetCollector<'g>,
    manifest: &'m Manifest,
    bases: &'e Bases,
    /// The current URL's targets with the parameters that the manifest tells players to append.
    /// Each is a base, a reference and, for a template, its second sample.
    extended_targets: BTreeSet<(&'e ResolvedUrl, String, Option<String>)>,
    edits: Vec<Edit<'m>>,
}

/// Finds the URLs of a DASH manifest, and records an edit for each one that gets a grant.
pub fn find_urls(
    collector: &mut TargetCollector,
    edits: &mut EditList,
) -> Result<(), NotRewritten> {
    let document = xml::as_text(edits.source);
    let manifest = Manifest::parse(&document, &mut collector.budget, &mut collector.skipped)?;
    let (bases, inheritance) = (Bases::of(&manifest, collector)?, Inheritance::of(&manifest));

    let mut editor = Editor {
        collector,
        manifest: &manifest,
        bases: &bases,
        extended_targets: BTreeSet::new(),
        edits: Vec::new(),
    };
    for (index, level) in manifest.levels.iter().enumerate() {
        for (kind, occurrences) in &level.segments {
            let inheritors =
                inheritance.inheritors.get(&(index, *kind)).map_or(&[][..], Vec::as_slice);
            match kind {
                ("SegmentTemplate", _) => editor.grant_templates(occurrences, inheritors)?,
                _ => editor.grant_segments(occurrences, inheritors)?,
            }
        }
        for occurrence in
            level.bases.iter().flatten().filter(|_| inheritance.fetched_bases.contains(&index))
        {
            editor.grant_base(occurrence, index, level.parent)?;
        }
    }
    manifest
        .others
        .iter()
        .try_for_each(|(occurrence, kind, level)| editor.grant_other(occurrence, kind, *level))?;
    editor.write(edits);
    Ok(())
}

impl<'m> Inheritance<'m> {
    fn of(manifest: &'m Manifest) -> Self {
        let mut inheritance = Self::default();
        for (inheritor, level) in manifest.levels.iter().enumerate() {
            let Some(representation) = &level.representation else { continue };
            let mut inherited = Vec::new();
            for (index, level) in manifest.self_and_ancestors(inheritor) {
                for &(kind, _) in &level.segments {
                    if !inherited.contains(&kind) {
                        inherited.push(kind);
                        inheritance
                            .inheritors
                            .entry((index, kind))
                            .or_default()
                            .push((inheritor, representation));
                    }
                }
            }
            let has_media = inherited.iter().any(|&(_, attribute)| attribute == "media");
            if !has_media
                || manifest.self_and_ancestors(inheritor).any(|(_, level)| level.has_ranges)
            {
                inheritance.mark_base_fetched(manifest, inheritor);
            }
        }
        inheritance
    }

    /// Marks the nearest level with a `BaseURL` as fetched. An empty `BaseURL` refers to its
    /// parent's, so the search then continues upwards.
    fn mark_base_fetched(&mut self, manifest: &Manifest, inheritor: usize) {
        for (index, level) in
            manifest.self_and_ancestors(inheritor).filter(|(_, level)| !level.bases.is_empty())
        {
            let is_new = self.fetched_bases.insert(index);
            if !is_new || !level.bases.iter().flatten().any(|base| base.url.is_empty()) {
                break;
            }
        }
    }
}

impl Bases {
    fn of(manifest: &Manifest, collector: &mut TargetCollector) -> Result<Self, NotRewritten> {
        let mut bases = Self { manifest_url: collector.playlist_url(), by_level: Vec::new() };
        let empty_base = [Some(UrlOccurrence::default())];
        for level in &manifest.levels {
            let mut resolved = Vec::new();
            for parent_base in bases.of_level(level.parent) {
                for base in if level.bases.is_empty() { &empty_base[..] } else { &level.bases } {
                    resolved.push(match base {
                        Some(base) => collector.resolve(parent_base, base.url.as_bytes())?,
                        // A `BaseURL` that cannot be parsed may point to another host.
                        None => collector.resolve(&ResolvedUrl::External, b"")?,
                    });
                }
            }
            resolved.sort_unstable();
            resolved.dedup();
            bases.by_level.push(resolved);
        }
        Ok(bases)
    }

    /// Returns the base URLs of a level. `None` means the parent of the `MPD` element, whose only
    /// base is the manifest's URL.
    fn of_level(&self, level: Option<usize>) -> &[ResolvedUrl] {
        let resolved = level.and_then(|index| self.by_level.get(index));
        resolved.map_or(std::slice::from_ref(&self.manifest_url), Vec::as_slice)
    }
}

impl<'e, 'm> Editor<'e, '_, 'm> {
    fn grant_templates(
        &mut self,
        occurrences: &'m [UrlOccurrence],
        inheritors: &[(usize, &Representation)],
    ) -> Result<(), NotRewritten> {
        for occurrence in occurrences {
            for &(level, representation) in inheritors {
                let [mut zeros, mut ones] = [String::new(), String::new()];
                let expanded = expand(&occurrence.url, representation, Sample::Zeros, &mut zeros)
                    .and_then(|()| {
                        expand(&occurrence.url, representation, Sample::Ones, &mut ones)
                    });
                self.collector.budget.spend(occurrence.url.len() + zeros.len())?;
                if let Err(reason) = expanded {
                    self.collector.skipped.add(reason, occurrence.url.as_bytes());
                    continue;
                }
                let queries = self.queries([level], RequestKind::Segment)?;
                for base in self.bases.of_level(Some(level)) {
                    self.add_target(base, &zeros, Some(&ones), &queries)?;
                }
            }
            self.finish(Role::Media, occurrence)?;
        }
        Ok(())
    }

    fn grant_segments(
        &mut self,
        occurrences: &'m [UrlOccurrence],
        inheritors: &[(usize, &Representation)],
    ) -> Result<(), NotRewritten> {
        let levels = inheritors.iter().map(|&(index, _)| index);
        let bases: BTreeSet<_> =
            levels.clone().flat_map(|index| self.bases.of_level(Some(index))).collect();
        let queries = self.queries(levels, RequestKind::Segment)?;
        occurrences.iter().try_for_each(|occurrence| {
            self.grant(Role::Media, occurrence, bases.iter().copied(), &queries)
        })
    }

    fn grant_base(
        &mut self,
        occurrence: &'m UrlOccurrence,
        level: usize,
        parent: Option<usize>,
    ) -> Result<(), NotRewritten> {
        let url = occurrence.url.as_bytes();
        let users = self.manifest.self_and_descendants(level).map(|(index, _)| index);
        let queries = self.queries(users, RequestKind::Segment)?;
        for parent_base in self.bases.of_level(parent).iter().filter(|_| !url.is_empty()) {
            // A directory gets no grant. Its query would be lost when a URL is resolved against it,
            // or would break ffmpeg.
            if self
                .collector
                .resolve(parent_base, url)?
                .path()
                .is_some_and(|path| !path.ends_with(b"/"))
            {
                self.add_target(parent_base, &occurrence.url, None, &queries)?;
            }
        }
        self.finish(Role::Media, occurrence)
    }

    fn grant_other(
        &mut self,
        occurrence: &'m UrlOccurrence,
        kind: &'m OtherUrl,
        level: usize,
    ) -> Result<(), NotRewritten> {
        let manifest_url = &self.bases.manifest_url;
        let (top_bases, own_bases) =
            (self.bases.of_level(Some(0)), self.bases.of_level(Some(level)));
        // For some kinds, players differ on whether they resolve the URL against a `BaseURL` or
        // against the manifest's URL. The grant then covers both.
        let (role, bases) = match kind {
            OtherUrl::Location => (Role::Playlist, &[][..]),
            OtherUrl::XLink | OtherUrl::Licence => (Role::Media, &[][..]),
            OtherUrl::Clock => (Role::Media, top_bases),
            OtherUrl::Steering => (Role::SteeringManifest, top_bases),
            OtherUrl::Manifest => (Role::Playlist, own_bases),
            OtherUrl::Font => {
                let queries = self.queries([level], RequestKind::Segment)?;
                return self.grant(Role::Media, occurrence, own_bases, &queries);
            }
            OtherUrl::KeyTemplate => return self.grant_key_template(occurrence, level),
            // A local `PatchLocation` is removed, because players would fetch patches instead of
            // the manifest, and the URLs in a patch would have no grants.
            OtherUrl::PatchLocation(span) => {
                let resolved = self.collector.resolve(manifest_url, occurrence.url.as_bytes())?;
                self.edits.extend(resolved.path().map(|_| Edit::Remove(span)));
                return Ok(());
            }
        };
        let queries = self.queries([level], RequestKind::Other)?;
        self.grant(role, occurrence, bases.iter().chain([manifest_url]), &queries)
    }

    /// Adds the grant for a key's template, which every representation inside `level` uses.
    fn grant_key_template(
        &mut self,
        occurrence: &'m UrlOccurrence,
        level: usize,
    ) -> Result<(), NotRewritten> {
        let mut inheritors = Vec::new();
        for (index, level) in self.manifest.self_and_descendants(level) {
            self.collector.budget.spend(0)?;
            inheritors.extend(level.representation.as_ref().map(|found| (index, found)));
        }
        self.grant_templates(std::slice::from_ref(occurrence), &inheritors)
    }

    fn grant(
        &mut self,
        role: Role,
        occurrence: &'m UrlOccurrence,
        bases: impl IntoIterator<Item = &'e ResolvedUrl>,
        queries: &BTreeSet<String>,
    ) -> Result<(), NotRewritten> {
        for base in bases {
            self.add_target(base, &occurrence.url, None, queries)?;
        }
        self.finish(role, occurrence)
    }

    /// Returns each query that a player may append to a URL that one of `levels` uses.
    fn queries(
        &mut self,
        levels: impl IntoIterator<Item = usize>,
        kind: RequestKind,
    ) -> Result<BTreeSet<String>, NotRewritten> {
        let mut queries = BTreeSet::new();
        if !self.manifest.query_infos.is_empty() {
            for level in levels {
                self.collector.budget.spend(0)?;
                queries.extend(appended_queries(
                    self.manifest,
                    level,
                    kind,
                    &mut self.collector.budget,
                )?);
            }
        }
        Ok(queries)
    }

    /// Adds a target to the next grant, both as it is and with each of `queries` appended.
    fn add_target(
        &mut self,
        base: &'e ResolvedUrl,
        reference: &str,
        with_ones: Option<&str>,
        queries: &BTreeSet<String>,
    ) -> Result<(), NotRewritten> {
        for query in queries {
            self.collector
                .budget
                .spend(2 * (size_of::<String>() + reference.len() + query.len()))?;
            let separator = if reference.contains('?') { '&' } else { '?' };
            let extend = |url| format!("{url}{separator}{query}");
            self.extended_targets.insert((base, extend(reference), with_ones.map(extend)));
        }
        self.collector.add_target(base, reference.as_bytes(), with_ones.map(str::as_bytes))
    }

    fn finish(&mut self, role: Role, occurrence: &'m UrlOccurrence) -> Result<(), NotRewritten> {
        let url = occurrence.url.as_bytes();
        if !self.extended_targets.is_empty() {
            let extended = std::mem::take(&mut self.extended_targets);
            match self.collector.pending_target_count() {
                0 => {}
                // The URL keeps its grant for players that append nothing.
                count if count + extended.len() > MAX_TAGS => {
                    self.collector.skipped.add(SkipReason::TooManyExpansions, url)
                }
                _ => extended.iter().try_for_each(|(base, reference, with_ones)| {
                    let with_ones = with_ones.as_deref().map(str::as_bytes);
                    self.collector.add_target(base, reference.as_bytes(), with_ones)
                })?,
            }
        }
        let grant = self.collector.finish_grant(role, url);
        self.edits.extend(grant.map(|grant| Edit::Grant(occurrence, grant)));
        Ok(())
    }

    fn write(mut self, edits: &mut EditList) {
        self.edits.sort_unstable_by_key(|edit| match edit {
            Edit::Grant(occurrence, _) => occurrence.end,
            Edit::Remove(span) => span.start,
        });
        for edit in self.edits {
            match edit {
                // The URL was inside an element that has been removed.
                Edit::Grant(occurrence, _) if occurrence.end < edits.position => {}
                Edit::Grant(occurrence, grant) => {
                    edits.add_grant(occurrence.end, occurrence.separator(), grant)
                }
                Edit::Remove(span) => edits.remove(span.start, span.end),
            }
        }
    }
}
