//! Which links start a session, and what its cookie or path grant then covers.

use super::Session;
use super::url_grant::Role;
use crate::token::algorithm::Algorithm;
use crate::token::claims::{Claims, SessionScope};
use crate::token::view::View;
use crate::wire::bytes::{concat, split_at};
use crate::wire::extension::extension;
use crate::wire::glob::Glob;
use crate::wire::url::{Url, directory};

const NOT_AN_ENTRY: &str = "the file is not among the session's entries or entryNames";

/// The URLs that a cookie or path grant covers.
pub enum Scope<'a> {
    /// Everything under a directory, given as a decoded path.
    Directory(&'a [u8]),
    /// Everything under a URL prefix that the link itself names.
    Prefix(&'a [u8]),
}

impl Session {
    /// Returns what the session of a valid link covers, or the reason why the link starts no
    /// session.
    pub(super) fn scope<'a>(
        &self,
        view: &View<'a>,
        claims: &Claims<'a>,
        algorithm: &'a dyn Algorithm,
    ) -> Result<Scope<'a>, &'static str> {
        self.check_link(view, claims)?;
        match claims.session_scope {
            SessionScope::Prefix(prefix) => Ok(Scope::Prefix(prefix)),
            _ if !self.is_entry(view.url.served) => Err(NOT_AN_ENTRY),
            SessionScope::Nothing => Err("the link covers only a part of the playlist's directory"),
            SessionScope::Restricted(why) => Err(why),
            SessionScope::Directory | SessionScope::Folder
                if directory(view.url.served) == b"/" =>
            {
                Err(
                    "the playlist is at the top level, and a grant never covers /; see carrier: playlist",
                )
            }
            SessionScope::Directory | SessionScope::Folder => {
                Ok(Scope::Directory(self.grant_directory(view, claims, algorithm)))
            }
        }
    }

    /// Describes the session that a valid link starts, for `explain`.
    #[cfg(feature = "tools")]
    pub fn describe<'a>(
        &self,
        view: &View<'a>,
        claims: &Claims<'a>,
        algorithm: &'a dyn Algorithm,
    ) -> String {
        use super::Carrier;
        use super::in_playlist::is_get_or_head;

        let in_playlist = self.carrier == Carrier::Playlist && self.is_entry(view.url.served);
        let covered = match self.scope(view, claims, algorithm) {
            Err(reason) if self.check_link(view, claims).is_err() => Err(reason),
            Ok(Scope::Prefix(prefix)) => Ok(prefix),
            _ if in_playlist && self.entry_role(view, claims, algorithm).is_none() => {
                Err("a storyboard is rewritten only if the link is for that one file")
            }
            _ if in_playlist && is_get_or_head(view) => Ok(b"what the playlist names".as_slice()),
            _ if in_playlist => Err("only the answer to a GET or HEAD is rewritten"),
            Ok(Scope::Directory(path)) => Ok(path),
            Err(reason) => Err(reason),
        };
        match covered.map(String::from_utf8_lossy) {
            Ok(covered) => {
                let end = self.fixed_end(claims).map(|end| format!(", until {end}"));
                format!("the link starts one, which covers {covered}{}", end.unwrap_or_default())
            }
            Err(reason) => format!("the link starts none: {reason}"),
        }
    }

    /// Returns the role of the file that a valid link is for under `carrier: playlist`, or `None` if
    /// the link starts no session.
    pub(super) fn entry_role<'a>(
        &self,
        view: &View<'a>,
        claims: &Claims<'a>,
        algorithm: &'a dyn Algorithm,
    ) -> Option<Role> {
        self.check_link(view, claims).ok()?;
        let is_vtt = |extension: &[u8]| extension.eq_ignore_ascii_case(b"vtt");
        let served = view.url.served;
        if !self.entry_extensions.iter().any(|entry| is_vtt(entry))
            || !extension(served).is_some_and(is_vtt)
        {
            return self.is_entry(served).then_some(Role::Playlist);
        }
        // With a link for a prefix or a pattern, the client could choose a subtitle that a user has
        // uploaded, and would get a grant for each file that it names.
        let is_for_one_file = matches!(claims.session_scope, SessionScope::Directory)
            && token_covers_directory(view, claims, algorithm, directory(served)) == Some(false);
        is_for_one_file.then_some(Role::Storyboard)
    }

    /// Returns true if the file at the decoded path `served` matches `entries` or `entryNames`, so
    /// that a link to it starts a session.
    pub(super) fn is_entry(&self, served: &[u8]) -> bool {
        let is_listed =
            |found| self.entry_extensions.iter().any(|entry| entry.eq_ignore_ascii_case(found));
        let has_name = |pattern| {
            Glob::from_compiled(pattern).matches(split_at(served, directory(served).len()).1)
        };
        extension(served).is_some_and(is_listed)
            || self.entry_names.iter().any(|pattern| has_name(pattern))
    }

    /// Returns the directory that a grant covers: the playlist's own, or an ancestor up to
    /// `parents` levels above it.
    ///
    /// If the token covers a whole directory, the client chose the playlist's path, and could have
    /// chosen a shallow one to get a grant for a higher directory. So the grant for such a token
    /// covers no more than the token does.
    fn grant_directory<'a>(
        &self,
        view: &View<'a>,
        claims: &Claims<'a>,
        algorithm: &'a dyn Algorithm,
    ) -> &'a [u8] {
        let playlist_directory = directory(view.url.served);
        if self.parents == 0 {
            return playlist_directory;
        }
        let covers = |directory| token_covers_directory(view, claims, algorithm, directory);
        let is_for_one_file = matches!(claims.session_scope, SessionScope::Directory)
            && covers(playlist_directory) == Some(false);
        // A token that is valid even for a made-up directory may take its path from an nginx
        // variable, so probing cannot tell what it covers.
        let ignores_path = covers(b"/%01/") != Some(false);
        let parent = |path: &&'a [u8]| Some(directory(path.strip_suffix(b"/")?));
        let ancestors =
            std::iter::successors(parent(&playlist_directory), parent).take(self.parents.into());
        let allowed = ancestors.take_while(|&path| {
            path != b"/"
                && path.starts_with(view.rule_path)
                && (is_for_one_file || !ignores_path && covers(path) == Some(true))
        });
        allowed.last().unwrap_or(playlist_directory)
    }
}

