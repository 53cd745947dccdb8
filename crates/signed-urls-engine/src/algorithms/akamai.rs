//! Akamai's EdgeAuth: `[ip=I~][st=S~]exp=E[~acl=A][~id=…][~data=…]~hmac=H`, in a parameter, a cookie
//! or a header.

use arrayvec::ArrayVec;
use zeroize::Zeroizing;

use super::prelude::*;
use super::{SIGN_FIELD, SIGN_QUERY};
use crate::crypto::signature::{Part, SecretBytes};
use crate::token::scope::Coverage;
use crate::token::secrets::decode_hex_key;
use crate::token::sources::{FROM, TokenSource, TokenSources};
use crate::wire::bytes::split_at;
use crate::wire::cookies::Values;
use crate::wire::encoding::{is_unreserved, percent_encode_with};
use crate::wire::glob::{Escapes, Glob};
use crate::wire::query::path_with_query;
use crate::wire::url::directory;

pub static SPEC: Spec = Spec {
    keys: SECRETS,
    options: &[HASH, SIGN_FIELD, SALT, ESCAPE_EARLY, SIGN_QUERY, FROM],
    ..Spec::new("akamai", load)
};

const HASH: OptionSpec =
    OptionSpec::new("hash", Kind::Choice(&["sha256", "sha1", "md5"]), "Default: sha256.");
const SALT: OptionSpec =
    OptionSpec::new("salt", Kind::Secret, "Text that is signed, and not sent.");
const ESCAPE_EARLY: OptionSpec = OptionSpec::new(
    "escapeEarly",
    Kind::Flag,
    "The signer percent-encodes the path before signing. Default: false.",
);

/// The names of [`Token::app_fields`].
const APP_FIELDS: [&str; 2] = ["id", "data"];

/// The signer's SDK. Akamai's Python and Node SDKs percent-encode a path differently.
#[derive(Clone, Copy)]
enum Sdk {
    Python,
    Node,
}

struct Akamai {
    keys: Keys<Mac>,
    hash: Hash,
    /// The salt with `~salt=` before it, or empty if the policy has no salt.
    salt: SecretBytes,
    escape_early: bool,
    signs_query: bool,
    sources: TokenSources,
    /// The index in [`Token::app_fields`] of the field that names the viewer.
    viewer: Option<usize>,
}

#[derive(Default)]
struct Token<'a> {
    /// The signed part of the token, which is everything before `~hmac=`.
    signed: &'a [u8],
    ip: Option<&'a [u8]>,
    start: Option<&'a [u8]>,
    expiry: Option<&'a [u8]>,
    acl: Option<&'a [u8]>,
    /// The `id` and `data` fields, whose meaning is up to the application.
    app_fields: [Option<&'a [u8]>; 2],
    hmac: &'a [u8],
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let hash = section.choice(&HASH).and_then(Hash::named).unwrap_or(Hash::Sha256);
    let salt = section.text(&SALT).map(|salt| [b"~salt=", salt.as_bytes()].concat());
    let name = section.name(&SIGN_FIELD, "__token__");
    Some(Box::new(Akamai {
        sources: TokenSources::read(section, name, &[TokenSource::Query, TokenSource::Cookie]),
        signs_query: section.flag(&SIGN_QUERY).unwrap_or(false),
        viewer: APP_FIELDS.iter().position(|&field| section.text(&VIEWER) == Some(field)),
        hash,
        salt: Zeroizing::new(salt.unwrap_or_default().into()),
        escape_early: section.flag(&ESCAPE_EARLY).unwrap_or(false),
        keys: section
            .secrets_with(hash, |&hash, secret| Mac::new(hash, &decode_hex_key(secret)?))?,
    }))
}

