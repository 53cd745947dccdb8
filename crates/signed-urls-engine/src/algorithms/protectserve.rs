//! CacheFly's ProtectServe: `RULES/HASH/FILE` after the rule's `path`, where HASH is the hex
//! HMAC-SHA256 of RULES + FILE.
//!
//! Nothing separates RULES from FILE in the signed message, so each rule's value has one strict
//! form. A looser form would let a client move bytes from the file's name into the last rule.

use std::net::IpAddr;

use ::base64::engine::general_purpose::STANDARD;

use super::PathShape;
use super::prelude::*;
use crate::token::path_token::{Extent, PathSegment};
use crate::wire::base64::decode_with;
use crate::wire::bytes::{rsplit_once, split, split_at, split_once};
use crate::wire::encoding::percent_decode;
use crate::wire::origin::Origin;
use crate::wire::url::{directory, signable_forms, split_origin};

pub static SPEC: Spec = Spec { keys: SECRETS, ..Spec::new("protectserve", load) };

/// The maximum depth of a signed directory below the rule's `path`. The file's own directory is
/// accepted at any depth.
const MAX_DIRECTORY_DEPTH: usize = 32;

struct ProtectServe {
    keys: Keys<Mac>,
}

struct TokenRules<'a> {
    expires: u64,
    ip: Option<&'a [u8]>,
    is_for_directory: bool,
    /// The URL that a refused request is redirected to.
    bad_url: Option<&'a [u8]>,
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    Some(Box::new(ProtectServe { keys: section.secrets(Mac::sha256)? }))
}

impl Algorithm for ProtectServe {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let token =
            view.path_token.filter(|token| token.at == view.url.sent_len(view.rule_directory()));
        let token = token.ok_or(Reason::NoToken)?;
        let (signed, hash) = split_token(view.request, token.text).ok_or(Reason::NoToken)?;
        let hash = Signature::from_hex(hash, Hash::Sha256)?;
        let rules = parse_rules(view.request, signed)?;
        let sent = split_at(view.url.path, token.at + 1).1;
        let decoded = view.decode(sent);
        check_file(decoded)?;

        let verify = |scope| self.keys.verify(view, &[Text(signed), Text(scope)], &hash);
        let mut claims = any(signable_forms(sent, decoded), |file| match rules.is_for_directory {
            true => any(parent_directories(file), verify).map_err(|_| Reason::BadSignature.into()),
            false => verify(file),
        })?;
        claims.link.refusal_redirect = rules.bad_url;
        claims.for_signed_path().valid_through(view, rules.expires).client_in(view, rules.ip)
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        use crate::wire::url::Url;

        let at = Url::new(signing.request, signing.path.as_bytes(), b"")
            .0
            .sent_len(signing.rule_directory);
        let Some((head, file)) = (signing.path.split_at_checked(at))
            .and_then(|(head, tail)| Some((head, tail.strip_prefix('/')?)))
        else {
            return sign_error(
                "the token stands after the rule's path, so that must be a whole folder",
            );
        };
        check_file(percent_decode(signing.request, file.as_bytes()))?;
        let mut rules = signing.client_ip().map(|ip| format!("ip={ip};")).unwrap_or_default();
        let mut scope = file;
        if let Some(prefix) = signing.prefix()? {
            let below = prefix.get(at + 1..).filter(|below| below.ends_with('/'));
            let Some(below) = below else {
                return sign_error(
                    "its prefix must be a folder below the rule's path, with its last /",
                );
            };
            (rules, scope) = (rules + "dirmatch=true;", below);
        }
        // The expiry is the last rule, because it has a fixed length and every link needs it.
        rules += &format!("expiretime={}", signing.expires);
        let hash = signing.key(&self.keys)?.sign(&format!("{rules}{scope}")).hex();
        Ok(signing.url_with(&format!("{head}/{rules}/{hash}/{file}"), "").into())
    }

    fn capabilities(&self) -> Capabilities {
        let path_shape = Some(PathShape {
            segments: PathShape::UP_TO_HASH,
            min_len: 64,
            after_rule_path: true,
            matcher: match_segment,
        });
        Capabilities { path_shape, ..Capabilities::default() }
    }

    fn is_path_token(&self, request: &dyn Request, segments: &[u8], _: &[u8]) -> bool {
        split_token(request, segments).is_some()
    }
}

