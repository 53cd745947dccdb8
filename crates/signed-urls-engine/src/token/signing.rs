//! What a signer asks for, and what it gets.

use std::fmt;
use std::net::IpAddr;

use crate::crypto::private_key::PrivateKey;
use crate::wire::normalize::{normalize_origin, normalize_target};
use crate::wire::reason::Reason;
use crate::wire::url::split_origin;

/// The latest expiry in the formats that take more than ten digits. It is past the year 9999, and
/// below any time since 2001 in milliseconds.
pub(crate) const MAX_EXPIRY: u64 = 999_999_999_999;

/// What a link is to say.
pub struct Signing {
    pub(crate) expires: u64,
    pub(crate) key: Option<String>,
    pub(crate) prefix: Option<String>,
    pub(crate) client_ip: Option<IpAddr>,
    pub(crate) private_key: Option<PrivateKey>,
    /// None for GET, when no method was asked for.
    pub(crate) method: Option<String>,
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) variables: Vec<(String, String)>,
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
            method: None,
            headers: Vec::new(),
            variables: Vec::new(),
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
        let prefix = String::from_utf8_lossy(&normalize_origin(origin)).into_owned()
            + &normalize_target(path);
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
        Self { method: Some(method.into()), ..self }
    }

    /// Adds a header that the link will be sent with.
    #[must_use]
    pub fn with_header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Gives the value that one of nginx's variables will have.
    #[must_use]
    pub fn with_variable(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// Gives the PEM private key, for an algorithm whose policy holds only public ones.
    pub fn with_private_key(self, pem: &[u8]) -> Result<Self, SignError> {
        Ok(Self { private_key: Some(PrivateKey::from_pem(pem).or_else(cannot)?), ..self })
    }
}

/// A signed link.
#[derive(Clone, Debug)]
pub struct Signed {
    pub(crate) url: String,
    pub(crate) cookie: Option<String>,
    /// What nginx.conf will take out of the URL.
    pub(crate) variables: Vec<(String, String)>,
    pub(crate) warnings: Vec<String>,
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
        Self { url, cookie: None, variables: Vec::new(), warnings: Vec::new() }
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

impl From<Reason> for SignError {
    fn from(reason: Reason) -> Self {
        Self(reason.text().into())
    }
}

pub(crate) type SignResult<T = Signed> = Result<T, SignError>;

pub(crate) fn cannot<T>(reason: impl Into<String>) -> SignResult<T> {
    Err(SignError(reason.into()))
}
