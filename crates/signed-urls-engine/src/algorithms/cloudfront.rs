//! Amazon CloudFront: canned and custom policies, in the query or in cookies, signed with RSA or
//! P-256. The policy's `Resource` and conditions are checked on every request. Only the result of
//! verifying the signature is cached.

use std::fmt;

use arrayvec::ArrayVec;
use base64::alphabet::{Alphabet, Symbol};
use base64::engine::general_purpose::{GeneralPurpose, PAD_INDIFFERENT};
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::prelude::*;
use crate::crypto::public_key::{PublicKey, Scheme, Verifier};
#[cfg(feature = "tools")]
use crate::token::algorithm::hints::RefusedRequest;
use crate::token::key_directory::{KEY_DIRECTORY, KeyNames};
use crate::token::link::Fingerprint;
use crate::token::public_keys::{PUBLIC_KEY, PUBLIC_KEY_FILE};
use crate::token::scope::Coverage;
use crate::token::secrets::KEY_NAME;
use crate::wire::base64::decode_with;
use crate::wire::bytes::{Buffer, concat, find, lower_case, split_around, split_at};
use crate::wire::cookies::{MAX_VALUES_PER_NAME, Values};
use crate::wire::glob::{Escapes, Glob};
use crate::wire::origin::Origin;
use crate::wire::url::directory;

pub static SPEC: Spec = Spec {
    keys: &[KEYS, KEY_DIRECTORY],
    #[cfg(feature = "tools")]
    hints: Hints { key_name_markers: &["Key-Pair-Id="], explain_refusal, ..Hints::DEFAULT },
    ..Spec::new("cloudfront", load)
};

const KEYS: OptionSpec = OptionSpec::new(
    "keys",
    Kind::Keys(&[KEY_NAME.required(), PUBLIC_KEY, PUBLIC_KEY_FILE]),
    "Write keys: [{name: the Key-Pair-Id, publicKeyFile: ...}].",
)
.required_unless(&KEY_DIRECTORY);

const FIELDS: [&str; 5] = ["Signature", "Key-Pair-Id", "Expires", "Policy", "Hash-Algorithm"];
/// CloudFront's base64, which has `-` for `+`, `~` for `/` and `_` for `=`. No other alphabet is
/// accepted.
static BASE64: GeneralPurpose = {
    const DIGITS: &str = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-~";
    let Some(padding) = Symbol::new(b'_') else { unreachable!() };
    let Ok(alphabet) = Alphabet::new_with_padding(DIGITS, padding) else { unreachable!() };
    GeneralPurpose::new(&alphabet, PAD_INDIFFERENT)
};
/// The byte that replaces `\?` in a `Resource`. JSON allows this byte in a string, and no URL
/// contains it.
const QUERY_MARK: u8 = 0x7F;

struct CloudFront {
    keys: Keys<std::sync::Arc<PublicKey>>,
    params: [Name; 5],
    cookies: [Name; 5],
}

/// The values of [`FIELDS`], as they were sent.
type Token<'a> = [Option<&'a [u8]>; 5];

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let keys = if section.has(&KEY_DIRECTORY) {
        section.one_of(&[&KEYS, &KEY_DIRECTORY])?;
        section.key_directory(KeyNames::Required, (), |(), key| {
            let public = key.public()?;
            check_key_type(&public).map(|()| public.into())
        })?
    } else {
        section.keys(&KEYS, |key| key.public_key(check_key_type))?
    };
    let cookies = FIELDS.map(|field| format!("CloudFront-{field}").into());
    Some(Box::new(CloudFront { keys, params: names(FIELDS), cookies }))
}

fn check_key_type(key: &PublicKey) -> Result<(), &'static str> {
    let cause = "must be an RSA public key of 2048 to 4096 bits, or a P-256 one";
    verifier(key, Hash::Sha256).map(drop).ok_or(cause)
}

