//! The input to an algorithm's `sign`, with helpers that assemble the signed link.

use std::cell::Cell;
use std::fmt;
use std::net::IpAddr;

use super::keys::{Key, Keys};
use super::signing::{SignError, SignResult, Signed, Signing, sign_error};
use super::tenant::Tenant;
use crate::crypto::private_key::PrivateKey;
use crate::wire::bytes::concat;
use crate::wire::encoding::query_value;
use crate::wire::query::{has, join, path_with_query};
use crate::wire::request::Request;
use crate::wire::url::{Url, split_origin};

/// A URL to sign, and the signer's options. The origin, path and query are encoded as a client will
/// send them.
#[derive(Clone)]
pub struct SigningRequest<'a> {
    pub request: &'a dyn Request,
    origin: &'a str,
    pub path: &'a str,
    pub query: &'a str,
    /// The `path` of the rule that matches the URL, decoded and without a final `/`.
    pub rule_directory: &'a [u8],
    pub tenant: Tenant<'a>,
    pub expires: u64,
    pub now: u64,
    signing: &'a Signing,
    private_key: Option<&'a PrivateKey>,
    // These flags record whether the algorithm has read the option. An option that it does not
    // support must cause an error, and not be ignored.
    used_prefix: Cell<bool>,
    used_client_ip: Cell<bool>,
    used_claims: Cell<bool>,
    used_not_before: Cell<bool>,
    used_countries: Cell<bool>,
}

impl<'a> SigningRequest<'a> {
    /// Creates the signing request for `url`, which must be the parsed target of `request`.
    pub fn new(
        request: &'a dyn Request,
        url: &Url<'a>,
        rule_directory: &'a [u8],
        tenant: Tenant<'a>,
        signing: &'a Signing,
        now: u64,
    ) -> SignResult<Self> {
        let text =
            |bytes| std::str::from_utf8(bytes).or_else(|_| sign_error("the host is not ASCII"));
        Ok(Self {
            request,
            origin: text(request.base_url())?,
            path: text(url.path)?,
            query: text(url.query)?,
            rule_directory,
            tenant,
            expires: signing.expires,
            now,
            signing,
            private_key: signing.private_key.as_ref(),
            used_prefix: Cell::new(false),
            used_client_ip: Cell::new(false),
            used_claims: Cell::new(false),
            used_not_before: Cell::new(false),
            used_countries: Cell::new(false),
        })
    }

    /// Calls `sign` and returns its link. Fails if `sign` has ignored a requested restriction or claim.
    pub fn sign_with(&self, sign: impl FnOnce(&Self) -> SignResult) -> SignResult {
        for flag in [
            &self.used_prefix,
            &self.used_client_ip,
            &self.used_claims,
            &self.used_not_before,
            &self.used_countries,
        ] {
            flag.set(false);
        }
        let (signed, fields) = (sign(self)?, &self.signing.link_fields);
        if self.signing.prefix.is_some() && !self.used_prefix.get() {
            sign_error("its links are for one file and cannot cover a prefix; see session")
        } else if self.signing.client_ip.is_some() && !self.used_client_ip.get() {
            sign_error("its links are not bound to an address")
        } else if !fields.claims.is_empty() && !self.used_claims.get() {
            sign_error("its links have no claims; --claim is for jwt")
        } else if fields.not_before.is_some() && !self.used_not_before.get() {
            sign_error(
                "its links have no start time; --not-before is for akamai, azure, cat, cloudfront, gcs, jwt, s3 and uri-signing",
            )
        } else if !fields.countries.is_empty() && !self.used_countries.get() {
            sign_error(
                "its links name no countries; --country is for formats such as bunny and jwt",
            )
        } else {
            Ok(signed)
        }
    }

    /// Returns the link with `token` appended to its query.
    pub fn with_params(&self, token: impl fmt::Display) -> Signed {
        format!("{}{}{token}", self.origin, self.target_with_separator()).into()
    }

    /// Returns the link with `token` inserted before its path.
    pub fn with_segments(&self, token: impl fmt::Display) -> Signed {
        format!("{}/{token}{}", self.origin, self.target()).into()
    }

    /// Returns the unchanged URL, together with a cookie.
    pub fn with_cookie(&self, cookie: String) -> Signed {
        Signed { cookie: Some(cookie), ..self.url_with(self.path, "").into() }
    }

    /// Returns the URL with its path replaced by `path`, and with any `params` appended to its
    /// query.
    pub fn url_with(&self, path: &str, params: &str) -> String {
        let query = join(self.request, self.query.as_bytes(), params.as_bytes());
        let target = path_with_query(self.request, path.as_bytes(), query);
        format!("{}{}", self.origin, String::from_utf8_lossy(target))
    }

