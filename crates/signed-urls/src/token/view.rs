//! A request as one protection sees it. An algorithm can read it, and nothing more.

use std::net::IpAddr;

use super::keys::BAD_SIGNATURE;
use super::meter::Meter;
use super::params::Params;
use super::proof::Checked;
use crate::wire::cookies::{self, Values};
use crate::wire::encoding::percent_decode;
use crate::wire::headers;
use crate::wire::network::text_of;
use crate::wire::origin::Origin;
use crate::wire::query::Name;
use crate::wire::request::Request;
use crate::wire::status::{Outcome, malformed, refusal};
use crate::wire::url::Url;

pub struct View<'a> {
    /// Its method, its public URL and its memory. Tokens come from the methods below.
    pub request: &'a dyn Request,
    /// Without any path token.
    pub url: Url<'a>,
    /// The algorithm's own parameters in its query.
    pub params: Params<'a>,
    /// The path token, whichever protection of the rule it belongs to.
    pub path_token: Option<PathToken<'a>>,
    /// The rule's `path`, decoded.
    pub rule_path: &'a [u8],
    pub now: u64,
    pub leeway: u64,
    /// False for a path that the server has changed, which no token of the client's is for.
    pub has_tokens: bool,
    pub meter: Meter<'a>,
}

/// Path segments that hold a token.
#[derive(Clone, Copy)]
pub struct PathToken<'a> {
    /// The segments as sent, without the slashes around them.
    pub text: &'a [u8],
    /// Where they stood in [`Url::path`]: 0 for a leading token.
    pub at: usize,
}

/// The client's address, where a signed string holds it. The default is for one that does not.
#[derive(Clone, Copy, Default)]
pub struct Binding<'a> {
    pub address: Option<IpAddr>,
    pub text: &'a [u8],
}

impl<'a> View<'a> {
    /// The token's query parameters, percent-decoded, and empty where absent.
    pub fn decoded_params<const N: usize>(&self) -> Outcome<[&'a [u8]; N]> {
        self.params.decoded(self.request)
    }

    pub fn cookies<const N: usize>(&self, names: &[Name; N]) -> [Values<'a>; N] {
        cookies::find(if self.has_tokens { self.request.cookies() } else { b"" }, names)
    }

    /// The values of a header that holds a token.
    pub fn headers(&self, name: &str) -> Values<'a> {
        if self.has_tokens { headers::find(self.request, name) } else { Values::new() }
    }

    pub fn decode(&self, text: &'a [u8]) -> &'a [u8] {
        percent_decode(self.request, text)
    }

    pub fn origin(&self) -> Outcome<Origin<'a>> {
        Origin::parse(self.request.base_url())
            .ok_or(malformed!("the public URL is not scheme://host; see signed_urls_base_url"))
    }

    /// Passes if `check` finds the signature right over `origin` as it was sent, or else over
    /// another spelling of it.
    pub fn signed_at(
        &self,
        origin: &Origin<'a>,
        check: impl Fn(&'a [u8]) -> Checked<'a>,
    ) -> Checked<'a> {
        check(origin.text).or_else(|refusal| {
            if refusal.why == BAD_SIGNATURE {
                for text in origin.respellings(self.request) {
                    match self.meter.guessing(|| check(text)) {
                        Ok(proof) => return Ok(proof),
                        Err(other) if other.why != BAD_SIGNATURE => break,
                        Err(_) => {}
                    }
                }
            }
            Err(refusal)
        })
    }

    pub fn client_ip(&self) -> Option<IpAddr> {
        self.request.client_ip().map(|address| address.to_canonical())
    }

    /// The client's address, for a token that is bound to it.
    pub fn bound_ip(&self) -> Outcome<IpAddr> {
        self.client_ip().ok_or(refusal!(BadSignature, "the client has no IP address to check"))
    }

    /// What stands for the client in the signed string of a token that is `bound`, or is not.
    pub fn binding(&self, bound: bool) -> Outcome<Binding<'a>> {
        if !bound {
            return Ok(Binding::default());
        }
        let address = self.bound_ip()?;
        Ok(Binding { address: Some(address), text: text_of(self.request, address) })
    }
}