impl Algorithm for Akamai {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let tokens = self.tokens(view)?;
        let signable_urls =
            if tokens.is_empty() { ArrayVec::new() } else { self.signable_urls(view) };
        any(tokens, |sent| {
            // Percent escapes may have been written and signed by the signer, or added in transit,
            // so both forms are tried.
            let decoded = Some(view.decode(sent)).filter(|decoded| decoded.len() != sent.len());
            let mut parsed = [Some(sent), decoded].into_iter().flatten().flat_map(parse).peekable();
            match parsed.peek() {
                Some(_) => any(parsed, |token| self.verify_token(view, &token, &signable_urls)),
                None => self.verify_token(view, &parse(sent)?, &signable_urls),
            }
        })
    }

    fn params(&self) -> &[Name] {
        self.sources.params()
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let key = signing.key(&self.keys)?;
        let mut token =
            signing.client_ip().map(|address| format!("ip={address}~")).unwrap_or_default();
        token += &signing.not_before().map(|start| format!("st={start}~")).unwrap_or_default();
        token += &format!("exp={}", signing.expires);
        let target = signing.signed_target(self.signs_query);
        let mut url = Some(target.as_bytes());
        if let Some(prefix) = signing.prefix()? {
            if prefix.contains(['*', '!', '&']) {
                return sign_error("an ACL cannot hold a plain *, ! or &");
            }
            (token, url) = (format!("{token}~acl={prefix}*"), None);
        }
        let field = self.viewer.and_then(|index| APP_FIELDS.get(index));
        if let Some((field, viewer)) = field.zip(signing.viewer()) {
            token += &format!("~{field}={}", query_value(viewer));
        }
        let url = url.map(|path| {
            if self.escape_early { escape(signing.request, path, Sdk::Python) } else { path }
        });
        let hmac = key.material.sign(&self.message(token.as_bytes(), url));
        self.sources.link(signing, &format!("{token}~hmac={}", hmac.hex()))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            reads_viewer: self.viewer.is_some(),
            ..Capabilities::signing_query(self.signs_query)
        }
    }
}

impl Akamai {
    /// Returns the tokens from the first source in `from` that has any.
    fn tokens<'a>(&'a self, view: &View<'a>) -> CheckResult<Values<'a>> {
        let sources = self.sources.tokens(view, || view.headers(self.sources.name()))?;
        Ok(sources.map(|(_, tokens)| tokens).find(|tokens| !tokens.is_empty()).unwrap_or_default())
    }

    fn verify_token<'a>(
        &'a self,
        view: &View<'a>,
        token: &Token<'a>,
        signable_urls: &[&'a [u8]],
    ) -> VerifyResult<'a> {
        let expires = time::parse_seconds(token.expiry.unwrap_or_default())?;
        let start = token.start.map(time::parse_seconds).transpose()?;
        let hmac = Signature::from_hex(view.decode(token.hmac), self.hash)?;
        let verify = |url| self.keys.verify(view, &self.message(token.signed, url), &hmac);
        let claims = match token.acl {
            Some(_) => verify(None)?,
            None => any(signable_urls.iter().copied().map(Some), verify)?
                .with_signed_query(self.signed_query(view)),
        };

        let viewer = self
            .viewer
            .and_then(|index| *token.app_fields.get(index)?)
            .map(|name| view.decode(name));
        let claims =
            claims.with_viewer(viewer).valid_through(view, expires).valid_from(view, start);
        let claims = match token.acl {
            Some(acl) => claims.matching(match_acl(view, acl))?,
            None => claims.for_signed_path(),
        };
        claims.client_in(view, token.ip.map(|ip| view.decode(ip)))
    }

    /// Returns the part of the query that a token for one URL signs.
    fn signed_query<'a>(&self, view: &View<'a>) -> &'a [u8] {
        if self.signs_query { view.params.rest } else { b"" }
    }

    /// Returns each form in which a signer may have written the path, with the query if it is
    /// signed.
    fn signable_urls<'a>(&self, view: &View<'a>) -> ArrayVec<&'a [u8], 4> {
        let query = self.signed_query(view);
        // Once decoded, the file name `a%3Fb` would look like the file `a` with the query `b`.
        let paths =
            view.url.signable_forms().filter(|path| !self.signs_query || !path.contains(&b'?'));
        let signable_urls = paths.map(|path| path_with_query(view.request, path, query));
        if !self.escape_early {
            return signable_urls.collect();
        }
        let escaped = |path: &'a [u8]| {
            let sdks_differ = path.iter().any(|b| matches!(b, b' ' | b'~' | b'!' | b'(' | b')'));
            let sdks = [Sdk::Python, Sdk::Node].into_iter().take(1 + usize::from(sdks_differ));
            sdks.map(move |sdk| escape(view.request, path, sdk))
        };
        signable_urls.flat_map(escaped).collect()
    }

    fn message<'m>(&'m self, token: &'m [u8], url: Option<&'m [u8]>) -> [Part<'m>; 4] {
        let salt = if self.salt.is_empty() { Text(b"") } else { Part::Hidden(&self.salt) };
        [Text(token), Text(url.map_or(b"", |_| b"~url=")), Text(url.unwrap_or_default()), salt]
    }
}

