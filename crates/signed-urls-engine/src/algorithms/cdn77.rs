//! CDN77's secure tokens, in the query, the path or cookies. The hash is base64url(MD5(E + SCOPE +
//! secret)), where E is the expiry and SCOPE is a path or a directory.

use super::prelude::*;
use super::{BIND_CLIENT_IP, PathShape};
use crate::crypto::signature::{Part, RunningMd5};
use crate::token::claims::PathResult;
use crate::token::link::Fingerprint;
use crate::token::path_token::{Extent, PathSegment};
use crate::wire::base64;
use crate::wire::bytes::{find, split_at, split_once};
use crate::wire::encoding::percent_decode;
use crate::wire::url::directory;

pub static SPEC: Spec = Spec {
    keys: SECRETS,
    options: &[TYPE, PARAM_NAME, TOKEN_COOKIE, EXPIRY_COOKIE, BIND_CLIENT_IP],
    #[cfg(feature = "tools")]
    hints: Hints { time_field_options: &[EXPIRY_COOKIE.name], ..Hints::DEFAULT },
    ..Spec::new("cdn77", load)
};

const TYPE: OptionSpec = OptionSpec::new(
    "type",
    Kind::Choice(&["QUERY", "PATH", "COOKIE"]),
    "Where the token is: QUERY, PATH or COOKIE.",
)
.required();
const PARAM_NAME: OptionSpec =
    OptionSpec::new("queryParamName", Kind::Name, "For QUERY. Default: secure.");
const TOKEN_COOKIE: OptionSpec =
    OptionSpec::new("cookieTokenField", Kind::Name, "For COOKIE. Default: token.");
const EXPIRY_COOKIE: OptionSpec =
    OptionSpec::new("cookieExpiryField", Kind::Name, "For COOKIE. Default: expiry.");

/// The maximum depth of a signed directory. The file's own directory is accepted at any depth.
const MAX_DIRECTORY_DEPTH: usize = 32;

/// The number of base64 digits in a hash, without its padding.
const HASH_DIGITS: usize = 22;

struct Cdn77 {
    keys: Keys<KeyedHash>,
    position: TokenPosition,
    binds_client: bool,
}

enum TokenPosition {
    Query([Name; 1]),
    Path,
    Cookies([Name; 2]),
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let kind = section.choice(&TYPE);
    for (option, option_type) in
        [(&PARAM_NAME, "QUERY"), (&TOKEN_COOKIE, "COOKIE"), (&EXPIRY_COOKIE, "COOKIE")]
    {
        if let Some(kind) = kind.filter(|&kind| kind != option_type) {
            section.warn_no_effect(
                option,
                format_args!("with type {kind}; it is for type {option_type}"),
            );
        }
    }
    let position = kind.map(|kind| match kind {
        "QUERY" => TokenPosition::Query([section.name(&PARAM_NAME, "secure")]),
        "COOKIE" => TokenPosition::Cookies(
            section.names((&TOKEN_COOKIE, "token"), (&EXPIRY_COOKIE, "expiry")),
        ),
        _ => TokenPosition::Path,
    });
    let binds_client = section.flag(&BIND_CLIENT_IP).unwrap_or(false);
    let keys = section.secrets(|secret| Ok(KeyedHash::new(Hash::Md5, secret)))?;
    Some(Box::new(Cdn77 { keys, position: position?, binds_client }))
}

