//! The options `methods` and `maxTtl`, which limit a protection whatever its algorithm.

use crate::document::options::{Kind, MAX_SECONDS, OptionSpec};
use crate::document::section::Section;
use crate::token::claims::Claims;
use crate::token::refusal::VerifyResult;
use crate::token::view::View;
use crate::wire::reason::Reason;

pub const METHODS: OptionSpec = OptionSpec::new(
    "methods",
    Kind::List,
    "The methods that pass; GET includes HEAD. Default: any.",
);
pub const MAX_TTL: OptionSpec = OptionSpec::new(
    "maxTtl",
    Kind::Number(1, MAX_SECONDS),
    "A link that ends more seconds than this from now, or never, is refused. Default: none.",
);

/// The methods of HTTP and WebDAV, and PURGE. Any other name is probably a typo, and causes a
/// warning.
const KNOWN_METHODS: &str = "GET HEAD POST PUT DELETE OPTIONS PATCH TRACE CONNECT QUERY PURGE \
    MKCOL COPY MOVE PROPFIND PROPPATCH LOCK UNLOCK REPORT SEARCH";

/// The HTTP methods that a protection allows, in upper case. `None` allows every method.
pub struct Methods(Option<Box<[Box<str>]>>);

impl Methods {
    pub const ANY: Self = Self(None);

    /// Reads the option `methods`, or uses `default` if it is absent.
    pub fn read(section: &Section, default: Option<&[&str]>) -> Self {
        let configured = section.non_empty_list(&METHODS, |entry| {
            let method = entry.trim().to_ascii_uppercase();
            // nginx accepts no other bytes in a request's method.
            if method.is_empty()
                || !method.bytes().all(|b| b.is_ascii_uppercase() || b"-_".contains(&b))
            {
                return Err("each entry is one method, as in [GET, PUT]".into());
            }
            if !KNOWN_METHODS.split(' ').any(|known| known == method) {
                section.warn(&METHODS, "has a method that HTTP lacks; is it misspelt?");
            }
            Ok(method.into())
        });
        let default = || Some(default?.iter().map(|&method| method.into()).collect());
        Self(configured.map(Into::into).or_else(default))
    }

    /// Returns true if the methods are not restricted.
    pub fn allow_all(&self) -> bool {
        self.0.is_none()
    }

    /// Returns the methods that are listed, which are none if every method is allowed.
    #[cfg(feature = "tools")]
    pub fn listed(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flatten().map(|method| &**method)
    }

    /// Returns true if `method` is allowed. Listing GET also allows HEAD.
    pub fn allow(&self, method: &[u8]) -> bool {
        let matches =
            |listed: &str| listed.as_bytes() == method || listed == "GET" && method == b"HEAD";
        self.0.as_ref().is_none_or(|methods| methods.iter().any(|listed| matches(listed)))
    }

    /// Returns true if OPTIONS is allowed and GET is not, so that a browser may send a CORS
    /// preflight but may not fetch the content.
    pub fn allow_only_preflight(&self) -> bool {
        self.allow(b"OPTIONS") && !self.allow(b"GET")
    }
}

/// Refuses a link unless it expires within `max_ttl` seconds from now, or from its start time if
/// that is later.
pub fn check_ttl<'a>(claims: Claims<'a>, view: &View, max_ttl: Option<u64>) -> VerifyResult<'a> {
    match (max_ttl, claims.link.expires) {
        (None, _) => Ok(claims),
        (Some(_), None) => Err(claims.refuse(Reason::NoExpiry)),
        (Some(max_ttl), Some(expiry)) => {
            let start = view.now.max(claims.validity.first_second);
            claims.require(
                expiry.saturating_sub(start) <= max_ttl + view.leeway,
                Reason::LongerThanMaxTtl,
            )
        }
    }
}
