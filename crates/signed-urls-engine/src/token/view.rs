//! The read-only view of a request that an algorithm gets when it verifies a token.

use std::net::IpAddr;

use super::budget::WorkBudget;
use super::claims::SignatureResult;
use super::params::Params;
use super::tenant::Tenant;
use crate::wire::cookies::{self, Values};
use crate::wire::encoding::percent_decode;
use crate::wire::headers;
use crate::wire::network::format_address;
use crate::wire::origin::Origin;
use crate::wire::query::Name;
use crate::wire::reason::{CheckResult, Reason};
use crate::wire::request::Request;
use crate::wire::url::Url;

/// A request, together with the settings of the protection that is checking it.
pub struct View<'a> {
    /// The request, for its method, its public URL and its arena. Read tokens through this view's
    /// methods instead, because they respect `has_tokens`.
    pub request: &'a dyn Request,
    /// The URL, with any path token removed.
    pub url: Url<'a>,
    /// The algorithm's own parameters in the URL's query.
    pub params: Params<'a>,
    /// The token in the path, if any. It may belong to any protection of the rule.
    pub path_token: Option<PathToken<'a>>,
    /// The rule's `path`, decoded.
    pub rule_path: &'a [u8],
    pub tenant: Tenant<'a>,
    /// The time of the request, in Unix seconds.
    pub now: u64,
    /// The number of seconds by which a token's period is extended at both ends.
    pub leeway: u64,
    /// False if the server has changed the path, so that none of the client's tokens applies to it.
    pub has_tokens: bool,
    pub budget: WorkBudget<'a>,
}

/// The path segments that contain a token.
#[derive(Clone, Copy)]
pub struct PathToken<'a> {
    /// The segments as the client sent them, without the slashes around them. A path parameter
    /// starts with its `;`.
    pub text: &'a [u8],
    /// The offset in [`Url::path`] from which the segments were removed, which is 0 for a token at
    /// the start of the path.
    pub at: usize,
}

/// The client's address, and its text for a signed string. The default is empty, for a token that
/// is not bound to an address.
#[derive(Clone, Copy, Default)]
pub struct Binding<'a> {
    pub address: Option<IpAddr>,
    pub text: &'a [u8],
}

impl<'a> View<'a> {
    /// Returns a view of the same request as if it were for `url`, with a new work budget and no
    /// trace.
    pub fn for_url(&self, url: Url<'a>) -> Self {
        Self {
            url,
            params: Params::find(self.request, url.query, self.params.names),
            budget: WorkBudget::new(self.request.target(), None),
            ..*self
        }
    }

    /// Returns the values of the token's query parameters, percent-decoded. An absent value becomes
    /// empty.
    pub fn decoded_params<const N: usize>(&self) -> CheckResult<[&'a [u8]; N]> {
        self.params.decoded(self.request)
    }

