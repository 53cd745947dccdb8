//! What the `detect` command needs to know about RFC 9246's tokens.

use super::{ALG, CONTAINER, DEFAULT_NAME, SIGN_FIELD};
use crate::algorithms::jwt;
use crate::algorithms::prelude::*;
use crate::algorithms::url_match::{REQUIRE_SCOPE, allow_missing_scope, values_in_target};
use crate::token::algorithm::hints::DetectedPolicy;
use crate::token::sources::TokenSource;

pub const HINTS: Hints = Hints {
    // No other name is tried for the token, or any JWT could be taken for this format.
    restricting_options: &[ALG.name, REQUIRE_SCOPE.name, SIGN_FIELD.name],
    token_format: jwt::hints::HINTS.token_format,
    complete_policy,
    ..Hints::DEFAULT
};

/// Sets `claims` and `requireScope` from the link's token.
fn complete_policy(policy: &mut dyn DetectedPolicy) {
    let request = policy.request();
    let in_target = values_in_target(request, DEFAULT_NAME).into_iter().flat_map(str::from_utf8);
    let mut tokens = in_target.chain(policy.link_values(TokenSource::Cookie, DEFAULT_NAME));
    let Some([_, payload]) = tokens.find_map(|token| jwt::hints::parse(request, token)) else {
        return;
    };
    jwt::hints::set_required_claims(policy, &payload);
    if !payload.contains_key(CONTAINER) {
        allow_missing_scope(policy);
    }
}
