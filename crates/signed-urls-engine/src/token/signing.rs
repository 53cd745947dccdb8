//! The options for signing a link, and the result.

use std::fmt;
use std::net::IpAddr;

use crate::crypto::private_key::PrivateKey;
use crate::wire::normalize::{normalize_origin, normalize_target};
use crate::wire::reason::Reason;
use crate::wire::url::split_origin;

/// The options for signing a link: its expiry, its key, and any restrictions.
pub struct Signing {
    pub(crate) expires: u64,
    pub(crate) key: Option<String>,
    pub(crate) prefix: Option<String>,
    pub(crate) client_ip: Option<IpAddr>,
    pub(crate) private_key: Option<PrivateKey>,
    /// The HTTP method, if one was specified. The default is GET.
    pub(crate) method: Option<String>,
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) variables: Vec<(String, String)>,
    pub(crate) link_fields: LinkFields,
}

/// What a new link says beyond its path and expiry. These are not methods of [`Signing`], because
/// that type is part of the stable library.
#[derive(Clone, Default)]
pub struct LinkFields {
    /// Claims of a JWT. A name with dots is nested.
    pub claims: Vec<(String, serde_json::Value)>,
    /// The value of the field that the protection's `viewer` names.
    pub viewer: Option<String>,
    /// The Unix time from which the link is valid.
    pub not_before: Option<u64>,
    /// The codes of the only countries in which the link is valid.
    pub countries: Vec<String>,
}

impl LinkFields {
    /// Returns `signing` with these fields.
    pub fn add_to(self, signing: Signing) -> Signing {
        Signing { link_fields: self, ..signing }
    }
}

/// A client that a new link's own limits allow. The link is checked with these values wherever the
/// signer has given none.
#[derive(Clone, Debug, Default)]
pub(crate) struct ExampleClient {
    pub method: Option<String>,
    pub address: Option<IpAddr>,
    pub country: Option<String>,
    pub content_type: Option<String>,
    pub start: Option<u64>,
}

impl Signing {
    /// Creates the options for a link that expires at this Unix time.
    pub fn until(expires: u64) -> Self {
        Self {
            expires,
            key: None,
            prefix: None,
            client_ip: None,
            private_key: None,
            method: None,
            headers: Vec::new(),
            variables: Vec::new(),
            link_fields: LinkFields::default(),
        }
    }

    /// Changes the expiry, so that a long-running signer can reuse these options.
    pub fn set_expires(&mut self, expires: u64) {
        self.expires = expires;
    }

    /// Signs with the key that has this name, instead of the first key.
    #[must_use]
    pub fn with_key(self, name: &str) -> Self {
        Self { key: Some(name.into()), ..self }
    }

    /// Makes the link valid for every URL that starts with this URL or path, if the algorithm
    /// supports that.
    #[must_use]
    pub fn with_prefix(self, prefix: &str) -> Self {
        let (origin, path) = split_origin(prefix.as_bytes()).unwrap_or((b"", prefix.as_bytes()));
        let prefix = String::from_utf8_lossy(&normalize_origin(origin)).into_owned()
            + &normalize_target(path);
        Self { prefix: Some(prefix), ..self }
    }

    /// Binds the link to this client address, if the algorithm supports that.
    #[must_use]
    pub fn with_client_ip(self, address: IpAddr) -> Self {
        Self { client_ip: Some(address.to_canonical()), ..self }
    }

    /// Signs the link for this HTTP method, instead of GET.
    #[must_use]
    pub fn with_method(self, method: &str) -> Self {
        Self { method: Some(method.into()), ..self }
    }

    /// Adds a request header that the client will send with the link.
    #[must_use]
    pub fn with_header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Sets the value that an nginx variable will have when the link is verified.
    #[must_use]
    pub fn with_variable(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// Sets the private key, in PEM, for a policy that contains only public keys.
    pub fn with_private_key(self, pem: &[u8]) -> Result<Self, SignError> {
        Ok(Self { private_key: Some(PrivateKey::from_pem(pem).or_else(sign_error)?), ..self })
    }
}

/// A signed link.
#[derive(Clone, Debug)]
pub struct Signed {
    pub(crate) url: String,
    pub(crate) cookie: Option<String>,
    /// The variables that nginx.conf is expected to extract from the URL, with their values.
    pub(crate) variables: Vec<(String, String)>,
    pub(crate) warnings: Vec<String>,
    pub(crate) client: ExampleClient,
}

impl Signed {
    /// Returns the signed URL.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Returns the value of the `Cookie` header that must be sent with the URL, if the token is a
    /// cookie.
    pub fn cookie(&self) -> Option<&str> {
        self.cookie.as_deref()
    }

    pub(crate) fn for_client(self, client: ExampleClient) -> Self {
        Self { client, ..self }
    }
}

impl From<String> for Signed {
    fn from(url: String) -> Self {
        Self {
            url,
            cookie: None,
            variables: Vec::new(),
            warnings: Vec::new(),
            client: ExampleClient::default(),
        }
    }
}

/// The reason why a URL cannot be signed.
#[derive(Clone, Debug)]
pub struct SignError(pub(crate) String);

impl fmt::Display for SignError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for SignError {}

impl From<Reason> for SignError {
    fn from(reason: Reason) -> Self {
        Self(reason.text().into())
    }
}

pub(crate) type SignResult<T = Signed> = Result<T, SignError>;

/// Returns a signing error with this message.
pub(crate) fn sign_error<T>(reason: impl Into<String>) -> SignResult<T> {
    Err(SignError(reason.into()))
}
