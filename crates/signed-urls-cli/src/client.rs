//! Builds the request that a client would send, from a URL and command-line flags.

use std::ffi::OsStr;
use std::net::IpAddr;

use clap::Args;
use signed_urls_engine::tools::{UrlRequest, request_from_argument};

use crate::arguments::RequestFlags;

/// The flags for everything that a verdict may depend on, apart from the URL and the time.
#[derive(Args)]
pub struct ClientFlags {
    /// A Cookie header; may be repeated
    #[arg(long, value_name = "HEADER")]
    pub cookie: Vec<String>,
    /// The client's address
    #[arg(long, value_name = "IP")]
    pub client_ip: Option<IpAddr>,
    /// The client's ISO country code
    #[arg(long, value_name = "CC")]
    pub country: Option<String>,
    #[command(flatten)]
    pub request: RequestFlags,
}

impl ClientFlags {
    /// Returns the request for `url` that these flags describe.
    pub fn request_for(&self, url: &OsStr) -> Result<UrlRequest, &'static str> {
        let mut request = request_from_argument(url.as_encoded_bytes())
            .ok_or("a URL must start with http://, https:// or /")?
            .with_client_ip(self.client_ip)
            .with_country(self.country.as_deref().unwrap_or_default());
        if let Some(method) = &self.request.method {
            request = request.with_method(method);
        }
        for (name, value) in &self.request.header {
            request = request.with_header(name, value);
        }
        for (name, value) in &self.request.variables {
            request = request.with_variable(name, value);
        }
        for header in &self.cookie {
            let with_header_name =
                header.split_once(':').filter(|(name, _)| name.eq_ignore_ascii_case("cookie"));
            request =
                request.with_cookie(with_header_name.map_or(header.as_str(), |(_, value)| value));
        }
        Ok(request)
    }
}
