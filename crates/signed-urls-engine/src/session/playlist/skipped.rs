//! Records which URLs of a playlist get no grant, and why, for the error log.

use std::collections::BTreeMap;
use std::fmt;

/// The reason why a URL that may be on the playlist's host gets no grant.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SkipReason {
    OtherRule,
    ImportedVariable,
    FragmentInVariable,
    UnknownEntity,
    UnknownTemplate,
    Malformed,
    HasGrant,
    TooLong,
    TooManyExpansions,
    UnsignedParameter,
    PathHeader,
    AmbiguousRequestPath,
}

/// For each reason, the number of URLs that were skipped and the path of the first one.
#[derive(Default)]
pub struct SkippedUrls(BTreeMap<SkipReason, (usize, String)>);

impl SkippedUrls {
    /// Records a skipped URL. Its query is omitted, because it may contain another service's token.
    pub fn add(&mut self, reason: SkipReason, url: &[u8]) {
        let path = || {
            let path = url.iter().take_while(|&&byte| byte != b'?').take(200);
            path.flat_map(|byte| byte.escape_ascii())
        };
        self.0.entry(reason).or_insert_with(|| (0, path().map(char::from).collect())).0 += 1;
    }

    /// Returns one message for each reason.
    pub fn into_notes(self) -> Vec<String> {
        let note = |(reason, (count, first)): (SkipReason, (usize, String))| match count - 1 {
            0 => format!("no grant for \"{first}\": {reason}"),
            more => format!("no grant for \"{first}\" and {more} more: {reason}"),
        };
        self.0.into_iter().map(note).collect()
    }
}

impl fmt::Display for SkipReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OtherRule => "it falls under another rule",
            Self::ImportedVariable => "it uses a variable from IMPORT or QUERYPARAM",
            Self::FragmentInVariable => "one of its variables holds a #",
            Self::UnknownEntity => "it uses an entity that XML itself does not define",
            Self::UnknownTemplate => "its template cannot be worked out for a Representation",
            Self::Malformed => "it has a control character, a broken % escape or a hidden ..",
            Self::HasGrant => "it has a su-grant parameter already",
            Self::TooLong => "it has over 8192 bytes or 64 parameters",
            Self::TooManyExpansions => "its template stands for more than 255 URLs",
            Self::PathHeader => {
                "it is a redirect, and the request has a header such as X-Forwarded-Prefix"
            }
            Self::AmbiguousRequestPath => "the path of the request could be read as another path",
            Self::UnsignedParameter => {
                "it is a redirect, and the request has an unsigned parameter"
            }
        })
    }
}