impl Algorithm for CloudFront {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        if view.params.is_empty() {
            any(tokens_from_cookies(view.cookies(&self.cookies)), |token| {
                self.verify_token(view, token)
            })
        } else if view.params.has_token() {
            self.verify_token(view, view.params.sent()?)
        } else {
            Err(refusal!(Missing, "the query has CloudFront parameters, and no Signature").into())
        }
    }

    fn params(&self) -> &[Name] {
        &self.params
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        use base64::Engine;

        let (origin, private) = (signing.origin()?, signing.private_key()?);
        let (prefix, address) = (signing.prefix()?, signing.client_ip());
        let start = signing
            .not_before()
            .map(|start| format!(r#","DateGreaterThan":{{"AWS:EpochTime":{start}}}"#));
        let is_custom = prefix.is_some() || address.is_some() || start.is_some();
        let resource = match (prefix, signing.query) {
            _ if !is_custom => format!("{origin}{}", signing.target()),
            (Some(prefix), _) => format!("{origin}{}*", prefix.replace('*', "%2A")),
            (None, "") => format!("{origin}{}", signing.path.replace('*', "%2A")),
            (None, query) if query.contains(['*', '?']) => {
                return sign_error("a custom policy cannot hold a plain * or ? in a query");
            }
            (None, query) => format!(r"{origin}{}\\?{query}", signing.path.replace('*', "%2A")),
        };
        let source = address.map(|address| {
            format!(r#","IpAddress":{{"AWS:SourceIp":"{}"}}"#, ipnet::IpNet::from(address))
        });
        let policy = policy_json(
            signing.request,
            resource.as_bytes(),
            signing.expires.to_string().as_bytes(),
            &(source.unwrap_or_default() + &start.unwrap_or_default()),
        );

        let keys = match signing.has_key_name() {
            true => std::slice::from_ref(signing.key(&self.keys)?),
            false => self.keys.of(signing.tenant),
        };
        let signed = keys.iter().find_map(|key| {
            Some((key, private.sign_for(verifier(&key.material, Hash::Sha256)?, policy)?))
        });
        let Some((key, signature)) = signed else {
            return sign_error("the private key does not belong to its public key");
        };
        let expiry_or_policy = if is_custom {
            format!("Policy={}", BASE64.encode(policy))
        } else {
            format!("Expires={}", signing.expires)
        };
        Ok(signing.with_params(format_args!(
            "{expiry_or_policy}&Signature={}&Key-Pair-Id={}&Hash-Algorithm=SHA256",
            BASE64.encode(&signature),
            key.name()
        )))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::signing_query(true)
    }
}

impl CloudFront {
    fn verify_token<'a>(&'a self, view: &View<'a>, token: Token<'a>) -> VerifyResult<'a> {
        let [signature, key_name, expiry, policy, hash] =
            token.map(|value| value.map(|text| view.decode(text)));
        let (Some(signature), Some(key_name)) = (signature, key_name) else {
            return Err(malformed!("the token has no Key-Pair-Id").into());
        };
        let hash = match hash {
            None | Some(b"SHA1") => Hash::Sha1,
            Some(b"SHA256") => Hash::Sha256,
            Some(_) => return Err(malformed!("Hash-Algorithm is not SHA256").into()),
        };
        let key = self.keys.named(view, key_name)?;
        let (verifier, origin) =
            (verifier(&key.material, hash).ok_or(Reason::BadSignature)?, view.origin()?);
        let signature = decode(view.request, signature)?;
        let verify = |message: &'a [u8]| -> SignatureResult<'a> {
            view.budget.record(&[Text(message)]);
            if !verifier.is_cached(message, signature) {
                view.budget.spend(verifier.cost)?;
                if !verifier.verify(message, signature) {
                    return Err(Reason::BadSignature.into());
                }
            }
            Ok(key.claims(Fingerprint::Signed(message)))
        };
        let query = view.params.rest;

        match (expiry, policy) {
            (Some(expiry), None) => {
                let expires = time::parse_seconds(expiry)?;
                let (request, mark): (_, &[u8]) =
                    (view.request, if query.is_empty() { b"" } else { b"?" });
                let claims = view.verify_with_origin(&origin, |origin| {
                    let url = concat(request, &[origin, view.url.path, mark, query]);
                    verify(policy_json(request, escape_json(request, url), expiry, ""))
                })?;
                Ok(claims.for_signed_path().with_signed_query(query).valid_before(view, expires))
            }
            // Some signers write `Expires` beside a policy. That value is not signed, so it is
            // ignored.
            (_, Some(policy)) => {
                let policy = decode(view.request, policy)?;
                check_policy(verify(policy)?, view, &origin, query, policy)
            }
            (None, None) => Err(malformed!("the token needs Expires or Policy").into()),
        }
    }
}

