//! The claim `cdniuc`, the URI container: the hash of one URL, or a regular expression.

use sha2::{Digest, Sha256};

use crate::algorithms::prelude::*;
use crate::algorithms::url_match::{Anchoring, NormalizedUrl, Regex};
use crate::token::scope::Coverage;
use crate::wire::query::path_with_query;
use crate::wire::url::directory;

const HASH: &str = "hash:sha-256;";
const REGEX: &str = "regex:";

const INVALID: Reason =
    malformed!("the token's cdniuc is neither regex: nor hash:sha-256; with a whole digest");
const OTHER_URL: Reason = refusal!(OutOfScope, "the token's cdniuc is for other URLs");

/// Checks that `container` covers the request's URL.
pub fn check(view: &View, container: &[u8]) -> CheckResult<Coverage> {
    let url = NormalizedUrl::of(view);
    let absolute = url.absolute(url.path)?;
    let whole = path_with_query(view.request, absolute, url.query);
    view.budget.charge_for_hashing(&[Text(whole)])?;
    if let Some(digest) = container.strip_prefix(HASH.as_bytes()) {
        let digest = Signature::from_base64(digest, Hash::Sha256).map_err(|_| INVALID)?;
        return (*digest.as_bytes() == *Sha256::digest(whole))
            .then_some(Coverage::Whole)
            .ok_or(OTHER_URL);
    }
    let pattern = container.strip_prefix(REGEX.as_bytes()).ok_or(INVALID)?;
    let regex = Regex::get(view, pattern, Anchoring::WholeUrl)?;
    if !regex.matches_url(view, absolute, url.query)? {
        return Err(OTHER_URL);
    }
    match url.resolved_path {
        _ if regex.is_literal() => Ok(Coverage::Whole),
        Some(path) if regex.matches_url(view, url.absolute(path)?, url.query)? => {
            Ok(Coverage::Partial)
        }
        Some(_) => Err(OTHER_URL),
        None => regex.matches_all_under(view, directory(absolute)).map(Coverage::whole_if),
    }
}

/// Returns the container for a new link: an expression for its prefix, or else its URL's hash.
#[cfg(feature = "tools")]
pub fn for_link(signing: &SigningRequest) -> SignResult<String> {
    use base64::Engine;
    use base64::engine::general_purpose::URL_SAFE_NO_PAD;

    signing.origin()?;
    let url =
        NormalizedUrl::new(signing.request, signing.path.as_bytes(), signing.query.as_bytes());
    let Some(prefix) = signing.prefix()? else {
        let whole = path_with_query(signing.request, url.absolute(url.path)?, url.query);
        return Ok(format!("{HASH}{}", URL_SAFE_NO_PAD.encode(Sha256::digest(whole))));
    };
    let mut container = String::from(REGEX);
    for &byte in url.absolute(prefix.as_bytes())? {
        // POSIX defines an escape for only these characters.
        if br".[\()*+?{|^$".contains(&byte) {
            container.push('\\');
        }
        container.push(byte.into());
    }
    Ok(container + ".*")
}
