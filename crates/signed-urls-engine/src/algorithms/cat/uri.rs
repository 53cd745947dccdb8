//! The claim `catu`, a map from the parts of a URL to the matches that they must satisfy.

use super::cbor::{Item, Label};
use super::matches::{Match, Position};
use crate::algorithms::prelude::*;
use crate::algorithms::url_match::NormalizedUrl;
use crate::token::limits::check_https;
use crate::token::scope::Coverage;
use crate::wire::bytes::{rsplit_once, split_at};
use crate::wire::encoding::percent_decode;
use crate::wire::url::{directory, merge_slashes};

const SCHEME: i64 = 0;
const HOST: i64 = 1;
const PORT: i64 = 2;
pub const PATH: i64 = 3;
const QUERY: i64 = 4;
const PARENT_PATH: i64 = 5;
const FILE_NAME: i64 = 6;
const STEM: i64 = 7;
const EXTENSION: i64 = 8;

const INVALID: Reason = malformed!("the token's catu is not a map from known parts of a URL");

#[derive(Clone, Copy, PartialEq)]
enum PathPart {
    Path,
    ParentPath,
    FileName,
    Stem,
    Extension,
}

/// What the matches on the path leave a client to choose.
#[derive(Default)]
struct PathScope {
    has_exact_path: bool,
    has_exact_parent: bool,
    has_exact_name: bool,
    /// True if a match may refuse something in the requested file's directory, or below it.
    is_partial: bool,
}

/// What a `catu` that accepts the request means for a session.
#[derive(Clone, Copy)]
pub struct Scope {
    pub coverage: Coverage,
    /// True if the token restricts the scheme, and the request's is `https`.
    pub https_only: bool,
}

/// Checks the request's URL. Returns `None` if `catu` is empty, and so says nothing.
pub fn check<'a>(view: &View<'a>, catu: Item<'a>) -> CheckResult<Option<Scope>> {
    let (url, mut scope) = (NormalizedUrl::of(view), PathScope::default());
    let mut has_scheme = false;
    view.budget.spend(url.path.len() + url.query.len())?;
    let count = catu.for_each_entry(INVALID, |label, matches| {
        let check_text = |text: &[u8], reason| {
            Match::for_each(view, matches, |test| {
                test.accepts(view, text)?.then_some(()).ok_or(reason)
            })
        };
        has_scheme |= label == Label::Int(SCHEME);
        let part = match label {
            Label::Int(SCHEME) => return check_text(url.origin()?.scheme, Reason::OtherHost),
            Label::Int(HOST) => return check_text(url.origin()?.host, Reason::OtherHost),
            Label::Int(PORT) => return check_text(url.origin()?.port, Reason::OtherHost),
            Label::Int(QUERY) => {
                // A grant for a directory would accept any query.
                scope.is_partial = true;
                return check_text(
                    url.query,
                    refusal!(OutOfScope, "the token is for another query"),
                );
            }
            Label::Int(PATH) => PathPart::Path,
            Label::Int(PARENT_PATH) => PathPart::ParentPath,
            Label::Int(FILE_NAME) => PathPart::FileName,
            Label::Int(STEM) => PathPart::Stem,
            Label::Int(EXTENSION) => PathPart::Extension,
            _ => return Err(INVALID),
        };
        Match::for_each(view, matches, |test| {
            if !test.accepts(view, part.of(url.path))?
                || !accepts_served_file(view, &url, part, &test)?
            {
                return Err(Reason::OtherPath);
            }
            scope.add(view, &url, part, &test)
        })
    })?;
    let https_only = has_scheme && check_https(view).is_ok();
    Ok((count > 0).then(|| Scope { coverage: scope.coverage(), https_only }))
}

/// Returns true if a match that accepts the normalized URL is also true of the file that nginx
/// serves. An encoded slash moves the boundaries of the parts, and a literal could match half of an
/// escape.
fn accepts_served_file(
    view: &View,
    url: &NormalizedUrl,
    part: PathPart,
    test: &Match,
) -> CheckResult<bool> {
    let served = view.url.served;
    if url.path == served || part == PathPart::Path && test.is_exact() {
        return Ok(true);
    }
    match decoded_literal(view, test) {
        Some(decoded) => decoded.accepts(view, part.of(served)),
        None => url.resolved_path.map_or(Ok(true), |path| test.accepts(view, part.of(path))),
    }
}

/// Returns a literal match as it applies to the decoded path, or `None` for any other match.
fn decoded_literal<'m>(view: &View<'m>, test: &Match<'m>) -> Option<Match<'m>> {
    let Match::Literal(position, literal) = *test else { return None };
    Some(Match::Literal(
        position,
        merge_slashes(view.request, percent_decode(view.request, literal)),
    ))
}

impl PathPart {
    fn of(self, path: &[u8]) -> &[u8] {
        let parent_and_name = || rsplit_once(path, b'/').unwrap_or((b"", path));
        let stem_and_extension =
            |name| split_at(name, memchr::memrchr(b'.', name).unwrap_or(usize::MAX));
        match self {
            Self::Path => path,
            Self::ParentPath => parent_and_name().0,
            Self::FileName => parent_and_name().1,
            Self::Stem => stem_and_extension(parent_and_name().1).0,
            Self::Extension => stem_and_extension(parent_and_name().1).1,
        }
    }
}

impl PathScope {
    /// Records a match that has accepted `part` of the URL.
    fn add(
        &mut self,
        view: &View,
        url: &NormalizedUrl,
        part: PathPart,
        test: &Match,
    ) -> CheckResult {
        let is_exact = test.is_exact();
        // A prefix that is the whole path names the file too, as a JWT's does.
        let is_whole_path =
            matches!(test, Match::Literal(Position::Start, prefix) if *prefix == url.path);
        self.has_exact_path |= part == PathPart::Path && (is_exact || is_whole_path);
        self.has_exact_parent |= part == PathPart::ParentPath && is_exact;
        self.has_exact_name |= part == PathPart::FileName && is_exact;
        let folder_of = |path| if part == PathPart::Path { directory(path) } else { part.of(path) };
        // A literal that matches half of an escape in the directory does not match once it is decoded.
        let decoded = decoded_literal(view, test).filter(|_| url.path != view.url.served);
        self.is_partial |= url.resolved_path.is_some()
            || !matches!(part, PathPart::Path | PathPart::ParentPath)
            || !test.accepts_all_under(view, folder_of(url.path))?
            || !decoded
                .map_or(Ok(true), |it| it.accepts_all_under(view, folder_of(view.url.served)))?;
        Ok(())
    }

    /// A session covers a directory and all below it. So it starts only if the signer named the one
    /// playlist, or if the token covers all of that anyway.
    fn coverage(&self) -> Coverage {
        Coverage::whole_if(
            self.has_exact_path || self.has_exact_parent && self.has_exact_name || !self.is_partial,
        )
    }
}