/// A custom policy is refused with `TimeInMilliseconds` for any expiry of more than ten digits, so
/// this blames milliseconds only if the policy contains a number of 13 digits.
#[cfg(feature = "tools")]
fn explain_refusal(refused: &RefusedRequest, _: &Section) -> Option<String> {
    let has_13_digits =
        |text: &String| text.split(|c: char| !c.is_ascii_digit()).any(|digits| digits.len() == 13);
    let texts = refused.signed_texts;
    refused.common_cause().filter(|_| texts.is_empty() || texts.iter().any(has_13_digits))
}

fn verifier(key: &PublicKey, hash: Hash) -> Option<&Verifier> {
    key.verifier(Scheme::Pkcs1(hash)).or_else(|| key.verifier(Scheme::P256Der(hash)))
}

/// Groups the cookies into tokens. A browser sends the cookies of each `Path` together, so the nth
/// cookies of all names belong to one token. If a name has fewer cookies, its last is used again.
fn tokens_from_cookies<'a>(
    [signatures, key_names, expiries, policies, hashes]: [Values<'a>; 5],
) -> impl Iterator<Item = Token<'a>> {
    let mut expiry_or_policy: ArrayVec<_, { 2 * MAX_VALUES_PER_NAME }> =
        expiries.iter().map(|&expiry| (Some(expiry), None)).collect();
    expiry_or_policy.extend(policies.iter().map(|&policy| (None, Some(policy))));
    expiry_or_policy
        .sort_unstable_by_key(|(expiry, policy)| expiry.or(*policy).map(<[u8]>::as_ptr));
    let count = if signatures.is_empty() {
        0
    } else {
        signatures.len().max(expiry_or_policy.len()).max(key_names.len())
    };
    // A token that is signed with SHA-1 has no hash cookie. If there are fewer hash cookies than
    // signatures, each token is therefore tried with and without one.
    let is_hash_ambiguous = !hashes.is_empty() && hashes.len() < signatures.len();
    // If every token has both `Expires` and `Policy`, each signature is tried with two of them.
    let tries_per_signature =
        1 + usize::from([expiries.len(), policies.len()] == [signatures.len(); 2]);
    (0..count).flat_map(move |index| {
        let nth = |values: &Values<'a>| {
            values.get(index / tries_per_signature).or(values.last()).copied()
        };
        let (expiry, policy) =
            expiry_or_policy.get(index).or(expiry_or_policy.last()).copied().unwrap_or_default();
        let token = |hash| [nth(&signatures), nth(&key_names), expiry, policy, hash];
        [token(nth(&hashes)), token(None)].into_iter().take(1 + usize::from(is_hash_ambiguous))
    })
}

fn decode<'a>(request: &'a dyn Request, text: &[u8]) -> CheckResult<&'a [u8]> {
    decode_with(request, &BASE64, text)
        .ok_or(malformed!("Signature or Policy is not in CloudFront's base64"))
}

/// Builds the JSON of a policy, exactly as CloudFront writes a canned one if `more_conditions` is
/// empty.
fn policy_json<'a>(
    request: &'a dyn Request,
    resource: &[u8],
    expiry: &[u8],
    more_conditions: &str,
) -> &'a [u8] {
    let middle = br#"","Condition":{"DateLessThan":{"AWS:EpochTime":"#;
    concat(
        request,
        &[
            br#"{"Statement":[{"Resource":""#,
            resource,
            middle,
            expiry,
            b"}",
            more_conditions.as_bytes(),
            b"}}]}",
        ],
    )
}

