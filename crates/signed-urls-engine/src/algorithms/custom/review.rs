//! Reports what a client could change in a link, and what a session's grant could not carry.

use super::options::{SIGNATURE, TEMPLATE};
use super::{Piece, SignedInputs, Time, Token};
use crate::document::section::Section;
use crate::token::algorithm::SessionConflict;
use crate::token::template::Variable;

/// Reports an error or a warning for each part of a link that the template leaves unprotected.
pub(super) fn report_unprotected_parts(
    section: &Section,
    template: &[Piece],
    token: &Token,
    signs: &SignedInputs,
    requires_expiry: bool,
) {
    let has = |is_wanted: fn(&Variable) -> bool| {
        template.iter().filter_map(Piece::variable).any(is_wanted)
    };
    let warn = |cause: &str| section.warn(&TEMPLATE, cause);

    let times = [(Piece::Time, token.time()), (Piece::Ttl, token.ttl())];
    let unsigned: Vec<_> = (times.iter().filter(|(piece, _)| !template.contains(piece)))
        .filter_map(|&(_, variable)| variable)
        .filter(|variable| !(signs.query && matches!(variable, Variable::Arg(_))))
        .collect();
    // A variable from nginx.conf may be derived from the time or from the URL, so with one of those
    // this is only a warning.
    if !signs.opaque && unsigned.iter().any(|variable| !variable.is_opaque()) {
        section.report_error(
            &TEMPLATE,
            "does not sign the link's time, so a client could extend a link",
        );
    } else if !unsigned.is_empty() {
        warn(
            "does not hold the link's time by name; unless one of its variables includes it, \
             a client can extend a link",
        );
    }

    let can_move_digits = |number: Piece, variable: Option<&Variable>| {
        let is_only_in_query =
            !template.contains(&number) && matches!(variable, Some(Variable::Arg(_)));
        is_next_to_variable(template, &number)
            || is_only_in_query && has_variable_after_query(template)
    };
    if can_move_digits(Piece::Ttl, token.ttl())
        || !requires_expiry && can_move_digits(Piece::Time, token.time())
    {
        warn(
            "has a ttl or an optional time right beside another variable, so a client can move \
             digits between them; have the signer put a | there",
        );
    }
    if token.time == Time::Never && requires_expiry {
        let advice = match (has(|variable| variable.parameter().is_some()), section.has(&SIGNATURE))
        {
            (true, true) => "; if an $arg_ in it is the time, give that variable as expires",
            (true, false) => {
                "; if an $arg_ in it is the time, give that parameter's name as timeField"
            }
            (false, _) => "",
        };
        warn(&format!("has no $secure_link_expires, so links never expire{advice}"));
    }
    if !signs.opaque && !has(is_path) {
        warn("has no $uri, so one link opens every path");
    }
}

/// Returns what a link is bound to that a session's grant would not be.
pub(super) fn session_conflict(
    template: &[Piece],
    signs: &SignedInputs,
) -> Option<SessionConflict> {
    let mut variables = template.iter().filter_map(Piece::variable);
    let (message, is_error) = if signs.header {
        ("binds a link to a header or cookie, which a session's grant cannot carry", true)
    } else if signs.other_restriction {
        (
            "binds a link to a variable that a session's grant cannot hold, so a link starts no session unless that is empty",
            false,
        )
    } else if variables.any(|variable| matches!(variable, Variable::Server(_))) {
        ("holds a variable of nginx's, which a session's grant will not be bound to", false)
    } else {
        return None;
    };
    Some(SessionConflict { option: &TEMPLATE, message: message.into(), is_error })
}

fn is_path(variable: &Variable) -> bool {
    matches!(variable, Variable::Uri | Variable::Directory | Variable::Path | Variable::RequestUri)
}

/// Returns true if a variable next to `number` could exchange digits with it. A path that follows
/// it cannot, because it starts with `/`, and neither can a directory before it, which ends with
/// one.
fn is_next_to_variable(template: &[Piece], number: &Piece) -> bool {
    template.windows(2).any(|pair| match pair {
        [Piece::Variable(before), piece] => piece == number && *before != Variable::Directory,
        [piece, Piece::Variable(after)] => piece == number && !is_path(after),
        _ => false,
    })
}

/// Returns true if a variable could exchange digits with the last parameter of the signed query.
fn has_variable_after_query(template: &[Piece]) -> bool {
    template.windows(2).any(|pair| {
        matches!(pair, [query, Piece::Variable(next)] if query.ends_with_query() && !is_path(next))
    })
}
