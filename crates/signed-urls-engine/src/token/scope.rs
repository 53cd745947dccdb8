//! Checks that a request is under the prefix that a token names.

use super::view::View;
use crate::wire::origin::Origin;
use crate::wire::reason::{CheckResult, Reason};
use crate::wire::url::merge_slashes;

/// How much of the requested file's directory a matching prefix or pattern covers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coverage {
    /// It matches some file names in the directory and not others, as `/videos/intro-*` does.
    Partial,
    /// It covers the whole directory, or it names exactly one file.
    Whole,
}

impl Coverage {
    /// Returns `Whole` if `is_whole` is true, and `Partial` otherwise.
    pub fn whole_if(is_whole: bool) -> Self {
        if is_whole { Self::Whole } else { Self::Partial }
    }
}

/// Checks that the request is under `prefix`, an absolute URL that is still percent-encoded.
pub fn check_url<'a>(
    view: &View<'a>,
    origin: &Origin<'a>,
    prefix: &'a [u8],
) -> CheckResult<Coverage> {
    let as_websocket = || origin.websocket(view.request)?.path_of(prefix);
    let path = origin.path_of(prefix).or_else(as_websocket).ok_or(Reason::OtherHost)?;
    check_path(view, view.decode(path)).ok_or(Reason::OtherPath)
}

/// Returns `None` unless the request is under `prefix`, a decoded path.
pub fn check_path<'a>(view: &View<'a>, prefix: &'a [u8]) -> Option<Coverage> {
    let served = view.url.served;
    let merged = || served.strip_prefix(merge_slashes(view.request, prefix));
    let rest = served.strip_prefix(prefix).or_else(merged)?;
    Some(Coverage::whole_if(rest.is_empty() || prefix.ends_with(b"/") || rest.contains(&b'/')))
}
