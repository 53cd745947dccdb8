//! An implementation of [`Request`] for use outside a server, built from a URL.

use std::net::IpAddr;

use super::wrappers::inside_brackets;
use crate::document::loader::NamedVariable;
use crate::policy::Policy;
use crate::wire::arena::{Arena, HeapArena};
use crate::wire::bytes::split;
use crate::wire::headers;
use crate::wire::normalize::escape_like_browser;
use crate::wire::origin::Origin;
use crate::wire::query::name_and_value;
use crate::wire::request::Request;
use crate::wire::url::{Url, split_origin};

/// A [`Request`] made from a URL, for use outside a server.
#[derive(Default)]
pub struct UrlRequest {
    base_url: Vec<u8>,
    target: Vec<u8>,
    cookies: Vec<u8>,
    client_ip: Option<IpAddr>,
    country: Vec<u8>,
    method: Option<Vec<u8>>,
    headers: Vec<(Vec<u8>, Vec<u8>)>,
    variables: Vec<(String, Vec<u8>)>,
    /// True if a header or cookie that was not given is unknown, and not just empty.
    is_partial: bool,
    arena: HeapArena,
}

impl UrlRequest {
    /// Returns the request that a browser makes for `url`: spaces and non-ASCII are
    /// percent-encoded, and the fragment is dropped. A bare path is enough for algorithms that do
    /// not sign the host.
    pub fn new(url: impl AsRef<[u8]>) -> Self {
        let url = url.as_ref().split(|&b| b == b'#').next().unwrap_or_default();
        let (origin, rest) = split_origin(url).unwrap_or((b"", url));
        let slash = if rest.starts_with(b"/") { "" } else { "/" };
        Self::raw(origin.to_ascii_lowercase(), [slash, &escape_like_browser(rest)].concat())
    }

    /// Returns a request with exactly these bytes.
    pub fn raw(base_url: impl Into<Vec<u8>>, target: impl Into<Vec<u8>>) -> Self {
        Self { base_url: base_url.into(), target: target.into(), ..Self::default() }
    }

    /// Returns a copy of `other` with another URL. Only the variables in `named` are copied.
    pub(crate) fn copy_with_url(
        other: &dyn Request,
        named: &[NamedVariable],
        base_url: &[u8],
        target: &[u8],
    ) -> Self {
        let mut copy = Self::raw(base_url, target)
            .with_cookie(other.cookies())
            .with_client_ip(other.client_ip())
            .with_country(other.country())
            .with_method(other.method());
        other.for_each_header(&mut |name, value| copy.headers.push((name.into(), value.into())));
        for NamedVariable { name, .. } in named {
            copy.variables
                .extend(other.variable(name).map(|value| (name.to_string(), value.into())));
        }
        copy
    }

    /// Sets the method, which is GET otherwise.
    #[must_use]
    pub fn with_method(self, method: impl AsRef<[u8]>) -> Self {
        Self { method: Some(method.as_ref().into()), ..self }
    }

    /// Adds a header.
    #[must_use]
    pub fn with_header(mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        let (name, value) = (name.as_ref(), value.as_ref().trim_ascii());
        self.headers.push((name.into(), value.into()));
        if name.eq_ignore_ascii_case(b"cookie") { self.with_cookie(value) } else { self }
    }

    /// Sets an nginx variable. These variables follow from the request, and need not be set:
    /// `$http_NAME`, `$cookie_NAME`, `$request_method`, `$scheme` and `$document_uri`.
    #[must_use]
    pub fn with_variable(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.variables.push((name.to_ascii_lowercase(), value.as_ref().into()));
        self
    }

    /// Adds a `Cookie` header.
    #[must_use]
    pub fn with_cookie(mut self, header: impl AsRef<[u8]>) -> Self {
        self.cookies.extend(header.as_ref());
        self.cookies.push(b';');
        self
    }

    /// Sets the client's address.
    #[must_use]
    pub fn with_client_ip(self, client_ip: impl Into<Option<IpAddr>>) -> Self {
        Self { client_ip: client_ip.into(), ..self }
    }