fn escape_json<'a>(request: &'a dyn Request, url: &'a [u8]) -> &'a [u8] {
    if memchr::memchr2(b'"', b'\\', url).is_none() {
        return url;
    }
    let mut escaped = Buffer::new(request, url.len() * 2);
    for &byte in url {
        escaped.push(split_at(&[b'\\', byte], usize::from(!matches!(byte, b'"' | b'\\'))).1);
    }
    escaped.finish()
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct CustomPolicy<'p> {
    #[serde(borrow, deserialize_with = "deserialize_statement")]
    statement: Statement<'p>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Statement<'p> {
    #[serde(borrow)]
    resource: Option<&'p str>,
    condition: Condition<'p>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Condition<'p> {
    date_less_than: EpochTime,
    date_greater_than: Option<EpochTime>,
    #[serde(borrow)]
    ip_address: Option<SourceIp<'p>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EpochTime {
    #[serde(rename = "AWS:EpochTime")]
    seconds: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SourceIp<'p> {
    #[serde(rename = "AWS:SourceIp")]
    network: &'p str,
}

/// Deserializes one statement, which may be inside an array. An untagged enum could do the same,
/// but it allocates.
fn deserialize_statement<'p, D: Deserializer<'p>>(
    deserializer: D,
) -> Result<Statement<'p>, D::Error> {
    struct StatementVisitor;
    impl<'p> Visitor<'p> for StatementVisitor {
        type Value = Statement<'p>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("one statement")
        }

        fn visit_seq<A: SeqAccess<'p>>(self, mut statements: A) -> Result<Self::Value, A::Error> {
            statements.next_element()?.ok_or_else(|| A::Error::invalid_length(0, &self))
        }

        fn visit_map<A: MapAccess<'p>>(self, fields: A) -> Result<Self::Value, A::Error> {
            Statement::deserialize(MapAccessDeserializer::new(fields))
        }
    }
    deserializer.deserialize_any(StatementVisitor)
}

/// Checks a custom policy whose signature is valid. `query` is the request's query without the
/// token.
fn check_policy<'a>(
    claims: UncheckedClaims<'a>,
    view: &View<'a>,
    origin: &Origin,
    query: &'a [u8],
    json: &'a [u8],
) -> VerifyResult<'a> {
    let text = std::str::from_utf8(unescape(view.request, json)).ok();
    let policy: Option<CustomPolicy> = text.and_then(|text| serde_json::from_str(text).ok());
    let Statement { resource, condition } = policy
        .ok_or(malformed!("the Policy is not one statement with known conditions"))?
        .statement;
    if condition.date_less_than.seconds > time::MAX_TIME {
        return Err(Reason::TimeInMilliseconds.into());
    }
    let mut claims = claims
        .valid_before(view, condition.date_less_than.seconds)
        .valid_from(view, condition.date_greater_than.map(|start| start.seconds));
    // A canned policy always signs the query. A custom one does only if its `Resource` contains
    // that exact query.
    let resource_query = resource.map(str::as_bytes).and_then(|resource| {
        let mark = find(resource, QUERY_MARK).or_else(|| find(resource, b'?'))?;
        Some(split_around(resource, mark)?.1)
    });
    if resource_query == Some(query) {
        claims = claims.with_signed_query(query);
    }
    let claims = match resource {
        Some(resource) => {
            claims.matching(match_resource(view, origin, query, resource.as_bytes()))?
        }
        None => claims.for_any_path(),
    };
    claims.client_in(view, condition.ip_address.map(|source| source.network.as_bytes()))
}