impl Algorithm for Cdn77 {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        match &self.position {
            TokenPosition::Query(_) => {
                let [token] = view.decoded_params()?;
                let (hash, expiry) = split_token(token);
                let hash = Signature::from_base64(hash, Hash::Md5)?;
                self.verify_with_expiry(view, expiry, |expiry, client| {
                    self.keys.verify_path(view, |path| message(expiry, path, client), &hash)
                })
            }
            TokenPosition::Path => {
                let token = view.path_token.filter(|token| token.at == 0);
                let (hash, expiry) = token
                    .and_then(|token| path_token(view.request, token.text))
                    .ok_or(Reason::NoToken)?;
                let hash = Signature::from_base64(hash, Hash::Md5)?;
                self.verify_with_expiry(view, expiry, |expiry, client| {
                    self.verify_scopes(view, expiry, client, &[hash])
                })
            }
            TokenPosition::Cookies(names) => {
                let [tokens, expiries] = view.cookies(names);
                let read = |token| Signature::from_base64(view.decode(token), Hash::Md5);
                let hashes: arrayvec::ArrayVec<_, 8> =
                    tokens.iter().copied().flat_map(read).collect();
                if hashes.is_empty() {
                    let reason = tokens.iter().find_map(|token| read(token).err());
                    return Err(reason.unwrap_or(Reason::NoToken).into());
                }
                // Cookies do not show which expiry belongs to which token, so every pair is tried,
                // and so is no expiry.
                any(expiries.into_iter().map(Some).chain([None]), |expiry| {
                    self.verify_with_expiry(
                        view,
                        expiry.map(|text| view.decode(text)),
                        |expiry, client| self.verify_scopes(view, expiry, client, &hashes),
                    )
                })
            }
        }
    }

    fn params(&self) -> &[Name] {
        if let TokenPosition::Query(name) = &self.position { name } else { &[] }
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let (key, expiry) = (signing.key(&self.keys)?, signing.expires.to_string());
        let client = signing.bound_ip_text(self.binds_client)?;
        let hash = |scope: &[u8]| {
            key.material.sign(&message(expiry.as_bytes(), scope, client.as_bytes())).base64_url()
        };
        Ok(match &self.position {
            TokenPosition::Query([name]) => signing
                .with_params(format_args!("{name}={},{expiry}", hash(signing.path.as_bytes()))),
            TokenPosition::Path => {
                let scope = requested_directory(signing)?
                    .unwrap_or(without_last_slash(directory(signing.path.as_bytes())));
                signing.with_segments(format_args!("{},{expiry}", hash(scope)))
            }
            TokenPosition::Cookies([token_name, expiry_name]) => {
                let scope = requested_directory(signing)?.unwrap_or(signing.path.as_bytes());
                signing.with_cookie(format!("{token_name}={}; {expiry_name}={expiry}", hash(scope)))
            }
        })
    }

    fn capabilities(&self) -> Capabilities {
        let path_shape = matches!(self.position, TokenPosition::Path).then_some(PathShape {
            segments: 1,
            min_len: HASH_DIGITS,
            after_rule_path: false,
            matcher: match_segment,
        });
        Capabilities { path_shape, ..Capabilities::default() }
    }

    fn is_path_token(&self, request: &dyn Request, segment: &[u8], _: &[u8]) -> bool {
        path_token(request, segment).is_some()
    }
}

impl Cdn77 {
    /// Calls `verify_hash` with the expiry and the client's address as text, and records both in
    /// the claims.
    fn verify_with_expiry<'a>(
        &self,
        view: &View<'a>,
        expiry: Option<&'a [u8]>,
        verify_hash: impl FnOnce(&'a [u8], &'a [u8]) -> PathResult<'a>,
    ) -> VerifyResult<'a> {
        let expires = expiry.map(time::parse_ten_digits).transpose()?;
        let client = view.binding(self.binds_client)?;
        let claims = verify_hash(expiry.unwrap_or_default(), client.text)?;
        Ok(claims.bound_to(client.address).valid_through(view, expires))
    }

    /// Verifies `hashes` against each directory or path that could cover the request. Each scope is
    /// a prefix of the next, so one running hash serves them all, and the cost is linear in the
    /// length of the path.
    fn verify_scopes<'a>(
        &'a self,
        view: &View<'a>,
        expiry: &[u8],
        client: &[u8],
        hashes: &[Signature],
    ) -> PathResult<'a> {
        let is_top_level = directory(view.url.served) == b"/";
        let mut start = RunningMd5::default();
        start.update(expiry);
        for path in view.url.signable_forms() {
            let own_end = directory(path).len().saturating_sub(1);
            // A token for `/` covers only top-level files, however the client encodes a deeper
            // path.
            let ancestors = memchr::memchr_iter(b'/', path)
                .skip(1)
                .take(MAX_DIRECTORY_DEPTH)
                .filter(|&end| end < own_end);
            let file = matches!(self.position, TokenPosition::Cookies(_)).then_some(path.len());
            // The file's own directory is tried first, because it is the most likely scope.
            let nearest = if is_top_level && own_end <= 1 {
                Some(1)
            } else {
                Some(own_end).filter(|&end| end > 1)
            };
            let root = (is_top_level && own_end > 1).then_some(1);
            let ends =
                nearest.into_iter().chain(file).chain(root).chain(ancestors.filter(|&end| end > 1));
            let (mut running, mut hashed_len) = (start.clone(), 0);
            for end in ends {
                if end < hashed_len {
                    (running, hashed_len) = (start.clone(), 0);
                }
                let scope = split_at(path, end).0;
                let full_message = message(expiry, scope, client);
                view.budget.record(&full_message);
                // Processors have no instructions for MD5, so each byte costs twice as much of the
                // work budget.
                view.budget.spend(2 * (end - hashed_len + 128))?;
                running.update(split_at(scope, hashed_len).1);
                hashed_len = end;
                let [_, _, rest @ ..] = &full_message;
                for key in self.keys.of(view.tenant) {
                    let expected = running.clone().finish(rest, &key.material.secret);
                    if hashes.contains(&expected) {
                        return Ok(key.claims(Fingerprint::of(&expected)).for_signed_path());
                    }
                }
            }
        }
        Err(Reason::BadSignature.into())
    }
}