    /// Sets the client's ISO country code.
    #[must_use]
    pub fn with_country(self, country: impl AsRef<[u8]>) -> Self {
        Self { country: country.as_ref().to_vec(), ..self }
    }

    /// Treats an absent header or cookie as unknown. This is for signing, where the user has
    /// probably forgotten to give it.
    pub(crate) fn with_unknown_headers(self) -> Self {
        Self { is_partial: true, ..self }
    }

    /// Returns the value that nginx would give the variable `name` for this request, if there is no
    /// `rewrite`.
    fn implied_variable(&self, name: &str) -> Option<&[u8]> {
        let origin = || Origin::parse(&self.base_url);
        let absent = (!self.is_partial).then_some(&b""[..]);
        match name.split_once('_').unwrap_or((name, "")) {
            ("http", header) => {
                let header = header.replace('_', "-");
                let sent = headers::find(self, &header).first().copied();
                let host = || Some(origin().filter(|_| header == "host")?.authority);
                let cookies = || self.cookies.strip_suffix(b";").filter(|_| header == "cookie");
                sent.or_else(host).or_else(cookies).or(absent)
            }
            ("cookie", cookie) => {
                let mut pairs =
                    split(&self.cookies, b';').map(<[u8]>::trim_ascii).map(name_and_value);
                let found = pairs.find(|(sent, _)| sent.eq_ignore_ascii_case(cookie.as_bytes()));
                found.map(|(_, value)| value).or(absent)
            }
            ("request", "method") => Some(self.method()),
            ("scheme", "") => Some(origin()?.scheme),
            ("document", "uri") => Some(Url::parse(self, &self.target).0.served),
            _ => None,
        }
    }
}

/// Tells the user which of the variables in `policy` have no value in `request`.
pub fn missing_variables_advice(policy: &Policy, request: &dyn Request) -> String {
    let from_server = policy.variables.iter().filter(|variable| variable.is_from_server);
    let missing = from_server.filter(|variable| request.variable(&variable.name).is_none());
    let flags: Vec<_> = missing.map(|variable| format!("--var {}=VALUE", variable.name)).collect();
    format!(
        "only nginx knows some of the policy's variables; give those of this rule: {}",
        flags.join(" ")
    )
}

/// Returns the request for a command-line argument, or `None` if it is not a URL. A link in
/// brackets or quotes is kept as it is, so that it is refused as malformed and the explanation can
/// say why.
pub fn request_from_argument(text: &[u8]) -> Option<UrlRequest> {
    let is_url = |text: &[u8]| {
        text.starts_with(b"/") || text.windows(3).take(8).any(|window| window == b"://")
    };
    let text = text.trim_ascii();
    match inside_brackets(&String::from_utf8_lossy(text)) {
        Some(link) if is_url(link.as_bytes()) => Some(UrlRequest::raw("", text)),
        _ => is_url(text).then(|| UrlRequest::new(text)),
    }
}

impl Request for UrlRequest {
    fn target(&self) -> &[u8] {
        &self.target
    }

    fn base_url(&self) -> &[u8] {
        &self.base_url
    }

    fn cookies(&self) -> &[u8] {
        &self.cookies
    }

    fn client_ip(&self) -> Option<IpAddr> {
        self.client_ip
    }

    fn country(&self) -> &[u8] {
        &self.country
    }

    fn method(&self) -> &[u8] {
        self.method.as_deref().unwrap_or(b"GET")
    }

    fn for_each_header<'a>(&'a self, visit: &mut dyn FnMut(&'a [u8], &'a [u8])) {
        self.headers.iter().for_each(|(name, value)| visit(name, value));
    }

    fn variable(&self, name: &str) -> Option<&[u8]> {
        let given = self.variables.iter().rfind(|(given, _)| given == name);
        given.map(|(_, value)| value.as_slice()).or_else(|| self.implied_variable(name))
    }

    fn scratch(&self, len: usize) -> &mut [u8] {
        self.arena.alloc_bytes(len)
    }
}
