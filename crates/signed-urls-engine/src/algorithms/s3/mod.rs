//! Amazon S3's presigned URLs: AWS Signature Version 4 in the query.

mod canonical;
#[cfg(feature = "tools")]
mod hints;

use jiff::civil::DateTime;
use jiff::tz::Offset;

use self::canonical::{canonicalize, declared_payload, requires_header};
use super::prelude::*;
use crate::document::section::{INVALID_NAME_MESSAGE, is_url_safe_name};
use crate::sigv4::{SCHEME, SCOPE_SUFFIX, Secret, UNSIGNED_PAYLOAD, digest, string_to_sign};
use crate::token::link::Fingerprint;
use crate::wire::bytes::{split_at, split_once};
use crate::wire::query::has;

pub static SPEC: Spec = Spec {
    keys: NAMED_SECRETS,
    options: &[REGION],
    default_response_headers: true,
    #[cfg(feature = "tools")]
    hints: hints::HINTS,
    signs_one_path: true,
    ..Spec::new("s3", load)
};

const REGION: OptionSpec =
    OptionSpec::new("region", Kind::Name, "The only region that links may name. Default: any.");

const VERSION_2: Reason = malformed!("the link has AWS Signature Version 2, not 4");
/// The module decides before the body arrives, so it cannot check a signed hash of the body.
const SIGNED_BODY: Reason = malformed!(
    "the link signs the body's hash in X-Amz-Content-Sha256, which is not supported; \
    presign it without a body"
);

const SIGNATURE: &str = "X-Amz-Signature";
const MAX_LIFETIME: u64 = 604_800;
/// The number of seconds by which S3 lets a signer's clock be ahead.
const MAX_CLOCK_SKEW: u64 = 900;

struct S3 {
    keys: Keys<Secret>,
    region: Option<Box<str>>,
    names: [Name; 10],
    /// The parameters of a Signature Version 2 link. Such a link is always refused here, but it may
    /// work at the bucket itself, so it must be kept out of logs.
    version_2_names: [Name; 4],
}

/// The parts of `X-Amz-Credential`, which is `KEY/DAY/REGION/s3/aws4_request`.
struct Credential<'a> {
    key_name: &'a [u8],
    /// The `DAY/REGION` part, which identifies a signing key in the cache.
    day_and_region: &'a [u8],
    day: &'a [u8],
    region: &'a [u8],
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let region = section.text(&REGION);
    if region.is_some_and(|region| !is_url_safe_name(region)) {
        section.report_error(&REGION, INVALID_NAME_MESSAGE);
    }
    Some(Box::new(S3 {
        keys: section.named_secrets(Secret::new)?,
        region: region.map(Into::into),
        names: names([
            SIGNATURE,
            "X-Amz-Algorithm",
            "X-Amz-Credential",
            "X-Amz-Date",
            "X-Amz-Expires",
            "X-Amz-SignedHeaders",
            "X-Amz-*",
            "x-amz-*",
            "x-id",
            "response-*",
        ]),
        version_2_names: names(["AWSAccessKeyId", "Signature", "Expires", "x-amz-*"]),
    }))
}

impl Algorithm for S3 {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        if view.params.names.len() == self.version_2_names.len() {
            return Err(VERSION_2.into());
        }
        let [signature, scheme, credential, date, lifetime, headers] = view.decoded_params()?;
        if scheme != SCHEME.as_bytes() {
            return Err(malformed!("X-Amz-Algorithm is not AWS4-HMAC-SHA256").into());
        }
        let issued =
            parse_date(date).ok_or(malformed!("X-Amz-Date is not a date as 20300101T000000Z"))?;
        let lifetime =
            time::parse_decimal(lifetime).filter(|seconds| (1..=MAX_LIFETIME).contains(seconds));
        let lifetime = lifetime.ok_or(malformed!("X-Amz-Expires is not from 1 to 604800"))?;
        let Credential { key_name, day_and_region, day, region } = parse_credential(credential)
            .ok_or(malformed!("X-Amz-Credential is not KEY/DAY/REGION/s3/aws4_request"))?;
        if day != split_at(date, 8).0 {
            return Err(malformed!("X-Amz-Credential and X-Amz-Date name different days").into());
        }
        let signature = Signature::from_hex(signature, Hash::Sha256)?;
        let (key, origin) = (self.keys.named(view, key_name)?, view.origin()?);
        let canonical =
            canonicalize(view.request, view.url.decoded, view.url.query, headers, &self.names)?;

