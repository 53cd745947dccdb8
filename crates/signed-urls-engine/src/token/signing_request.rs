//! One URL to sign, as an algorithm sees it.

use std::cell::Cell;
use std::fmt;
use std::net::IpAddr;

use super::keys::{Key, Keys};
use super::signing::{SignError, SignResult, Signed, Signing, cannot};
use crate::crypto::private_key::PrivateKey;
use crate::wire::query::{join, path_with_query};
use crate::wire::request::Request;
use crate::wire::url::{Url, split_origin};

/// The texts are encoded for the wire.
#[derive(Clone)]
pub struct SigningRequest<'a> {
    pub request: &'a dyn Request,
    origin: &'a str,
    pub path: &'a str,
    pub query: &'a str,
    /// The `path` of the rule that the URL falls under, decoded and without a final `/`.
    pub rule_directory: &'a [u8],
    pub expires: u64,
    pub now: u64,
    signing: &'a Signing,
    private_key: Option<&'a PrivateKey>,
    // A wish that the algorithm never looked at would be dropped silently.
    used_prefix: Cell<bool>,
    used_client_ip: Cell<bool>,
}

impl<'a> SigningRequest<'a> {
    /// `url` is `request`'s.
    pub fn new(
        request: &'a dyn Request,
        url: &Url<'a>,
        rule_directory: &'a [u8],
        signing: &'a Signing,
        now: u64,
    ) -> SignResult<Self> {
        let text = |bytes| std::str::from_utf8(bytes).or_else(|_| cannot("the host is not ASCII"));
        Ok(Self {
            request,
            origin: text(request.base_url())?,
            path: text(url.path)?,
            query: text(url.query)?,
            rule_directory,
            expires: signing.expires,
            now,
            signing,
            private_key: signing.private_key.as_ref(),
            used_prefix: Cell::new(false),
            used_client_ip: Cell::new(false),
        })
    }

    /// The link that `sign` makes, if that heeds all that was asked for.
    pub fn fill(&self, sign: impl FnOnce(&Self) -> SignResult) -> SignResult {
        self.used_prefix.set(false);
        self.used_client_ip.set(false);
        let signed = sign(self)?;
        if self.signing.prefix.is_some() && !self.used_prefix.get() {
            cannot("its links are for one file and cannot cover a prefix; see session")
        } else if self.signing.client_ip.is_some() && !self.used_client_ip.get() {
            cannot("its links are not bound to an address")
        } else {
            Ok(signed)
        }
    }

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
        Signed { cookie: Some(cookie), ..self.url_with(self.path, "").into() }
    }

    /// The link at `path`, with any `params` added to its query.
    pub fn url_with(&self, path: &str, params: &str) -> String {
        let query = join(self.request, self.query.as_bytes(), params.as_bytes());
        let target = path_with_query(self.request, path.as_bytes(), query);
        format!("{}{}", self.origin, String::from_utf8_lossy(target))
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
        self.private_key.ok_or_else(missing)
    }

    /// The same order without its private key, if it has one.
    pub fn without_private_key(&self) -> Option<Self> {
        self.private_key.map(|_| Self { private_key: None, ..self.clone() })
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

    /// [`SigningRequest::bound_ip`] as text, or nothing.
    pub fn bound_ip_text(&self, bound: bool) -> SignResult<String> {
        Ok(self.bound_ip(bound)?.map(|address| address.to_string()).unwrap_or_default())
    }
}