/// Splits a token into its fields. A `~` starts a field only if a field's name follows it, because
/// paths and data may contain `~` too.
fn parse(text: &[u8]) -> CheckResult<Token<'_>> {
    const FIELDS: [&[u8]; 9] =
        [b"ip=", b"st=", b"exp=", b"acl=", b"id=", b"data=", b"hmac=", b"url=", b"salt="];
    let field_at =
        |index: usize| FIELDS.iter().position(|name| split_at(text, index).1.starts_with(name));
    let mut values = [None; FIELDS.len()];
    let mut start = 0;
    let mut last_start = 0;
    for end in memchr::memchr_iter(b'~', text)
        .filter(|&index| field_at(index + 1).is_some())
        .chain([text.len()])
    {
        let field = text.get(start..end).unwrap_or_default();
        let known = FIELDS
            .iter()
            .zip(&mut values)
            .find_map(|(name, slot)| Some((field.strip_prefix(*name)?, slot)));
        let (value, slot) =
            known.ok_or(malformed!("the token does not start with one of its fields"))?;
        if slot.replace(value).is_some() {
            return Err(malformed!("a field of the token is given twice"));
        }
        (last_start, start) = (start, end + 1);
    }
    match values {
        // If a token could contain `url` or `salt`, one that was signed for a single URL could be
        // presented as a token with an ACL.
        [.., Some(_), _] | [.., Some(_)] => Err(malformed!("the token holds url or salt")),
        [ip, start, expiry, acl, id, data, Some(hmac), ..]
            if split_at(text, last_start).1.starts_with(b"hmac=") =>
        {
            Ok(Token {
                signed: split_at(text, last_start.saturating_sub(1)).0,
                ip,
                start,
                expiry,
                acl,
                app_fields: [id, data],
                hmac,
            })
        }
        _ => Err(malformed!("the token does not end with its hmac")),
    }
}

/// Matches the request against the `!`-separated patterns of an ACL. Akamai matches them against
/// the path as it was sent, and a pattern may or may not be percent-encoded.
fn match_acl(view: &View, acl: &[u8]) -> Option<Coverage> {
    let (request, path) = (view.request, view.url.path);
    let globs = |pattern| {
        [Escapes::Literal, Escapes::Decoded].map(|escapes| Glob::compile(request, pattern, escapes))
    };
    let mut matching = acl
        .split(|&b| b == b'!')
        .flat_map(globs)
        .flatten()
        .filter(|glob| glob.matches(path))
        .peekable();
    matching.peek()?;
    Some(Coverage::whole_if(
        matching.any(|glob| glob.is_literal() || glob.matches_all_with_prefix(directory(path))),
    ))
}

/// Percent-encodes `path` as `sdk` does with its `escapeEarly` option.
fn escape<'a>(request: &'a dyn Request, path: &[u8], sdk: Sdk) -> &'a [u8] {
    percent_encode_with(request, path, b"0123456789abcdef", |byte| match (sdk, byte) {
        (Sdk::Python, b' ') => Some(b'+'),
        (Sdk::Node, b'~') => None,
        (Sdk::Node, b'!' | b'(' | b')') => Some(byte),
        _ => is_unreserved(byte).then_some(byte),
    })
}
