//! Test helpers that rewrite a playlist at `cdn.test/v/a/main`, under a rule for `/v/`.

use super::{Format, GrantIssuer, NotRewritten, Rewritten};
use crate::crypto::signature::Mac;
use crate::session::subject::subject;
use crate::session::url_grant::{GrantHeader, Role, TagContext, read_group};
use crate::token::link::LinkId;
use crate::wire::arena::HeapArena;
use crate::wire::base64;
use crate::wire::url::Url;

const RULE_ID: &str = "0123456789ab";
const HOST: &[u8] = b"cdn.test";

/// The text that stands for a grant of each role in the argument of [`check`].
const PLACEHOLDERS: [(Role, &str); 4] = [
    (Role::Media, "<M>"),
    (Role::Playlist, "<P>"),
    (Role::AssetList, "<A>"),
    (Role::SteeringManifest, "<S>"),
];

pub fn try_rewrite(body: &[u8]) -> Result<Rewritten, NotRewritten> {
    try_rewrite_as(Format::HlsOrDash, body)
}

pub fn try_rewrite_as(format: Format, body: &[u8]) -> Result<Rewritten, NotRewritten> {
    let link = LinkId([7; 12]);
    let header = GrantHeader::new(Role::Playlist, 1000, link);
    let (key, header) = (&Mac::sha256(b"secret").unwrap(), &header.write().unwrap());
    let issuer = GrantIssuer {
        key,
        rule_id: RULE_ID,
        tenant: None,
        header,
        link,
        host: HOST,
        playlist_path: b"/v/a/main",
        format,
        signed_query: b"",
    };
    issuer.rewrite(body, &|_, served| served.starts_with(b"/v/"))
}

pub fn rewrite(body: &str) -> Rewritten {
    try_rewrite(body.as_bytes()).unwrap()
}

/// Checks that rewriting produces `expected`, and returns the notes about skipped URLs.
///
/// In `expected`, each of the [`PLACEHOLDERS`] stands for a grant of its role. The input is
/// `expected` without those placeholders. `targets_per_grant` has one element for each placeholder,
/// which lists all the request targets that the grant must cover, separated by spaces.
pub fn check(expected: &str, targets_per_grant: &[&str]) -> Vec<String> {
    check_as(Format::HlsOrDash, expected, targets_per_grant)
}

/// Works like [`check`], for a body of any format.
pub fn check_as(format: Format, expected: &str, targets_per_grant: &[&str]) -> Vec<String> {
    let mut original =
        PLACEHOLDERS.iter().fold(expected.to_owned(), |text, (_, mark)| text.replace(mark, "<M>"));
    for separator in ["&amp;", "&", "?"] {
        original = original.replace(&format!("{separator}<M>"), "");
    }
    let Rewritten { bytes, notes } = try_rewrite_as(format, original.as_bytes()).unwrap();
    let text = String::from_utf8(bytes).unwrap();
    let mut pieces = text.split("su-grant=");
    let (mut with_placeholders, mut targets_per_grant) =
        (pieces.next().unwrap().to_owned(), targets_per_grant.iter());
    for piece in pieces {
        let rest =
            piece.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "-_".contains(c));
        let targets =
            targets_per_grant.next().unwrap_or_else(|| panic!("a grant too many in {text}"));
        let role = check_grant(piece.strip_suffix(rest).unwrap(), targets);
        with_placeholders
            .extend([PLACEHOLDERS.iter().find(|known| known.0 == role).unwrap().1, rest]);
    }
    assert_eq!((with_placeholders.as_str(), targets_per_grant.next()), (expected, None));
    notes
}

/// Checks that `grant` has a tag for each of `targets` and no more, and returns its role.
fn check_grant(grant: &str, targets: &str) -> Role {
    let arena = HeapArena::default();
    let mut rest = base64::decode(&arena, grant.as_bytes()).unwrap();
    let header = GrantHeader::read(&mut rest).unwrap();
    let context =
        TagContext { header: &header.write().unwrap(), rule_id: RULE_ID, tenant: None, host: HOST };
    let groups: Vec<_> = std::iter::from_fn(|| read_group(&mut rest)).collect();
    for target in targets.split(' ') {
        let url = Url::parse(&arena, target.as_bytes()).0;
        let subject = subject(&arena, url.served, url.query).unwrap();
        let is_covered = groups.iter().any(|(shape, tags)| {
            let masked = shape.mask(&arena, subject);
            masked.is_some_and(|masked| {
                context.verifies(&Mac::sha256(b"secret").unwrap(), masked, tags)
            })
        });
        assert!(is_covered, "{target}");
    }
    let count: usize = groups.iter().map(|(_, tags)| tags.len()).sum();
    assert_eq!(count, targets.split(' ').count(), "{targets}");
    header.role
}
