//! Says what a link looks like and what was tried, when no policy fits it.

use super::link::{Field, Time};
use super::unsupported::{self, UnsupportedToken};
use super::vendors::takes_key;
use super::{Attempts, Search};
use crate::algorithms::ALGORITHMS;
use crate::token::algorithm::Spec;
use crate::token::public_keys::PUBLIC_KEY_FILE;
use crate::token::secrets::SECRET;
use crate::wire::reason::Reason;
use crate::wire::status::Status;

const MAX_FIELDS: usize = 12;

/// Writes the report. It shows no value from the link, because that could be a working credential.
pub(super) fn report(search: &Search, attempts: &Attempts) -> String {
    let link = search.link;
    let is_well_formed = |status| status == Status::BadSignature;
    // A link of a supported format may carry a framework's value as one of its own parameters.
    let is_supported = ALGORITHMS.iter().any(|spec| link.has_token_of(spec))
        || attempts.near_misses.iter().any(|(_, trial)| is_well_formed(trial.status));
    let secret = search.key.secret.as_ref().map(|secret| &***secret);
    let unsupported = unsupported::find(link, secret).filter(|_| !is_supported);
    let has_other_signature =
        link.fields.iter().any(|field| field.segment().is_none() && field.token().is_some());
    if let Some(token) = unsupported.as_ref().filter(|it| it.is_certain && !has_other_signature) {
        return unsupported_report(token);
    }

    let mut lines = vec!["No policy fits this link and this key.".to_string()];
    let mut section = |title: &str, items: Vec<String>| {
        lines.push(format!("\n{title}"));
        lines.extend(items.iter().map(|item| format!("  {item}")));
    };

    let shapes = link.fields.iter().filter_map(|field| {
        let format = link.token_format(field).map(|format| format.description.into());
        let shape = format.or_else(|| shape(field))?;
        Some(format!("{} holds {shape}", field.describe()))
    });
    let mut observations: Vec<_> = shapes.take(MAX_FIELDS).collect();
    let has_token = link.fields.iter().any(Field::may_contain_signature);
    if !has_token {
        observations.push(
            "nothing in it is long enough for a signature; a shortened one never passes".into(),
        );
    }
    observations.extend(unsupported.map(|UnsupportedToken { field, format, .. }| {
        format!("{} may be in {format}, which is not supported", field.describe())
    }));
    // Many algorithms refuse a parameter with a common name such as `token`, and a list of them all
    // would not help.
    let is_informative = attempts.near_misses.len() <= 2
        && !attempts.near_misses.iter().any(|(_, trial)| is_well_formed(trial.status));
    let is_recognized = ALGORITHMS.iter().any(|spec| link.has_token_of(spec));
    let near_misses = attempts.near_misses.iter().filter(|(spec, trial)| match is_recognized {
        true => link.has_token_of(spec),
        false => is_well_formed(trial.status) || is_informative,
    });
    observations.extend(near_misses.map(|(spec, trial)| {
        let reason = trial.reason.map_or("", Reason::text);
        format!("as {}, it is {} ({reason})", spec.name, trial.status)
    }));
    section("The link:", observations);

    let mut tried = vec![format!("{} settings of the vendors' algorithms", attempts.policies)];
    if attempts.templates > 0 {
        let pieces = "the key, the time, the path, the query and the rest of the request";
        tried.push(format!("{} templates, of {pieces}", attempts.templates));
    }
    section("Tried:", tried);

    let request = link.request;
    let is_secret = search.key.secret.is_some();
    let give_public_key = format!(
        "For {}, give --public-key.",
        list_public_key_algorithms(", or ", |spec| {
            match takes_key(spec, SECRET.name) {
                true => format!("a {} with a key pair", spec.name),
                false => spec.name.into(),
            }
        })
    );
    let public_key_limit = format!(
        "A public key serves only {}.",
        list_public_key_algorithms(" and ", |spec| spec.name.into())
    );
    let advice = [
        (!has_token, "Put the URL in single quotes, or the shell cuts it at the first &."),
        (
            has_token,
            "Check that this is the key that signed the link, and that the link was not cut short.",
        ),
        (
            request.cookies().is_empty(),
            "If the token or a signed value is a cookie, give --cookie.",
        ),
        (has_token && request.base_url().is_empty(), "If the host is signed, give the whole URL."),
        (
            has_token && request.client_ip().is_none(),
            "If the link is bound to an address, give --client-ip.",
        ),
        (has_token, "If it signs a method or a header, give --method or --header."),
        (has_token && is_secret, &give_public_key),
        (has_token && !is_secret, &public_key_limit),
        (
            has_token && is_secret,
            "A salt or other fixed text cannot be guessed. Give it as --var salt_text=TEXT, or \
             write the policy yourself: see docs/algorithms/.",
        ),
    ];
    let advice = advice.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text.into());
    let well_formed = attempts.near_misses.iter().filter(|(_, trial)| is_well_formed(trial.status));
    let unsent_options = well_formed.flat_map(|(spec, _)| {
        spec.hints.unsent_options.iter().map(|option| {
            let (algorithm, name) = (spec.name, option.name);
            format!("For {algorithm}, the {name} may be signed but not in the link. Give --var {name}=NAME.")
        })
    });
    section("Next:", unsent_options.chain(advice).collect());
    lines.join("\n") + "\n"
}

fn unsupported_report(token: &UnsupportedToken) -> String {
    format!(
        "This is {}, which is not supported.\n\n\
        The link:\n  {} holds a value that only the application can verify\n\n\
        Next:\n  \
        Have the application sign its links in a supported format: see docs/algorithms/.\n  \
        Or let it check these links itself, with nginx's auth_request or X-Accel-Redirect.\n",
        token.format,
        token.field.describe()
    )
}

/// Lists the algorithms that accept a public key, with `conjunction` before the last one.
fn list_public_key_algorithms(conjunction: &str, describe: fn(&Spec) -> String) -> String {
    let specs = ALGORITHMS.iter().filter(|spec| takes_key(spec, PUBLIC_KEY_FILE.name));
    let mut items: Vec<_> = specs.map(|spec| describe(spec)).collect();
    let last = items.pop().unwrap_or_default();
    if items.is_empty() { last } else { items.join(", ") + conjunction + &last }
}

/// Describes what the value of `field` looks like, if it could be a signature or a time.
fn shape(field: &Field) -> Option<String> {
    if let Some(token) = field.token() {
        let encoding = if token.digest.is_hex { "hex" } else { "base64" };
        let time = if token.joined.is_some() { ", and a time" } else { "" };
        let (size, hash) = (token.digest.hash.size(), token.digest.hash_name);
        return Some(format!("{size} bytes in {encoding}, as {hash} makes{time}"));
    }
    let time = Time::read(&field.text).map(|time| format!("a time ({})", time.format_name));
    let len = field.text.chars().count();
    time.or_else(|| {
        field.may_contain_signature().then(|| format!("{len} characters, perhaps a token"))
    })
}