    /// Returns the path and the query.
    pub fn target(&self) -> String {
        format!("{}{}{}", self.path, if self.query.is_empty() { "" } else { "?" }, self.query)
    }

    /// Returns the path, followed by the query if `signs_query` is true.
    pub fn signed_target(&self, signs_query: bool) -> String {
        if signs_query { self.target() } else { self.path.into() }
    }

    /// Returns the path and the query, ending in `?` or `&` so that a parameter can be appended.
    pub fn target_with_separator(&self) -> String {
        format!("{}?{}{}", self.path, self.query, if self.query.is_empty() { "" } else { "&" })
    }

    /// Returns `scheme://host`, for an algorithm that signs it. Fails if the URL has no host.
    pub fn origin(&self) -> SignResult<&'a str> {
        match self.origin {
            "" => sign_error("this algorithm signs the host, so the URL must have one"),
            origin => Ok(origin),
        }
    }

    /// Returns the key that the signer has named, or else the first of `keys`.
    pub fn key<'k, M: 'static>(&'k self, keys: &'k Keys<M>) -> SignResult<&'k Key<M>> {
        let name = self.signing.key.as_deref();
        keys.named_or_first(self.tenant, name).ok_or_else(|| {
            SignError(format!("it has no key named \"{}\"", name.unwrap_or_default()))
        })
    }

    /// Returns true if the signer has named a key.
    pub fn has_key_name(&self) -> bool {
        self.signing.key.is_some()
    }

    /// Returns the signer's private key, or an error that asks for one.
    pub fn private_key(&self) -> SignResult<&'a PrivateKey> {
        let missing = || SignError("the policy holds only public keys; give --private-key".into());
        self.private_key.ok_or_else(missing)
    }

    /// Returns a copy of this request without its private key, or `None` if it has no private key.
    pub fn without_private_key(&self) -> Option<Self> {
        self.private_key.map(|_| Self { private_key: None, ..self.clone() })
    }

    /// Returns the path of the requested prefix, if there is one. Fails if the URL does not start
    /// with that prefix.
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
            sign_error("the URL does not start with the prefix")
        }
    }

    /// Returns the method, if the signer has named one.
    pub fn given_method(&self) -> Option<&'a str> {
        self.signing.method.as_deref()
    }

    /// Returns the requested claims.
    pub fn claims(&self) -> &'a [(String, serde_json::Value)] {
        self.used_claims.set(true);
        &self.signing.link_fields.claims
    }

    /// Returns the requested viewer. The caller of `sign` checks that the finished link names it.
    pub fn viewer(&self) -> Option<&'a str> {
        self.signing.link_fields.viewer.as_deref()
    }

    /// Returns the requested start time.
    pub fn not_before(&self) -> Option<u64> {
        self.used_not_before.set(true);
        self.signing.link_fields.not_before
    }

    /// Returns the requested country codes, if there are any.
    pub fn countries(&self) -> Option<&'a [String]> {
        self.used_countries.set(true);
        Some(self.signing.link_fields.countries.as_slice()).filter(|codes| !codes.is_empty())
    }

    /// Returns a copy of this request with the parameter `name` appended to its query.
    pub fn with_query_param(&self, name: &str, value: &str) -> SignResult<Self> {
        Ok(Self { query: self.query_with(name, value)?, ..self.clone() })
    }

    /// Returns the query with the parameter `name` appended.
    pub fn query_with(&self, name: &str, value: &str) -> SignResult<&'a str> {
        if has(self.query.as_bytes(), name) {
            return sign_error(format!("the URL has the parameter {name} already"));
        }
        let pair = concat(self.request, &[format!("{name}={}", query_value(value)).as_bytes()]);
        let query = str::from_utf8(join(self.request, self.query.as_bytes(), pair));
        query.or_else(|_| sign_error("the query is not UTF-8"))
    }

    /// Returns the requested client address, for a format in which the signer chooses whether to
    /// bind each link.
    pub fn client_ip(&self) -> Option<IpAddr> {
        self.used_client_ip.set(true);
        self.signing.client_ip
    }

    /// Returns the requested client address, for a format in which the policy decides whether links
    /// are `bound`. Fails if they are and no address was given.
    pub fn bound_ip(&self, bound: bool) -> SignResult<Option<IpAddr>> {
        match bound.then(|| self.client_ip()) {
            Some(None) => sign_error("the policy binds links to an address; give --client-ip"),
            address => Ok(address.flatten()),
        }
    }

    /// Returns [`SigningRequest::bound_ip`] as text, which is empty if links are not bound.
    pub fn bound_ip_text(&self, bound: bool) -> SignResult<String> {
        Ok(self.bound_ip(bound)?.map(|address| address.to_string()).unwrap_or_default())
    }
}
