//! Signature Version 4 in the query: reads a link, and checks all of it but the signature.

use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::canonical::{canonicalize, requires_header};
use crate::algorithms::prelude::*;
use crate::sigv4::{CanonicalRequest, DayKey, Secret, Service, digest};
use crate::token::keys::Key;
use crate::token::link::Fingerprint;
use crate::wire::bytes::{split_at, split_once};

const MAX_LIFETIME: u64 = 604_800;
/// The number of seconds by which the stores let a signer's clock be ahead.
const MAX_CLOCK_SKEW: u64 = 900;

/// One vendor's names in Version 4, and the refusals that quote them.
pub struct Dialect {
    pub service: &'static Service,
    /// The start of the names of the vendor's own headers, in lower case.
    pub header_prefix: &'static str,
    pub invalid_date: Reason,
    pub invalid_lifetime: Reason,
    pub invalid_credential: Reason,
    pub different_days: Reason,
    pub invalid_header_names: Reason,
    pub unsigned_host: Reason,
    pub unsigned_header: Reason,
}

/// What a link says, before its signature is verified.
pub struct Link<'a> {
    dialect: &'static Dialect,
    pub key_name: &'a [u8],
    pub region: &'a [u8],
    /// The percent-decoded list of the signed headers' names.
    pub signed_headers: &'a [u8],
    /// The credential's `DAY/REGION`, which identifies a signing key in the cache.
    day_and_region: &'a [u8],
    day: &'a [u8],
    date: &'a [u8],
    issued: u64,
    lifetime: u64,
}

impl<'a> Link<'a> {
    /// Parses the percent-decoded values of the link's parameters.
    #[inline(always)]
    pub fn parse(
        dialect: &'static Dialect,
        [credential, date, lifetime, signed_headers]: [&'a [u8]; 4],
    ) -> CheckResult<Self> {
        let issued = parse_date(date).ok_or(dialect.invalid_date)?;
        let lifetime =
            time::parse_decimal(lifetime).filter(|seconds| (1..=MAX_LIFETIME).contains(seconds));
        let lifetime = lifetime.ok_or(dialect.invalid_lifetime)?;
        let [key_name, day_and_region, day, region] =
            parse_credential(dialect.service, credential).ok_or(dialect.invalid_credential)?;
        if day != split_at(date, 8).0 {
            return Err(dialect.different_days);
        }
        Ok(Self {
            dialect,
            key_name,
            region,
            signed_headers,
            day_and_region,
            day,
            date,
            issued,
            lifetime,
        })
    }

    /// Returns the canonical form of the client's request.
    #[inline(always)]
    pub fn canonical_request(&self, view: &View<'a>) -> CheckResult<CanonicalRequest<'a>> {
        let (path, query, names) = (view.url.decoded, view.url.query, view.params.names);
        canonicalize(self.dialect, view.request, path, query, self.signed_headers, names)
    }

    /// Returns the parts of the string to sign, for the digest of a canonical request.
    pub fn string_to_sign<'m>(&'m self, scheme: &'m str, digest: &'m [u8]) -> [&'m [u8]; 8] {
        self.dialect.service.string_to_sign(scheme, self.date, self.day_and_region, digest)
    }

    /// Returns the signing key for the link's day and region. `secret` is that of `key`.
    #[inline(always)]
    pub fn hmac_key<M>(&self, key: &'a Key<M>, secret: &'a Secret) -> HmacKey<'_, 'a, M> {
        let cached = secret.cached_key(self.day_and_region);
        let is_cached = cached.is_some();
        let day_key = cached.unwrap_or_else(|| secret.derive(self.day, self.region));
        HmacKey { link: self, key, secret, day_key, is_cached }
    }

    /// Completes the claims of a link whose signature is valid.
    #[inline(always)]
    pub fn claims(&self, view: &View<'a>, claims: UncheckedClaims<'a>) -> Claims<'a> {
        let (query, headers) = (view.url.query, self.signed_headers);
        let claims = claims
            .for_signed_path()
            .with_signed_query(query)
            .valid_from(view, Some(self.issued.saturating_sub(MAX_CLOCK_SKEW)))
            .valid_through(view, self.issued + self.lifetime);
        if headers != b"host" && requires_header(self.dialect, headers, query) {
            return claims.without_session(super::SIGNED_HEADER);
        }
        claims
    }
}

/// The key with which one link's HMAC is verified.
pub struct HmacKey<'l, 'a, M> {
    link: &'l Link<'a>,
    key: &'a Key<M>,
    secret: &'a Secret,
    day_key: DayKey,
    is_cached: bool,
}