/// Recognizes a path token by its shape, which is a hash after rules. A `badurl` may contain
/// slashes, so the rules may start several segments earlier.
fn match_segment(segment: &PathSegment) -> Option<Extent> {
    const MAX_RULES_LEN: usize = 2048;
    let rules = split_at(segment.before, segment.before.len().saturating_sub(MAX_RULES_LEN)).1;
    let is_hash = segment.text.len() == 64 && segment.text.iter().all(u8::is_ascii_hexdigit);
    (is_hash && memchr::memmem::find(rules, b"expiretime").is_some())
        .then_some(Extent::WithPrevious)
}

/// Splits a token into the percent-decoded RULES and HASH, if it starts with a rule's name and `=`.
fn split_token<'a>(request: &'a dyn Request, text: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (rules, hash) = rsplit_once(text, b'/')?;
    let rules = percent_decode(request, rules);
    let (name, _) = split_once(rules, b'=')?;
    (!name.is_empty() && name.iter().all(u8::is_ascii_alphabetic)).then_some((rules, hash))
}

fn parse_rules<'a>(request: &'a dyn Request, text: &'a [u8]) -> CheckResult<TokenRules<'a>> {
    const NAMES: [&[u8]; 5] = [b"expiretime", b"ip", b"dirmatch", b"badurl", b"sp"];
    let mut values = [None; NAMES.len()];
    let mut last: &[u8] = b"";
    for rule in split(text, b';') {
        let (name, value) = split_once(rule, b'=').ok_or(malformed!("a rule is not name=value"))?;
        let slot = NAMES.iter().zip(&mut values).find(|(known, _)| **known == name);
        let (_, slot) =
            slot.ok_or(malformed!("a rule is not expiretime, ip, dirmatch, badurl or sp"))?;
        if slot.replace(value).is_some() {
            return Err(malformed!("a rule is given twice"));
        }
        last = name;
    }
    let [expiry, ip, dirmatch, bad_url, sp] = values;
    let is_address = |ip| str::from_utf8(ip).is_ok_and(|ip| ip.parse::<IpAddr>().is_ok());
    if !ip.is_none_or(is_address) {
        return Err(malformed!("ip is not an address"));
    }
    if dirmatch.is_some_and(|value| value != b"true") {
        return Err(malformed!("dirmatch is not true"));
    }
    // If the last rule could have several digits, a link with `sp=1` for the folder `123/` would
    // also pass as `sp=11` for `23/`.
    if sp.is_some_and(|sp| time::parse_decimal(sp).is_none() || last == b"sp" && sp.len() > 1) {
        return Err(malformed!("sp is not digits, or is the last rule and has more than one"));
    }
    let read_url = |text| {
        (decode_with(request, &STANDARD, text).filter(|url| is_web_url(url)))
            .ok_or(malformed!("badurl is not padded base64 of an http or https URL"))
    };
    Ok(TokenRules {
        expires: time::parse_ten_digits(expiry.unwrap_or_default())?,
        ip,
        is_for_directory: dirmatch.is_some(),
        bad_url: bad_url.map(read_url).transpose()?,
    })
}

/// Returns true for an http or https URL that is safe to copy into a `Location` header.
fn is_web_url(url: &[u8]) -> bool {
    let before_fragment = split_once(url, b'#').map_or(url, |(head, _)| head);
    let origin = split_origin(before_fragment).and_then(|(origin, _)| Origin::parse(origin));
    let is_web = |scheme: &[u8]| {
        scheme.eq_ignore_ascii_case(b"http") || scheme.eq_ignore_ascii_case(b"https")
    };
    origin.is_some_and(|origin| is_web(origin.scheme)) && url.iter().all(u8::is_ascii_graphic)
}

/// Refuses a file path that is empty or starts with `/` or `;`. Such a path results when a client
/// moves a whole name into the rules, or moves a rule into the path.
fn check_file(decoded: &[u8]) -> CheckResult {
    match decoded {
        [] | [b'/' | b';', ..] => {
            Err(malformed!("the path after the hash is empty, or starts with / or ;"))
        }
        _ => Ok(()),
    }
}

/// Returns the directories that contain `file`, each with its final `/`. The file's own directory
/// is first, because it is the most likely scope.
fn parent_directories(file: &[u8]) -> impl Iterator<Item = &[u8]> {
    let own_directory = directory(file);
    let above = memchr::memchr_iter(b'/', own_directory).take(MAX_DIRECTORY_DEPTH);
    let above = above
        .map(|at| split_at(own_directory, at + 1).0)
        .filter(|parent| parent.len() < own_directory.len());
    Some(own_directory).filter(|own_directory| !own_directory.is_empty()).into_iter().chain(above)
}
