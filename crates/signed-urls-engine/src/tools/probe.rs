//! Builds the request that a new link will arrive in, and finds what the link does not sign by
//! changing one part of that request at a time.

use std::net::IpAddr;

use super::url_request::UrlRequest;
use crate::policy::Policy;
use crate::token::signing::{Signed, Signing};
use crate::wire::status::Status;

/// The methods that a link is tried with. HEAD is left out, since `methods` counts it as GET.
const METHODS: [&str; 6] = ["GET", "PUT", "POST", "DELETE", "PATCH", "OPTIONS"];

type Pairs<'a> = &'a [(String, String)];

/// The parts of a request other than its URL.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    method: Option<&'a str>,
    client_ip: Option<IpAddr>,
    country: Option<&'a str>,
    /// The `Content-Type` to send if `headers` has none.
    content_type: Option<&'a str>,
    headers: Pairs<'a>,
    variables: Pairs<'a>,
}

impl<'a> Probe<'a> {
    /// Returns the parts of the request that `signing` describes.
    pub fn of(signing: &'a Signing) -> Self {
        Self {
            method: signing.method.as_deref(),
            client_ip: signing.client_ip,
            country: signing.link_fields.countries.first().map(String::as_str),
            content_type: None,
            headers: &signing.headers,
            variables: &signing.variables,
        }
    }

    /// Fills in the parts that the signer has not given, with values that the limits of `link` allow.
    pub fn within_limits_of(self, link: &'a Signed) -> Self {
        let client = &link.client;
        let has_type =
            self.headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("Content-Type"));
        Self {
            method: self.method.or(client.method.as_deref()),
            client_ip: self.client_ip.or(client.address),
            country: self.country.or(client.country.as_deref()),
            content_type: client.content_type.as_deref().filter(|_| !has_type),
            ..self
        }
    }

    /// Adds these parts to `request`.
    pub fn complete(self, request: UrlRequest) -> UrlRequest {
        let mut request =
            request.with_client_ip(self.client_ip).with_country(self.country.unwrap_or_default());
        if let Some(content_type) = self.content_type {
            request = request.with_header("Content-Type", content_type);
        }
        if let Some(method) = self.method {
            request = request.with_method(method);
        }
        let request = (self.headers.iter())
            .fold(request, |request, (name, value)| request.with_header(name, value));
        self.variables
            .iter()
            .fold(request, |request, (name, value)| request.with_variable(name, value))
    }

    /// Returns the request for `link`, with its cookie and the variables that nginx.conf extracts
    /// from it.
    pub fn request_for(self, link: &Signed) -> UrlRequest {
        let request = self.complete(UrlRequest::new(&link.url));
        let request = request.with_cookie(link.cookie().unwrap_or_default());
        link.variables
            .iter()
            .fold(request, |request, (name, value)| request.with_variable(name, value))
    }

    /// Returns a warning for the method, and for each header and variable, that `link` does not
    /// depend on.
    pub fn unsigned_flags(self, policy: &Policy, link: &Signed, now: u64) -> Vec<String> {
        let passes = |probe: Probe| {
            let status = policy.judge(&probe.request_for(link), now).status();
            matches!(status, Status::Valid | Status::Expired)
        };
        let mut warnings = Vec::new();
        // A link that lists its own methods works for those that its signer has chosen.
        if let Some(method) = self.method.filter(|_| link.client.method.is_none()) {
            let mut others = METHODS.into_iter().filter(|other| *other != method);
            if let Some(other) =
                others.find(|&method| passes(Probe { method: Some(method), ..self }))
            {
                warnings.push(format!(
                    "it does not sign --method, so the link also works for {other}; \
                     only the rule's methods can limit that"
                ));
            }
        }
        for name in unsigned_names(self.headers, |headers| passes(Probe { headers, ..self })) {
            warnings
                .push(format!("it does not sign --header {name}, so the link works without it"));
        }
        for name in unsigned_names(self.variables, |variables| passes(Probe { variables, ..self }))
        {
            warnings
                .push(format!("it does not sign --var {name}, so the link works with any value"));
        }
        warnings
    }
}

/// Returns the names in `pairs` for which a link `passes` both when the pair is left out and when
/// its value is changed. Leaving it out is not enough, because an absent header is signed as an
/// empty one.
fn unsigned_names(
    pairs: Pairs<'_>,
    passes: impl Fn(Pairs) -> bool,
) -> impl Iterator<Item = &String> {
    pairs.iter().map(|(name, _)| name).filter(move |name| {
        let mut changed = pairs.to_vec();
        changed.retain(|(other, _)| !other.eq_ignore_ascii_case(name));
        passes(&changed) && {
            changed.push((name.to_string(), "another value".into()));
            passes(&changed)
        }
    })
}
