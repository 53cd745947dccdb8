//! Makes links that a policy accepts.

use std::cell::Cell;
use std::fmt;
use std::net::IpAddr;

use crate::crypto::public_key::PrivateKey;
use crate::policy::verdict::{Refusal, Status};
use crate::policy::{Policy, Protection, Rule};
use crate::token::keys::{Key, Keys};
use crate::wire::origin::Origin;
use crate::wire::request::{Request, UrlRequest};
use crate::wire::time::{LATEST, digits};
use crate::wire::url::{Url, escape_for_wire, split_origin, stable_spelling};

/// The first time that has ten digits, in 2001.
const EARLIEST: u64 = 1_000_000_000;

/// What a link is to say.
pub struct Signing {
    expires: u64,
    key: Option<String>,
    prefix: Option<String>,
    client_ip: Option<IpAddr>,
    private_key: Option<PrivateKey>,
    method: String,
    headers: Vec<(String, String)>,
}

impl Signing {
    /// A link that expires at this Unix time.
    pub fn until(expires: u64) -> Self {
        Self {
            expires,
            key: None,
            prefix: None,
            client_ip: None,
            private_key: None,
            method: "GET".into(),
            headers: Vec::new(),
        }
    }

    /// Moves the expiry, for a signer that runs for long.
    pub fn set_expires(&mut self, expires: u64) {
        self.expires = expires;
    }

    /// Signs with the key of this name, not with the first.
    #[must_use]
    pub fn with_key(self, name: &str) -> Self {
        Self { key: Some(name.into()), ..self }
    }

    /// Covers all that starts with this URL or path, where the algorithm can.
    #[must_use]
    pub fn with_prefix(self, prefix: &str) -> Self {
        let (origin, path) = split_origin(prefix.as_bytes()).unwrap_or((b"", prefix.as_bytes()));
        let prefix =
            String::from_utf8_lossy(&stable_origin(origin)).into_owned() + &stable_spelling(path);
        Self { prefix: Some(prefix), ..self }
    }

    /// Binds the link to this address, where the algorithm can.
    #[must_use]
    pub fn with_client_ip(self, address: IpAddr) -> Self {
        Self { client_ip: Some(address.to_canonical()), ..self }
    }

    /// Makes the link for this method, not for GET.
    #[must_use]
    pub fn with_method(self, method: &str) -> Self {
        Self { method: method.into(), ..self }
    }

    /// Adds a header that the link will be sent with.
    #[must_use]
    pub fn with_header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// `request`, with all that the link's own request will have.
    fn complete(&self, request: UrlRequest) -> UrlRequest {
        let request = request.with_method(&self.method).with_client_ip(self.client_ip);
        self.headers.iter().fold(request, |request, (name, value)| request.with_header(name, value))
    }

    /// Gives the PEM private key, for an algorithm whose policy holds only public ones.
    pub fn with_private_key(self, pem: &[u8]) -> Result<Self, SignError> {
        Ok(Self { private_key: Some(PrivateKey::from_pem(pem)?), ..self })
    }
}

/// A signed link.
#[derive(Clone, Debug)]
pub struct Signed {
    pub(crate) url: String,
    pub(crate) cookie: Option<String>,
}

impl Signed {
    /// The URL to hand out.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The `Cookie` header that must go with it, for an algorithm whose token is a cookie.
    pub fn cookie(&self) -> Option<&str> {
        self.cookie.as_deref()
    }
}

impl From<String> for Signed {
    fn from(url: String) -> Self {
        Self { url, cookie: None }
    }
}

/// Why a URL cannot be signed.
#[derive(Clone, Debug)]
pub struct SignError(pub(crate) String);

impl fmt::Display for SignError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for SignError {}

impl From<Refusal> for SignError {
    fn from(refusal: Refusal) -> Self {
        Self(refusal.reason.into())
    }
}

pub(crate) type SignResult<T = Signed> = Result<T, SignError>;

pub(crate) fn cannot<T>(why: impl Into<String>) -> SignResult<T> {
    Err(SignError(why.into()))
}

