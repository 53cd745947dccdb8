//! Issues the grant for each URL in a playlist.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::budget::WorkBudget;
use super::reference::ResolvedUrl;
use super::{GrantIssuer, NotRewritten, SkipReason, SkippedUrls};
use crate::session::subject::{PARAMETER, subject};
use crate::session::url_grant::{Context, GrantHeader, MAX_TAGS, Shape, Tag, write_groups};
use crate::wire::arena::HeapArena;
use crate::wire::bytes::split_once;
use crate::wire::query;
use crate::wire::url::Url;

/// The maximum length of a URL that gets a grant. By default, nginx accepts no longer request line.
pub const MAX_URL_LEN: usize = 8192;

/// The kind of resource that a URL in a playlist refers to.
#[derive(Clone, Copy)]
pub enum Role {
    /// A segment, a key or another resource that is served unchanged.
    Media,
    /// Another playlist, whose response is rewritten too.
    Playlist,
}

/// Builds the grants of one playlist. A DASH URL can expand to several request targets, so call
/// [`Self::add_target`] for each target of a URL, and then [`Self::finish`] to get its grant.
pub struct Granter<'g> {
    issuer: &'g GrantIssuer<'g>,
    is_under_rule: &'g dyn Fn(&[u8]) -> bool,
    /// The serialized grant headers for [`Role::Media`] and [`Role::Playlist`].
    headers: [Vec<u8>; 2],
    arena: HeapArena,
    /// The authentication tags of the targets added since the last grant.
    tags: Vec<(Shape, Tag)>,
    /// Reusable buffers for a grant's bytes and for their base64 encoding.
    buffers: (Vec<u8>, String),
    pub budget: WorkBudget,
    pub skipped: SkippedUrls,
}

impl<'g> Granter<'g> {
    pub fn new(issuer: &'g GrantIssuer, is_under_rule: &'g dyn Fn(&[u8]) -> bool) -> Option<Self> {
        let header = GrantHeader::read(&mut { issuer.terms })?;
        let write = |is_playlist| GrantHeader { is_playlist, ..header }.write();
        Some(Self {
            issuer,
            is_under_rule,
            headers: [write(false)?, write(true)?],
            arena: HeapArena::default(),
            tags: Vec::new(),
            buffers: Default::default(),
            budget: WorkBudget::full(),
            skipped: SkippedUrls::default(),
        })
    }

    /// Returns the URL of the playlist itself.
    pub fn playlist_url(&self) -> ResolvedUrl {
        ResolvedUrl::from_decoded_path(self.issuer.playlist_path)
    }

    /// Resolves `reference` against `base`, and charges the work to the budget.
    pub fn resolve(
        &mut self,
        base: &ResolvedUrl,
        reference: &[u8],
    ) -> Result<ResolvedUrl, NotRewritten> {
        self.budget.spend(base.path().map_or(0, <[u8]>::len) + reference.len())?;
        self.arena.reset();
        Ok(base.resolve(&self.arena, reference, self.issuer.host))
    }

    /// Adds `reference` to the targets that the next grant covers, unless it is external or must be
    /// skipped. For a DASH template, `reference` is the expansion with 0 for each number, and
    /// `with_ones` is the expansion with 1. Comparing the two shows where the numbers are.
    pub fn add_target(
        &mut self,
        role: Role,
        base: &ResolvedUrl,
        reference: &[u8],
        with_ones: Option<&[u8]>,
    ) -> Result<(), NotRewritten> {
        let resolved = self.resolve(base, reference)?;
        let resolved_with_ones = with_ones
            .map(|ones| self.resolve(base, ones).map(|resolved| (resolved, ones)))
            .transpose()?;
        let Some(path) = resolved.path() else { return Ok(()) };
        self.budget.spend(self.header(role).len())?;
        match self.tag(role, (path, reference), resolved_with_ones.as_ref()) {
            Ok(tag) => self.tags.push(tag),
            Err(reason) => self.skipped.add(reason, path),
        }
        Ok(())
    }

    /// Returns the grant for the targets added since the last call, or None if there are none or
    /// too many. `url` is used only in the log message.
    pub fn finish(&mut self, role: Role, url: &[u8]) -> Result<Option<&str>, NotRewritten> {
        self.tags.sort_unstable();
        self.tags.dedup();
        if self.tags.len() > MAX_TAGS {
            self.skipped.add(SkipReason::TooManyExpansions, url);
            self.tags.clear();
        }
        if self.tags.is_empty() {
            return Ok(None);
        }
        let (mut bytes, mut text) = std::mem::take(&mut self.buffers);
        bytes.clear();
        bytes.extend(self.header(role));
        write_groups(&mut bytes, &self.tags);
        self.tags.clear();
        text.clear();
        URL_SAFE_NO_PAD.encode_string(&bytes, &mut text);
        self.buffers = (bytes, text);
        Ok(Some(&self.buffers.1))
    }

    /// Returns the positions of a target's template numbers, and the tag that authenticates the
    /// target.
    fn tag(
        &self,
        role: Role,
        (path, reference): (&[u8], &[u8]),
        with_ones: Option<&(ResolvedUrl, &[u8])>,
    ) -> Result<(Shape, Tag), SkipReason> {
        let unknown = SkipReason::UnknownTemplate;
        let (served, subject) = self.subject(path, reference)?;
        if !(self.is_under_rule)(served) {
            return Err(SkipReason::OtherRule);
        }
        let shape = match with_ones {
            Some((resolved, reference)) => {
                let ones = self.subject(resolved.path().ok_or(unknown)?, reference)?.1;
                Shape::between(subject, ones).ok_or(unknown)?
            }
            None => Shape::default(),
        };
        let GrantIssuer { key, rule_id, host, .. } = *self.issuer;
        let masked = shape.mask(&self.arena, subject).ok_or(unknown)?;
        Ok((shape, Context { terms: self.header(role), rule_id, host }.tag(key, masked)))
    }

    /// Returns the decoded path that nginx would serve for `reference`, and the subject, which is
    /// the canonical path and query that a tag signs. `path` is the resolved path of `reference`.
    fn subject<'a>(
        &'a self,
        path: &'a [u8],
        reference: &'a [u8],
    ) -> Result<(&'a [u8], &'a [u8]), SkipReason> {
        let query = split_once(reference, b'?').unwrap_or_default().1;
        if path.len() + query.len() > MAX_URL_LEN {
            return Err(SkipReason::TooLong);
        }
        if query::has(query, PARAMETER) {
            return Err(SkipReason::HasGrant);
        }
        // Browsers remove tabs and newlines from a URL, so a URL with a control character could
        // resolve to a different host.
        let has_control =
            [path, reference].iter().any(|text| text.iter().any(u8::is_ascii_control));
        let ((url, None), false) = (Url::new(&self.arena, path, query), has_control) else {
            return Err(SkipReason::Malformed);
        };
        Ok((url.served, subject(&self.arena, url.served, query).ok_or(SkipReason::TooLong)?))
    }

    fn header(&self, role: Role) -> &[u8] {
        let [media, playlist] = &self.headers;
        if matches!(role, Role::Media) { media } else { playlist }
    }
}