        let cached = key.material.cached_key(day_and_region);
        let is_new = cached.is_none();
        let day_key = cached.unwrap_or_else(|| key.material.derive(day, region));
        let check_signature = |payload| {
            view.verify_with_origin(&origin, |origin| {
                let request = canonical.parts(host_of(origin), payload);
                view.budget.charge_for_hashing(&request.map(Text))?;
                match day_key
                    .verifies(&signature, &string_to_sign(date, day_and_region, &digest(&request)))
                {
                    true => Ok(key.claims(Fingerprint::of(&signature))),
                    false => Err(Reason::BadSignature.into()),
                }
            })
        };
        let claims = check_signature(UNSIGNED_PAYLOAD).map_err(|refusal| {
            let payload = declared_payload(view.request, view.url.query);
            let signs_body = payload.is_some_and(|payload| check_signature(payload).is_ok());
            if signs_body { SIGNED_BODY.into() } else { refusal }
        })?;
        let (start, expires) = (issued.saturating_sub(MAX_CLOCK_SKEW), issued + lifetime);
        let claims = claims
            .for_signed_path()
            .with_signed_query(view.url.query)
            .valid_from(view, Some(start))
            .valid_through(view, expires)
            .require(
                self.region.as_ref().is_none_or(|allowed| allowed.as_bytes() == region),
                refusal!(OutOfScope, "the link is for another region than the policy's"),
            )?;
        // Only a link that is valid now adds to the cache, so that a forged or expired link cannot
        // evict a key that is in use.
        if is_new && claims.is_current() {
            key.material.add_to_cache(day_and_region, day_key);
        }
        if headers != b"host" && requires_header(headers, view.url.query) {
            return Ok(claims
                .without_session("the link signs a request header, which a grant cannot hold"));
        }
        Ok(claims)
    }

    fn params(&self) -> &[Name] {
        &self.names
    }

    fn capabilities(&self) -> Capabilities {
        // In Version 2 the signature is the second name.
        let version_2 = self.version_2_names.iter().skip(1).cloned().collect();
        Capabilities {
            forms: vec![self.names.to_vec(), version_2],
            signs_method: true,
            ..Capabilities::signing_query(true)
        }
    }

    fn params_for(&self, _: &dyn Request, query: &[u8]) -> &[Name] {
        let is_version_2 = has(query, "AWSAccessKeyId") && !has(query, SIGNATURE);
        if is_version_2 { &self.version_2_names } else { &self.names }
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        use crate::wire::encoding::percent_decode;
        use crate::wire::query::join;

        let (request, key, origin) = (signing.request, signing.key(&self.keys)?, signing.origin()?);
        // A link is valid from MAX_CLOCK_SKEW seconds before its date.
        let issued = match signing.not_before().map(|start| start + MAX_CLOCK_SKEW) {
            Some(issued) if issued >= signing.expires => {
                return sign_error("with --not-before, its links must last more than 15 minutes");
            }
            issued => issued.unwrap_or(signing.now.min(signing.expires - 1)),
        };
        let lifetime = signing.expires - issued;
        if lifetime > MAX_LIFETIME {
            return sign_error("its links last 7 days at most");
        }
        let time = jiff::Timestamp::from_second(issued.cast_signed()).unwrap_or_default();
        let [day, date] = ["%Y%m%d", "%Y%m%dT%H%M%SZ"].map(|form| time.strftime(form).to_string());
        let region = self.region.as_deref().unwrap_or("us-east-1");
        let day_and_region = format!("{day}/{region}");
        let mut headers = std::collections::BTreeSet::from([b"host".to_vec()]);
        request.for_each_header(&mut |name, _| headers.extend([name.to_ascii_lowercase()]));
        let headers = Vec::from_iter(headers).join(&b';');

        let token = format!(
            "X-Amz-Algorithm={SCHEME}&X-Amz-Credential={}&X-Amz-Date={date}\
                &X-Amz-Expires={lifetime}&X-Amz-SignedHeaders={}",
            query_value(format!("{}/{day_and_region}{SCOPE_SUFFIX}", key.name())),
            query_value(&headers),
        );
        let path = percent_decode(request, signing.path.as_bytes());
        let query = join(request, signing.query.as_bytes(), token.as_bytes());
        let canonical = canonicalize(request, path, query, &headers, &self.names)?;
        let digest = digest(&canonical.parts(host_of(origin.as_bytes()), UNSIGNED_PAYLOAD));
        let day_key = key.material.derive(day.as_bytes(), region.as_bytes());
        let signature =
            day_key.sign(&string_to_sign(date.as_bytes(), day_and_region.as_bytes(), &digest));
        Ok(signing
            .with_params(format_args!("{token}&{SIGNATURE}={}", const_hex::encode(signature))))
    }
}

/// Returns the part of `origin` after `scheme://`.
fn host_of(origin: &[u8]) -> &[u8] {
    split_once(origin, b'/').and_then(|(_, rest)| rest.get(1..)).unwrap_or_default()
}

fn parse_credential(text: &[u8]) -> Option<Credential<'_>> {
    let (key_name, day_and_region) = split_once(text.strip_suffix(SCOPE_SUFFIX.as_bytes())?, b'/')?;
    let (day, region) = split_once(day_and_region, b'/')?;
    let is_region = region.len() <= 64 && region.iter().all(|b| b.is_ascii_graphic() && *b != b'/');
    is_region.then_some(Credential { key_name, day_and_region, day, region })
}

fn parse_date(text: &[u8]) -> Option<u64> {
    let [_, _, _, _, _, _, _, _, b'T', _, _, _, _, _, _, b'Z'] = text else { return None };
    let two_digits = |at: usize| time::parse_decimal(text.get(at..at + 2)?)?.try_into().ok();
    let year = time::parse_decimal(text.get(..4)?)?.try_into().ok()?;
    let date = DateTime::new(
        year,
        two_digits(4)?,
        two_digits(6)?,
        two_digits(9)?,
        two_digits(11)?,
        two_digits(13)?,
        0,
    )
    .ok()?;
    Offset::UTC.to_timestamp(date).ok()?.as_second().try_into().ok()
}