impl Policy {
    /// Signs `url`, absolute or a path, under the rule that it falls under. It is first spelt so
    /// that browsers and other clients send it unchanged.
    pub fn sign(
        &self,
        url: impl AsRef<[u8]>,
        signing: &Signing,
        now: u64,
    ) -> Result<Signed, SignError> {
        let typed = url.as_ref();
        if !(EARLIEST..=LATEST).contains(&signing.expires) {
            return cannot("the expiry must be Unix seconds of ten digits");
        }
        if !typed.starts_with(b"/") && split_origin(typed).is_none() {
            return cannot("a URL must start with http://, https:// or /");
        }
        let sent = UrlRequest::new(typed);
        let request =
            UrlRequest::raw(stable_origin(sent.base_url()), stable_spelling(sent.target()));
        let request = signing.complete(request);
        let route = self.route_as_is(&request, Url::parse(&request, request.target()));
        if let Some(fault) = route.fault {
            return cannot(fault.reason);
        }
        let text = |bytes| std::str::from_utf8(bytes).or_else(|_| cannot("the host is not ASCII"));
        let order = Order {
            request: &request,
            origin: text(request.base_url())?,
            path: text(route.url.path)?,
            query: text(route.url.query)?,
            served: route.url.served,
            expires: signing.expires,
            now,
            signing,
            used_prefix: Cell::new(false),
            used_client_ip: Cell::new(false),
        };
        let mut signed = order.fill(route.rule)?;

        let check = signing.complete(UrlRequest::new(&signed.url));
        let check = check.with_cookie(signed.cookie().unwrap_or_default());
        let verdict = self.judge(&check, now);
        if !matches!(verdict.status(), Status::Valid | Status::Expired) {
            return cannot(format!(
                "the link would be refused as {}: {}",
                verdict.status(),
                verdict.reason()
            ));
        }
        if let Some((_, fragment)) = crate::wire::bytes::split_once(typed, b'#') {
            signed.url = format!("{}#{}", signed.url, escape_for_wire(fragment));
        }
        Ok(signed)
    }
}

/// `typed` as clients send it: in lower case, with no zeros before its port, and no default port.
fn stable_origin(typed: &[u8]) -> Vec<u8> {
    let typed = typed.to_ascii_lowercase();
    let Some(origin) = Origin::parse(&typed) else { return typed };
    let port = origin.authority.get(origin.host().len() + 1..).unwrap_or_default();
    let authority = match digits(port) {
        Some(port) => [origin.host(), format!(":{port}").as_bytes()].concat(),
        None if port.is_empty() => origin.host().to_vec(),
        None => return typed,
    };
    [origin.scheme, b"://", origin.shortest(&authority)].concat()
}

/// One URL to sign, as an algorithm sees it. The texts are encoded for the wire.
pub(crate) struct Order<'a> {
    pub request: &'a dyn Request,
    origin: &'a str,
    pub path: &'a str,
    pub query: &'a str,
    pub served: &'a [u8],
    pub expires: u64,
    pub now: u64,
    signing: &'a Signing,
    // A wish that the algorithm never looked at would be dropped silently.
    used_prefix: Cell<bool>,
    used_client_ip: Cell<bool>,
}

impl<'a> Order<'a> {
    /// The link with `token` added to its query.
    pub fn with_params(&self, token: impl fmt::Display) -> Signed {
        format!("{}{}{token}", self.origin, self.open_target()).into()
    }

    /// The link with `token` in front of its path.
    pub fn with_segments(&self, token: impl fmt::Display) -> Signed {
        format!("{}/{token}{}", self.origin, self.target()).into()
    }

    /// The link as it is, and a cookie.
    pub fn with_cookie(&self, cookie: String) -> Signed {
        Signed { url: format!("{}{}", self.origin, self.target()), cookie: Some(cookie) }
    }

    /// Path and query.
    pub fn target(&self) -> String {
        format!("{}{}{}", self.path, if self.query.is_empty() { "" } else { "?" }, self.query)
    }

