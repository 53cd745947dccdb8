//! What the `detect` and `verify` commands need to know about Azure's shared access signatures.

use super::ACCOUNT;
use crate::algorithms::prelude::*;
use crate::token::algorithm::hints::{RefusedRequest, UnsentOption};
use crate::wire::bytes::split;
use crate::wire::origin::Origin;
use crate::wire::query::has;
use crate::wire::url::Url;

pub const HINTS: Hints = Hints {
    unsent_options: &[UnsentOption { name: ACCOUNT.name, candidates: account_candidates }],
    explain_refusal,
    ..Hints::DEFAULT
};

/// The account of Azurite, Azure's emulator.
const EMULATOR_ACCOUNT: &str = "devstoreaccount1";

/// Returns the likely names of a link's account. Azure's own hosts start with it, and a custom
/// domain or a container is often named alike. An account's name has no hyphens.
fn account_candidates(request: &dyn Request) -> Vec<String> {
    let url = Url::parse(request, request.target()).0;
    if !has(url.query, "sig") {
        return Vec::new();
    }
    let host = Origin::parse(request.base_url()).map(|origin| origin.lower_case_host(request));
    let labels = split(host.unwrap_or_default(), b'.').take(4);
    let words = labels.chain(split(url.served, b'/').nth(1)).map(String::from_utf8_lossy);
    // The host of a read-only replica is ACCOUNT-secondary.
    let names = words.map(|word| word.trim_end_matches("-secondary").replace('-', ""));
    names.chain([EMULATOR_ACCOUNT.into()]).collect()
}

fn explain_refusal(refused: &RefusedRequest, _: &Section) -> Option<String> {
    match refused.reason {
        Reason::OtherMethod if refused.is_from_algorithm => {
            Some("sp needs r for GET and HEAD, w for PUT and d for DELETE".into())
        }
        Reason::NotHttps => Some("behind a balancer, set signed_urls_base_url".into()),
        _ => refused.common_cause(),
    }
}
