//! URI Signing for Content Delivery Network Interconnection (RFC 9246): a JWT whose claim `cdniuc`
//! says which URLs it opens.

mod container;
#[cfg(feature = "tools")]
mod hints;

use super::SIGN_FIELD;
use super::jwt::claims::{PayloadRules, session_conflict};
use super::jwt::exposed::EXPOSE_CLAIMS;
use super::jwt::header::HeaderCache;
use super::jwt::json::{Members, Value};
use super::jwt::keys::{ALG, read_alg};
use super::jwt::required::CLAIMS;
use super::jwt::verify_jws;
use super::prelude::*;
use super::url_match::REQUIRE_SCOPE;
use crate::token::key_ring::{Alg, KEY_OPTIONS, KeyRing};
use crate::token::limits::check_https;
use crate::token::path_token::PathParam;
use crate::token::scope::Coverage;
use crate::token::secrets::SECRET_ENCODING;

pub static SPEC: Spec = Spec {
    keys: KEY_OPTIONS,
    options: &[ALG, SECRET_ENCODING, SIGN_FIELD, REQUIRE_SCOPE, CLAIMS, EXPOSE_CLAIMS],
    has_session_end: true,
    sets_response_headers: true,
    #[cfg(feature = "tools")]
    hints: hints::HINTS,
    ..Spec::new("uri-signing", load)
};

const DEFAULT_NAME: &str = "URISigningPackage";
const CONTAINER: &str = "cdniuc";
/// The claims that `jwt` does not read.
const CDNI_CLAIMS: [&str; 8] =
    [CONTAINER, "cdniv", "jti", "cdniip", "cdnicrit", "cdnistt", "cdniets", "cdnistd"];

type CdniClaims<'a> = Members<'a, { CDNI_CLAIMS.len() }>;

struct UriSigning {
    keys: KeyRing,
    headers: HeaderCache,
    rules: PayloadRules,
    cdni_claims: [Name; CDNI_CLAIMS.len()],
    /// The name of the query parameter and of the cookie.
    name: [Name; 1],
    path_param: PathParam,
    requires_scope: bool,
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let name = section.name(&SIGN_FIELD, DEFAULT_NAME);
    let requires_scope = section.flag(&REQUIRE_SCOPE).unwrap_or(true);
    let keys = KeyRing::read_with_jwk_secrets(section, &Alg::ALL, read_alg(section));
    let rules = PayloadRules::read_with_path_claim(section, None);
    Some(Box::new(UriSigning {
        keys: keys?,
        headers: HeaderCache::new(),
        rules: rules?,
        cdni_claims: names(CDNI_CLAIMS),
        path_param: PathParam { name: name.clone(), may_be_segment: true },
        name: [name],
        requires_scope,
    }))
}

impl Algorithm for UriSigning {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let in_path = view.path_token.and_then(|token| self.path_param.value_in(token));
        let [in_query] = if view.params.has_token() { view.params.sent()? } else { [None] };
        let in_cookies = std::iter::once_with(|| view.cookies(&self.name)).flatten().flatten();
        any(in_path.into_iter().chain(in_query).chain(in_cookies), |sent| {
            self.check(view, view.decode(sent))
        })
    }

    #[cfg(feature = "tools")]
    fn key_set_names(&self) -> Vec<&str> {
        self.keys.names().collect()
    }

    fn params(&self) -> &[Name] {
        &self.name
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            path_param: Some(self.path_param.clone()),
            reads_viewer: self.rules.viewer.is_some(),
            session_conflict: session_conflict(&self.rules.required, CONTAINER),
            ..Capabilities::default()
        }
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        use super::jwt::new_payload::example_client;

        let scope = (CONTAINER.into(), container::for_link(signing)?.into());
        let mut claims = self.rules.payload_with_scope(signing, Some(scope))?;
        // Under `maxUses` the payload gets a random `jti`, which in this format forbids a second use.
        if signing.claims().iter().all(|(name, _)| name != "jti")
            && let Some(claims) = claims.as_object_mut()
            && let Some(random) = claims.remove("jti")
        {
            claims.entry("nonce").or_insert(random);
        }
        let token = super::jwt::sign_jws(&self.keys, signing, &claims)?;
        let link = signing.with_params(format_args!("{}={token}", self.path_param.name));
        Ok(link.for_client(example_client(&claims)))
    }
}

impl UriSigning {
    fn check<'a>(&'a self, view: &View<'a>, token: &'a [u8]) -> VerifyResult<'a> {
        let (claims, json) = verify_jws(&self.keys, &self.headers, view, token)?;
        let (request, refuse) = (view.request, |reason| claims.refuse(reason));
        let payload = self.rules.read_payload(request, json).map_err(refuse)?;
        let cdni = CdniClaims::read(request, json, &self.cdni_claims).map_err(refuse)?;
        check_supported(&cdni).map_err(refuse)?;
        let asks_for_renewal = asks_for_renewal(&cdni).map_err(refuse)?;
        let check_scope = || match cdni.get(CONTAINER) {
            Some(value) => container::check(view, value.string(request).unwrap_or_default()),
            None if self.requires_scope => Err(refusal!(
                OutOfScope,
                "the token has no cdniuc that says what it opens; see requireScope"
            )),
            None => Ok(Coverage::Whole),
        };
        let mut claims = self.rules.check_with_scope(claims, view, &payload, check_scope)?;
        // The container has the scheme, so a session that starts over HTTPS stays there.
        claims.limits.https_only = cdni.get(CONTAINER).is_some() && check_https(view).is_ok();
        claims.optional = claims.optional.with_renewal(request, asks_for_renewal);
        Ok(claims)
    }
}

/// Refuses another version of the format, and the restrictions that cannot be checked.
fn check_supported(cdni: &CdniClaims) -> CheckResult {
    if cdni.get("cdniv").is_some_and(|version| number(version) != Some(1.0)) {
        Err(malformed!("the token's cdniv is not 1"))
    } else if cdni.get("jti").is_some() {
        Err(malformed!("the token has a jti, which cannot be checked; see maxUses"))
    } else if cdni.get("cdniip").is_some() {
        Err(malformed!("the token has a cdniip, which cannot be checked"))
    } else if cdni.get("cdnicrit").is_some() {
        Err(malformed!("the token's cdnicrit asks for an extension, and none is known"))
    } else {
        Ok(())
    }
}

/// Checks the claims of Signed Token Renewal, and returns true if they ask for it.
fn asks_for_renewal(cdni: &CdniClaims) -> CheckResult<bool> {
    if cdni.get("cdnistd").is_some_and(|depth| number(depth).is_none_or(|depth| depth < 0.0)) {
        return Err(malformed!("the token's cdnistd is negative, or not a number"));
    }
    let Some(transport) = cdni.get("cdnistt") else { return Ok(false) };
    match (number(transport), cdni.get("cdniets").and_then(number)) {
        (Some(transport), Some(_)) => Ok(transport != 0.0),
        (None, _) => Err(malformed!("the token's cdnistt is not a number")),
        (_, None) => Err(malformed!("the token has a cdnistt, and no cdniets that is a number")),
    }
}

fn number(value: Value) -> Option<f64> {
    str::from_utf8(value.json()).ok()?.parse().ok()
}