    /// The path, and the query if the policy `signs_query`.
    pub fn signed_target(&self, signs_query: bool) -> String {
        if signs_query { self.target() } else { self.path.into() }
    }

    /// Path and query, ready for one more parameter.
    pub fn open_target(&self) -> String {
        format!("{}?{}{}", self.path, self.query, if self.query.is_empty() { "" } else { "&" })
    }

    /// `scheme://host`, for an algorithm that signs it.
    pub fn origin(&self) -> SignResult<&'a str> {
        match self.origin {
            "" => cannot("this algorithm signs the host, so the URL must have one"),
            origin => Ok(origin),
        }
    }

    pub fn key<'k, M>(&self, keys: &'k Keys<M>) -> SignResult<&'k Key<M>> {
        let name = self.signing.key.as_deref();
        keys.pick(name).ok_or_else(|| {
            SignError(format!("it has no key named \"{}\"", name.unwrap_or_default()))
        })
    }

    pub fn key_is_chosen(&self) -> bool {
        self.signing.key.is_some()
    }

    pub fn private_key(&self) -> SignResult<&'a PrivateKey> {
        let missing = || SignError("the policy holds only public keys; give --private-key".into());
        self.signing.private_key.as_ref().ok_or_else(missing)
    }

    /// The path of the prefix that was asked for.
    pub fn prefix(&self) -> SignResult<Option<&'a str>> {
        self.used_prefix.set(true);
        let Some(prefix) = self.signing.prefix.as_deref() else { return Ok(None) };
        let origin_len = split_origin(prefix.as_bytes()).map_or(0, |(origin, _)| origin.len());
        let (origin, path) = prefix.split_at(origin_len);
        if (origin.is_empty() || origin.eq_ignore_ascii_case(self.origin))
            && self.path.starts_with(path)
        {
            Ok(Some(if path.is_empty() { "/" } else { path }))
        } else {
            cannot("the URL does not start with the prefix")
        }
    }

    /// The address that was asked for, where binding is the signer's choice.
    pub fn client_ip(&self) -> Option<IpAddr> {
        self.used_client_ip.set(true);
        self.signing.client_ip
    }

    /// The address, where the policy says whether links are `bound`.
    pub fn bound_ip(&self, bound: bool) -> SignResult<Option<IpAddr>> {
        match bound.then(|| self.client_ip()) {
            Some(None) => cannot("the policy binds links to an address; give --client-ip"),
            address => Ok(address.flatten()),
        }
    }

    /// [`Order::bound_ip`] as text, or nothing.
    pub fn bound_ip_text(&self, bound: bool) -> SignResult<String> {
        Ok(self.bound_ip(bound)?.map(|address| address.to_string()).unwrap_or_default())
    }

    /// Signs with the first protection of `rule` that can.
    fn fill(&self, rule: &Rule) -> SignResult {
        let mut first_error = None;
        for protection in rule.chain().filter(|protection| !protection.spec.keys.is_empty()) {
            match self.fill_with(protection) {
                Ok(signed) => return Ok(signed),
                Err(error) => first_error.get_or_insert(format!(
                    "rule {} ({}): {error}",
                    rule.label, protection.spec.name
                )),
            };
        }
        cannot(first_error.unwrap_or_else(|| {
            let names: Vec<_> = rule.chain().map(|protection| protection.spec.name).collect();
            format!(
                "it falls under no signing rule: rule {} is {}",
                rule.label,
                names.join(", then ")
            )
        }))
    }

    fn fill_with(&self, protection: &Protection) -> SignResult {
        if !protection.methods.allow(self.request.method()) {
            return cannot(format!("its methods leave out {}; give --method", self.signing.method));
        }
        self.used_prefix.set(false);
        self.used_client_ip.set(false);
        let signed = protection.algorithm.sign(self)?;
        if self.signing.prefix.is_some() && !self.used_prefix.get() {
            cannot("its links are for one file and cannot cover a prefix; see session")
        } else if self.signing.client_ip.is_some() && !self.used_client_ip.get() {
            cannot("its links are not bound to an address")
        } else {
            Ok(signed)
        }
    }
}