impl<'a, M> HmacKey<'_, 'a, M> {
    /// Verifies the signature of the canonical request with these parts, and charges the work budget.
    #[inline(always)]
    pub fn verify(
        &self,
        view: &View<'a>,
        request: [&[u8]; 12],
        signature: &Signature,
    ) -> SignatureResult<'a> {
        view.budget.charge_for_hashing(&request.map(Text))?;
        let (scheme, digest) = (self.link.dialect.service.hmac_scheme, digest(&request));
        match self.day_key.verifies(signature, &self.link.string_to_sign(scheme, &digest)) {
            true => Ok(self.key.claims(Fingerprint::of(signature))),
            false => Err(Reason::BadSignature.into()),
        }
    }

    /// Caches the key if its link is valid now. A forged or expired link therefore cannot evict a
    /// key that is in use.
    #[inline(always)]
    pub fn cache_if_current(self, claims: &Claims) {
        if !self.is_cached && claims.is_current() {
            self.secret.add_to_cache(self.link.day_and_region, self.day_key);
        }
    }
}

/// A link that lacks only its signature.
#[cfg(feature = "tools")]
pub struct UnsignedLink {
    /// The token's parameters, ending in the signature's name and `=`.
    params: String,
    day: String,
    region: String,
    pub string_to_sign: Vec<u8>,
}

#[cfg(feature = "tools")]
impl UnsignedLink {
    /// Prepares a link that signs each of the request's headers. `names` are those of the token's
    /// parameters: the signature, the scheme, the credential, the date, the lifetime and the headers.
    pub fn new(
        dialect: &Dialect,
        names: &[Name],
        signing: &SigningRequest,
        [scheme, key_name, region]: [&str; 3],
        payload: &[u8],
    ) -> SignResult<Self> {
        use crate::wire::encoding::percent_decode;
        use crate::wire::query::join;

        let (request, origin, service) = (signing.request, signing.origin()?, dialect.service);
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
        let scope = format!("{day}/{region}");
        let mut headers = std::collections::BTreeSet::from([b"host".to_vec()]);
        request.for_each_header(&mut |name, _| headers.extend([name.to_ascii_lowercase()]));
        let headers = Vec::from_iter(headers).join(&b';');

        let credential = query_value(format!("{key_name}/{scope}{}", service.scope_suffix));
        let values = [scheme, &credential, &date, &lifetime.to_string(), &query_value(&headers)];
        let pairs = names.iter().skip(1).zip(values).map(|(name, value)| format!("{name}={value}"));
        let token = Vec::from_iter(pairs).join("&");
        let path = percent_decode(request, signing.path.as_bytes());
        let query = join(request, signing.query.as_bytes(), token.as_bytes());
        let canonical = canonicalize(dialect, request, path, query, &headers, names)?;
        let digest = digest(&canonical.parts(host_of(origin.as_bytes()), payload));
        let parts = service.string_to_sign(scheme, date.as_bytes(), scope.as_bytes(), &digest);
        let params = format!("{token}&{}=", names.first().map_or("", |name| name));
        Ok(Self { params, day, region: region.into(), string_to_sign: parts.concat() })
    }

    pub fn with_hmac(&self, signing: &SigningRequest, secret: &Secret) -> SignResult {
        let day_key = secret.derive(self.day.as_bytes(), self.region.as_bytes());
        self.with_signature(signing, &day_key.sign(&[&self.string_to_sign]))
    }

    pub fn with_signature(&self, signing: &SigningRequest, signature: &[u8]) -> SignResult {
        Ok(signing.with_params(format_args!("{}{}", self.params, const_hex::encode(signature))))
    }
}

/// Returns the part of `origin` after `scheme://`.
pub fn host_of(origin: &[u8]) -> &[u8] {
    split_once(origin, b'/').and_then(|(_, rest)| rest.get(1..)).unwrap_or_default()
}

/// Splits `KEY/DAY/REGION` and the service's suffix into `KEY`, `DAY/REGION`, `DAY` and `REGION`.
#[inline(always)]
fn parse_credential<'a>(service: &Service, text: &'a [u8]) -> Option<[&'a [u8]; 4]> {
    let text = text.strip_suffix(service.scope_suffix.as_bytes())?;
    let (key_name, day_and_region) = split_once(text, b'/')?;
    let (day, region) = split_once(day_and_region, b'/')?;
    let is_region = region.len() <= 64 && region.iter().all(|b| b.is_ascii_graphic() && *b != b'/');
    is_region.then_some([key_name, day_and_region, day, region])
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
