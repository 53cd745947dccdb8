//! Reads a token's claims, and checks them against the request and the policy.

use super::cbor::{Item, Label};
use super::{CLAIMS, REQUIRE_SCOPE, client, uri};
use crate::algorithms::jwt::claims::binds_client;
use crate::algorithms::jwt::required::RequiredClaim;
use crate::algorithms::prelude::*;
use crate::token::scope::Coverage;
use crate::token::template::VariableInputs;

pub const ISS: i64 = 1;
pub const SUB: i64 = 2;
pub const AUD: i64 = 3;
pub const EXP: i64 = 4;
pub const NBF: i64 = 5;
const CATREPLAY: i64 = 308;
pub const CATV: i64 = 310;
pub const CATNIP: i64 = 311;
pub const CATU: i64 = 312;
pub const CATM: i64 = 313;
const CATH: i64 = 315;
pub const CATGEOISO3166: i64 = 316;
const CATR: i64 = 323;

/// The claims that a policy or a signer can name.
pub const NAMED_CLAIMS: [(&str, i64); 3] = [("iss", ISS), ("sub", SUB), ("aud", AUD)];

pub const NO_SCOPE: Reason =
    refusal!(OutOfScope, "the token has no catu that says what it opens; see requireScope");

/// The checks that the policy makes on a token's claims.
pub struct ClaimRules {
    pub required: Vec<RequiredClaim>,
    pub reads_viewer: bool,
    /// True if a required claim contains the client's address.
    pub binds_client: bool,
    requires_scope: bool,
    /// True if the protection has `maxUses`, so that each new token must be a link of its own.
    #[cfg(feature = "tools")]
    pub counts_uses: bool,
}

/// The claims of a token that are checked.
#[derive(Default)]
pub struct ClaimSet<'a> {
    issuer: Option<Item<'a>>,
    subject: Option<Item<'a>>,
    audience: Option<Item<'a>>,
    expires: Option<Item<'a>>,
    not_before: Option<Item<'a>>,
    uri: Option<Item<'a>>,
    pub networks: Option<Item<'a>>,
    pub methods: Option<Item<'a>>,
    pub headers: Option<Item<'a>>,
    pub countries: Option<Item<'a>>,
    asks_for_renewal: bool,
}

impl ClaimRules {
    pub fn read(section: &Section) -> Option<Self> {
        let requires_scope = section.flag(&REQUIRE_SCOPE).unwrap_or(true);
        let viewer = section.text(&VIEWER);
        let required = RequiredClaim::read_all(section, None)?;
        if required.iter().any(|claim| NAMED_CLAIMS.iter().all(|(name, _)| **name != *claim.name)) {
            return section.fail(&CLAIMS, "cat can require only iss, sub and aud");
        }
        if viewer.is_some_and(|name| name != "sub") {
            return section.fail(&VIEWER, "must be sub, the claim in which cat names a viewer");
        }
        Some(Self {
            binds_client: binds_client(&required),
            required,
            reads_viewer: viewer.is_some(),
            requires_scope,
            #[cfg(feature = "tools")]
            counts_uses: section.has(&crate::token::limits::MAX_USES),
        })
    }

    pub fn check<'a>(
        &'a self,
        claims: UncheckedClaims<'a>,
        view: &View<'a>,
        payload: Item<'a>,
    ) -> VerifyResult<'a> {
        let set = ClaimSet::parse(payload).map_err(|reason| claims.refuse(reason))?;
        let viewer = set.subject.filter(|_| self.reads_viewer).map(|subject| {
            subject
                .bytes_or_text()
                .ok_or_else(|| claims.refuse(malformed!("the token's sub is not text")))
        });
        let claims = claims.with_viewer(viewer.transpose()?);
        let (start, expires) = set.times().map_err(|reason| claims.refuse(reason))?;
        let claims = claims.valid_before(view, expires).valid_from(view, start);
        let scope = self.check_scope(view, &set).map_err(|reason| claims.refuse(reason))?;
        let mut claims = claims.matching(Some(scope.coverage))?;
        claims.limits.https_only = scope.https_only;
        (self.check_required(view, &set))
            .and_then(|()| client::check(view, &set, &mut claims))
            .map_err(|reason| claims.refuse(reason))?;
        claims.optional = claims.optional.with_renewal(view.request, set.asks_for_renewal);
        // The client's own address is within any `catnip`, so it takes that one's place.
        Ok(if self.binds_client { claims.bound_to(view.client_ip()) } else { claims })
    }

    fn check_scope<'a>(&self, view: &View<'a>, set: &ClaimSet<'a>) -> CheckResult<uri::Scope> {
        let everything = uri::Scope { coverage: Coverage::Whole, https_only: false };
        let scope = set.uri.map_or(Ok(None), |catu| uri::check(view, catu))?;
        scope.or((!self.requires_scope).then_some(everything)).ok_or(NO_SCOPE)
    }

    fn check_required<'a>(&'a self, view: &View<'a>, set: &ClaimSet<'a>) -> CheckResult {
        if set.audience.is_some() && !self.required.iter().any(|claim| &*claim.name == "aud") {
            return Err(refusal!(OutOfScope, "the token has an aud, and claims names no audience"));
        }
        for claim in &self.required {
            let inputs = VariableInputs { query: view.params.rest, ..VariableInputs::of(view) };
            let mut is_accepted = false;
            for value in &claim.values {
                let wanted = value.fill(&inputs)?;
                // An unset variable is empty, so an empty value must never match.
                set.for_each_text(&claim.name, |text| {
                    is_accepted |= !wanted.is_empty() && text.as_bytes() == wanted
                })?;
            }
            if !is_accepted {
                return Err(refusal!(
                    OutOfScope,
                    "a claim is missing, or is not what claims asks for"
                ));
            }
        }
        Ok(())
    }
}

