//! What the `detect` and `verify` commands need to know about Common Access Tokens.

use super::claims::{ClaimSet, NO_SCOPE};
use super::cose::Message;
use super::{CLAIMS, COOKIES, HEADERS, PARAMS, SIGN_FIELD};
use crate::algorithms::prelude::*;
use crate::algorithms::url_match::{REQUIRE_SCOPE, allow_missing_scope, values_in_target};
use crate::token::algorithm::hints::{DetectedPolicy, TokenFormat};
use crate::token::sources::TokenSource;

pub const HINTS: Hints = Hints {
    restricting_options: &[REQUIRE_SCOPE.name],
    token_format: Some(TokenFormat {
        description: "a Common Access Token",
        matches: |request, text| Message::parse(request, text.trim_matches('"').as_bytes()).is_ok(),
        is_truncated,
    }),
    complete_policy,
    ..Hints::DEFAULT
};

/// Returns true if `token` is the start of a message, which more bytes would complete.
fn is_truncated(request: &dyn Request, token: &[u8]) -> bool {
    let whole_groups = token.get(..token.len() / 4 * 4).unwrap_or_default();
    let bytes = crate::wire::base64::decode(request, whole_groups).unwrap_or_default();
    let is_cut =
        |bytes| minicbor::Decoder::new(bytes).skip().is_err_and(|error| error.is_end_of_input());
    // A message starts with the tag 61, 17 or 18, or with an array of four items.
    matches!(bytes, [0xD8, 61, ..] | [0xD1 | 0xD2 | 0x84, ..])
        && crate::wire::base64::decode(request, token).is_none_or(is_cut)
        && is_cut(bytes)
}

/// Sets `claims` and `requireScope` from the link's token.
fn complete_policy(policy: &mut dyn DetectedPolicy) {
    let required = issuer_and_audience(policy).unwrap_or_default();
    if !required.is_empty() {
        let entries: Vec<_> = required.iter().map(|(name, text)| (*name, text.as_str())).collect();
        policy.set_mapping(&CLAIMS, &entries);
        policy.comment(
            Some(&CLAIMS),
            "From this token. Remove any that your other tokens do not share.",
        );
    }
    if policy.trial(None).is_some_and(|trial| trial.reason == Some(NO_SCOPE)) {
        allow_missing_scope(policy);
    }
}

fn issuer_and_audience(policy: &dyn DetectedPolicy) -> Option<Vec<(&'static str, String)>> {
    let request = policy.request();
    let names_or = |defaults| policy.get(&SIGN_FIELD).map_or(defaults, |name| [name; 2]);
    let values = |source, defaults| {
        let values =
            names_or(defaults).into_iter().flat_map(move |name| policy.link_values(source, name));
        values.map(|text| text.trim_matches('"').as_bytes())
    };
    let message = values(TokenSource::Header, HEADERS)
        .chain(names_or(PARAMS).into_iter().flat_map(|name| values_in_target(request, name)))
        .chain(values(TokenSource::Cookie, COOKIES))
        .find_map(|token| Message::parse(request, token).ok())?;
    let set = ClaimSet::parse(message.payload).ok()?;
    let requirement = |name| {
        let mut first = None;
        set.for_each_text(name, |text| first = first.or(Some(text))).ok()?;
        // A `$` would be read as the start of a variable.
        let text = first.filter(|text| {
            !text.is_empty() && !text.contains('$') && !policy.reveals_secret(text)
        })?;
        Some((name, text.into()))
    };
    Some(["iss", "aud"].into_iter().filter_map(requirement).collect())
}