/// Returns true if the token that has `claims` covers all of `directory`. The test is to verify the token
/// for a file named `%01` there, which no signer would have named.
///
/// Returns `None` if the test shows nothing: the request's other tokens have used up the work budget,
/// or the test was passed by one of them or for just a part of the directory.
fn token_covers_directory<'a>(
    view: &View<'a>,
    claims: &Claims<'a>,
    algorithm: &'a dyn Algorithm,
    directory: &[u8],
) -> Option<bool> {
    let request = view.request;
    // The directory keeps the client's percent-encoding, because some formats sign the encoded
    // path.
    let path = match view.url.served.starts_with(directory) {
        true => concat(request, &[split_at(view.url.path, view.url.sent_len(directory)).0, b"%01"]),
        false => concat(request, &[directory, b"%01"]),
    };
    let probe = view.for_url(Url::new(request, path, view.url.query).0);
    match algorithm.verify(&probe) {
        Ok(found) if found.is_current() => {
            // Another token's scope must not widen a grant that has this token's limits.
            let is_same_token = found.link.fingerprint.id() == claims.link.fingerprint.id();
            let is_partial =
                matches!(found.session_scope, SessionScope::Nothing | SessionScope::Restricted(_));
            (is_same_token && !is_partial).then_some(true)
        }
        _ => probe.budget.spend(1).is_ok().then_some(false),
    }
}