impl<'a> ClaimSet<'a> {
    pub fn parse(payload: Item<'a>) -> CheckResult<Self> {
        let mut set = Self::default();
        payload.for_each_entry(
            malformed!("the token's payload is not a CBOR map"),
            |label, value| {
                let label = match label {
                    Label::Int(label) => label,
                    Label::Text(name) => return refuse_if_named_restriction(name),
                };
                match label {
                    ISS => set.issuer = Some(value),
                    SUB => set.subject = Some(value),
                    AUD => set.audience = Some(value),
                    EXP => set.expires = Some(value),
                    NBF => set.not_before = Some(value),
                    CATU => set.uri = Some(value),
                    CATNIP => set.networks = Some(value),
                    CATM => set.methods = Some(value),
                    CATH => set.headers = Some(value),
                    CATGEOISO3166 => set.countries = Some(value),
                    CATR => set.asks_for_renewal = true,
                    CATV if value.int() != Some(1) => {
                        return Err(malformed!("the token's catv is not 1"));
                    }
                    // The value 0 permits replay.
                    CATREPLAY if value.int() == Some(0) => {}
                    _ => return refuse_if_restriction(label),
                }
                Ok(())
            },
        )?;
        Ok(set)
    }

    /// Calls `visit` with each text of the claim `name`, which is one of [`NAMED_CLAIMS`].
    pub fn for_each_text(&self, name: &str, mut visit: impl FnMut(&'a str)) -> CheckResult {
        let claim = match name {
            "iss" => self.issuer,
            "sub" => self.subject,
            "aud" => self.audience,
            _ => None,
        };
        let Some(claim) = claim else { return Ok(()) };
        claim.for_each_text(malformed!("the token's iss, sub or aud is not text"), |text| {
            visit(text);
            Ok(())
        })
    }

    /// Returns `nbf` and `exp`. The clock counts whole seconds, so `nbf` is rounded down and `exp` is
    /// rounded up.
    fn times(&self) -> CheckResult<(Option<u64>, u64)> {
        const BAD_EXP: Reason = malformed!("the token's exp is not a number of Unix seconds");
        const BAD_NBF: Reason = malformed!("the token's nbf is not a number of Unix seconds");
        let read = |item: Item, round: fn(f64) -> f64, reason| match item
            .number()
            .map(|time| round(time) as u64)
        {
            Some(seconds @ ..=time::MAX_EXPIRY) => Ok(seconds),
            Some(1_000_000_000_000..10_000_000_000_000) => Err(Reason::TimeInMilliseconds),
            _ => Err(reason),
        };
        let expires =
            read(self.expires.ok_or(malformed!("the token has no exp"))?, f64::ceil, BAD_EXP)?;
        Ok((self.not_before.map(|start| read(start, f64::floor, BAD_NBF)).transpose()?, expires))
    }
}

/// Refuses a text label that its signer probably meant for a restriction, such as `catnip` or `312`.
fn refuse_if_named_restriction(name: &str) -> CheckResult {
    const NAMES: &str = "aud catalpn catdpop catgeoalt catgeocoord catgeoiso3166 cath catm catnip catpor \
        catreplay cattpk catu cnf geohash nbf";
    match name.parse::<i64>().is_ok() || NAMES.split(' ').any(|known| known == name) {
        true => Err(malformed!("a claim of the token has a text label, where it needs a number")),
        false => Ok(()),
    }
}

/// Refuses a claim that restricts a token in a way that cannot be checked here. Ignoring such a claim
/// would give more access than the signer meant.
fn refuse_if_restriction(label: i64) -> CheckResult {
    Err(match label {
        8 => malformed!("the token's claim 8, cnf, cannot be checked"),
        41 => malformed!("the token's claim 41 cannot be checked"),
        42 => malformed!("the token's claim 42 cannot be checked"),
        43 => malformed!("the token's claim 43 cannot be checked"),
        44 => malformed!("the token's claim 44 cannot be checked"),
        45 => malformed!("the token's claim 45 cannot be checked"),
        282 => malformed!("the token's claim 282, geohash, cannot be checked"),
        CATREPLAY => malformed!("the token's claim 308, catreplay, cannot be checked; see maxUses"),
        309 => malformed!("the token's claim 309, catpor, cannot be checked"),
        314 => malformed!("the token's claim 314, catalpn, cannot be checked"),
        317 => malformed!("the token's claim 317, catgeocoord, cannot be checked"),
        318 => malformed!("the token's claim 318, catgeoalt, cannot be checked"),
        319 => malformed!("the token's claim 319, cattpk, cannot be checked"),
        321 => malformed!("the token's claim 321, catdpop, cannot be checked"),
        324 => malformed!("the token's claim 324 cannot be checked"),
        325 => malformed!("the token's claim 325 cannot be checked"),
        326 => malformed!("the token's claim 326 cannot be checked"),
        401 => malformed!("the token's claim 401 cannot be checked"),
        402 => malformed!("the token's claim 402 cannot be checked"),
        403 => malformed!("the token's claim 403 cannot be checked"),
        _ => return Ok(()),
    })
}