/// Undoes the escapes that JSON writers put in a URL, so that its string can be borrowed: PHP's
/// `\/`, Go's `\u0026`, and `\?` with its backslash doubled or, as AWS's guide has it, not.
fn unescape<'a>(request: &'a dyn Request, json: &'a [u8]) -> &'a [u8] {
    if find(json, b'\\').is_none() {
        return json;
    }
    let (mut plain, mut rest) = (Buffer::new(request, json.len()), json);
    loop {
        rest = match rest {
            [] => return plain.finish(),
            [b'\\', b'\\', b'?', after @ ..] | [b'\\', b'?', after @ ..] => {
                (plain.push(&[QUERY_MARK]), after).1
            }
            [b'\\', b'/', after @ ..] => (plain.push(b"/"), after).1,
            [b'\\', b'u', a, b, c, d, after @ ..] => {
                let code =
                    const_hex::decode_to_array([*a, *b, *c, *d]).ok().map(u16::from_be_bytes);
                // An escape that is kept here makes the policy fail to parse.
                match code
                    .and_then(|code| char::from_u32(code.into()))
                    .filter(|c| !c.is_control() && !matches!(c, '"' | '\\'))
                {
                    Some(character) => plain.push(character.encode_utf8(&mut [0; 4]).as_bytes()),
                    None => plain.push(&[b'\\', b'u', *a, *b, *c, *d]),
                }
                after
            }
            [byte, after @ ..] => (plain.push(&[*byte]), after).1,
        };
    }
}

/// Matches the request against `resource`, and returns whether it covers a whole directory or one
/// file. A wildcard matches only within its own part of the URL: the scheme, host, path or query.
fn match_resource(view: &View, origin: &Origin, query: &[u8], resource: &[u8]) -> Option<Coverage> {
    let (request, url) = (view.request, view.url);
    let matches = |pattern: &[u8], text: &[u8]| {
        pattern == text
            || Glob::compile(request, pattern, Escapes::Literal)
                .is_some_and(|glob| glob.matches(text))
    };
    let slash = find(resource, b'/').unwrap_or(resource.len());
    let (scheme, rest) = match split_at(resource, slash) {
        ([scheme @ .., b':'], [b'/', b'/', rest @ ..]) => (scheme, rest),
        _ => (b"*".as_slice(), Some(resource).filter(|resource| resource.starts_with(b"*"))?),
    };
    let (host, rest) =
        split_at(rest, memchr::memchr2(b'/', QUERY_MARK, rest).unwrap_or(rest.len()));
    let matches_normalized = || {
        let (name, port) = origin.host_and_port(host);
        port == origin.host_and_port(origin.authority).1
            && matches(lower_case(request, name), origin.lower_case_host(request))
    };
    let matches_host = origin.has_authority(host)
        || matches(host, origin.authority)
        || matches(host, origin.without_default_port(origin.authority))
        || matches_normalized();
    let has_scheme = matches(scheme, origin.scheme)
        || origin.websocket(request).is_some_and(|websocket| matches(scheme, websocket.scheme));
    (has_scheme && matches_host).then_some(())?;

    let match_path_and_query = |(path, wanted_query): (&[u8], Option<&[u8]>)| {
        let path = if !path.is_empty() {
            path
        } else if host.ends_with(b"*") {
            b"*"
        } else {
            b"/"
        };
        let glob = Glob::compile(request, path, Escapes::Decoded)
            .filter(|glob| glob.matches(url.served))?;
        wanted_query
            .map_or(path.ends_with(b"*") || query.is_empty(), |wanted| matches(wanted, query))
            .then(|| {
                Coverage::whole_if(
                    glob.is_literal() || glob.matches_all_with_prefix(directory(url.served)),
                )
            })
    };
    let split = |at| split_around(rest, at).map(|(path, query)| (path, Some(query)));
    match find(rest, QUERY_MARK) {
        Some(at) => match_path_and_query(split(at)?),
        // AWS's SDKs write a bare `?`, which may be a wildcard or the start of the query.
        None => match_path_and_query((rest, None)).or_else(|| {
            memchr::memchr_iter(b'?', rest).filter_map(split).find_map(match_path_and_query)
        }),
    }
}