fn message<'m>(expiry: &'m [u8], scope: &'m [u8], client: &'m [u8]) -> [Part<'m>; 5] {
    [
        Text(expiry),
        Text(scope),
        Text(client),
        Text(if client.is_empty() { b"" } else { b" " }),
        Secret,
    ]
}

/// Splits `HASH,EXPIRY`. A link that never expires has only the hash.
fn split_token(token: &[u8]) -> (&[u8], Option<&[u8]>) {
    split_once(token, b',').map_or((token, None), |(hash, expiry)| (hash, Some(expiry)))
}

fn path_token<'a>(
    request: &'a dyn Request,
    segment: &'a [u8],
) -> Option<(&'a [u8], Option<&'a [u8]>)> {
    parse_segment(percent_decode(request, segment)).filter(|_| find(segment, b'/').is_none())
}

fn match_segment(segment: &PathSegment) -> Option<Extent> {
    let (hash, expiry) = parse_segment(segment.text)?;
    // A bare hash with no file after it is more likely a file's name.
    let is_bare = hash.len() == HASH_DIGITS && expiry.is_none();
    (!is_bare || segment.next.is_some()).then_some(Extent::Alone)
}

/// Returns the hash and the expiry, if the decoded `segment` has the shape of a token.
fn parse_segment(segment: &[u8]) -> Option<(&[u8], Option<&[u8]>)> {
    let (hash, expiry) = split_token(segment);
    let digits = hash.strip_suffix(b"==").unwrap_or(hash);
    let has_shape = digits.len() == HASH_DIGITS && base64::ALPHABET.contains_all(digits);
    // A segment of 22 characters with no padding or expiry is probably a folder's name, unless it
    // decodes as a hash.
    let is_marked =
        || expiry.is_some() || digits != hash || Signature::from_base64(hash, Hash::Md5).is_ok();
    (has_shape && is_marked()).then_some((hash, expiry))
}

/// Returns the directory of the requested prefix without its final `/`, if a prefix was requested.
#[cfg(feature = "tools")]
fn requested_directory<'a>(signing: &SigningRequest<'a>) -> SignResult<Option<&'a [u8]>> {
    let Some(prefix) = signing.prefix()? else { return Ok(None) };
    if !prefix.ends_with('/') && signing.path.as_bytes().get(prefix.len()) != Some(&b'/') {
        return sign_error("its prefix must be a directory");
    }
    Ok(Some(without_last_slash(prefix.as_bytes())))
}

#[cfg(feature = "tools")]
fn without_last_slash(directory: &[u8]) -> &[u8] {
    directory.strip_suffix(b"/").filter(|rest| !rest.is_empty()).unwrap_or(directory)
}