    /// Returns the rule's `path` without a final `/`.
    pub fn rule_directory(&self) -> &'a [u8] {
        self.rule_path.strip_suffix(b"/").unwrap_or(self.rule_path)
    }

    /// Returns the values of the cookies that have each of these names.
    pub fn cookies<const N: usize>(&self, names: &[Name; N]) -> [Values<'a>; N] {
        cookies::find(if self.has_tokens { self.request.cookies() } else { b"" }, names)
    }

    /// Returns the values of the header `name`, which carries a token.
    pub fn headers(&self, name: &str) -> Values<'a> {
        if self.has_tokens { headers::find(self.request, name) } else { Values::new() }
    }

    /// Percent-decodes `text`.
    pub fn decode(&self, text: &'a [u8]) -> &'a [u8] {
        percent_decode(self.request, text)
    }

    /// Returns the origin of the request's public URL.
    pub fn origin(&self) -> CheckResult<Origin<'a>> {
        Origin::parse(self.request.base_url()).ok_or(Reason::InvalidBaseUrl)
    }

    /// Calls `check` with `origin` as the client sent it. If the signature is invalid for that, it
    /// tries equivalent forms of the origin, such as one with the default port.
    pub fn verify_with_origin(
        &self,
        origin: &Origin<'a>,
        check: impl Fn(&'a [u8]) -> SignatureResult<'a>,
    ) -> SignatureResult<'a> {
        check(origin.text).or_else(|refusal| {
            if refusal.reason == Reason::BadSignature {
                for text in origin.equivalent_forms(self.request) {
                    match self.budget.with_guess_budget(|| check(text)) {
                        Ok(claims) => return Ok(claims),
                        Err(other) if other.reason != Reason::BadSignature => break,
                        Err(_) => {}
                    }
                }
            }
            Err(refusal)
        })
    }

    /// Returns the client's address, with IPv4-mapped IPv6 converted to IPv4.
    pub fn client_ip(&self) -> Option<IpAddr> {
        self.request.client_ip().map(|address| address.to_canonical())
    }

    /// Returns the client's address, for a token that is bound to it. Fails if the client has no IP
    /// address.
    pub fn bound_ip(&self) -> CheckResult<IpAddr> {
        self.client_ip().ok_or(Reason::NoAddressToSign)
    }

    /// Returns the client's address for a signed string if the token is `bound`, and an empty
    /// binding otherwise.
    pub fn binding(&self, bound: bool) -> CheckResult<Binding<'a>> {
        if !bound {
            return Ok(Binding::default());
        }
        let address = self.bound_ip()?;
        Ok(Binding { address: Some(address), text: format_address(self.request, address) })
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use std::cell::RefCell;

    use super::*;
    use crate::token::claims::Claims;
    use crate::token::link::Fingerprint;
    use crate::wire::query::names;
    use crate::wire::reason::Reason;
    use crate::wire::status::Status;
    use crate::wire::testing::{FakeRequest, text, texts};

    /// Returns a view of `request` at the time 1000, with no leeway.
    pub fn view_of(request: &FakeRequest) -> View<'_> {
        let url = Url::parse(request, request.target()).0;
        View {
            request,
            url,
            params: Params::find(request, url.query, &[]),
            path_token: None,
            rule_path: b"",
            tenant: Tenant::default(),
            now: 1000,
            leeway: 0,
            has_tokens: true,
            budget: WorkBudget::new(request.target(), None),
        }
    }

    /// Calls [`View::verify_with_origin`] for `https://a`. Returns the reason for any refusal, and the forms
    /// of the origin that were tried.
    fn verify_with_origin(check: impl Fn(&str) -> CheckResult) -> (Option<Reason>, String) {
        let request = FakeRequest { base_url: "https://a", ..FakeRequest::default() };
        let (view, tried) = (view_of(&request), RefCell::new(Vec::new()));
        let checked = view.verify_with_origin(&view.origin().unwrap(), |origin| {
            tried.borrow_mut().push(text(origin));
            Ok(check(text(origin)).map(|()| Claims::signed_by(None, Fingerprint::None))?)
        });
        (checked.err().map(|refusal| refusal.reason), tried.take().join(" "))
    }

    #[test]
    fn a_rewritten_path_gets_no_token_from_cookies_or_headers() {
        let request =
            FakeRequest { cookies: "t=1", headers: &[("t", "2")], ..FakeRequest::default() };
        let tokens = |has_tokens| {
            let view = View { has_tokens, ..view_of(&request) };
            texts(view.cookies(&names(["t"])).into_iter().flatten().chain(view.headers("t")))
        };
        assert_eq!((tokens(true), tokens(false)), (vec!["1", "2"], vec![]));
    }

    #[test]
    fn a_public_url_with_a_path_is_malformed() {
        let request = FakeRequest { base_url: "https://a/b", ..FakeRequest::default() };
        assert_eq!(view_of(&request).origin().err().unwrap().status(), Status::Malformed);
    }

    #[test]
    fn an_invalid_signature_is_retried_with_equivalent_forms_of_the_origin() {
        let outcome = verify_with_origin(|origin| {
            if origin == "https://a:443" { Ok(()) } else { Err(Reason::BadSignature) }
        });
        assert_eq!(outcome, (None, "https://a https://a:443".into()));
    }

    #[test]
    fn any_other_refusal_stops_the_retries_and_the_first_is_reported() {
        const OTHER: Reason = Reason::InvalidPath;
        assert_eq!(verify_with_origin(|_| Err(OTHER)), (Some(OTHER), "https://a".into()));
        let outcome = verify_with_origin(|origin| {
            Err(if origin == "https://a" { Reason::BadSignature } else { OTHER })
        });
        assert_eq!(outcome, (Some(Reason::BadSignature), "https://a https://a:443".into()));
    }

    #[test]
    fn a_mapped_address_is_signed_as_ipv4() {
        let request = FakeRequest { client_ip: Some("::ffff:192.0.2.1"), ..FakeRequest::default() };
        let signed = |bound| text(view_of(&request).binding(bound).unwrap().text);
        assert_eq!([true, false].map(signed), ["192.0.2.1", ""]);
    }

    #[test]
    fn a_bound_token_is_refused_if_the_client_has_no_address() {
        let request = FakeRequest::default();
        assert_eq!(view_of(&request).binding(true).err().unwrap().status(), Status::BadSignature);
    }
}
