//! Tries the algorithms that have a fixed format. The settings to try come from each algorithm's
//! option tables and hints, and from the link, so a new algorithm needs no code here.

use super::draft::Draft;
use super::link::{Field, FieldSource, Link};
use super::{Attempts, Search, Trial};
use crate::algorithms::ALGORITHMS;
use crate::algorithms::for_detect::{CUSTOM, SECURE_LINK};
use crate::crypto::signature::Hash;
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::is_url_safe_name;
use crate::token::algorithm::{BIND_CLIENT_IP, Spec};
use crate::token::sources::FROM;
use crate::wire::base64;
use crate::wire::encoding::{is_unreserved, percent_decode, percent_encode};
use crate::wire::status::Status;

/// The maximum number of policies that are tried for a link shorter than 1 KiB. The limit is halved
/// at 1 KiB, divided by three at 2 KiB, and so on.
const MAX_POLICIES: usize = 6000;
/// The maximum number of names that are tried for each option that names a field, and for the key.
const MAX_NAMES: usize = 3;
/// The maximum number of values that are tried for an option that is signed but not sent.
const MAX_UNSENT_VALUES: usize = 8;
const MAX_RULE_PATHS: usize = 6;
/// The value for a required `ttl`, which the link itself does not show.
pub const GUESSED_TTL: &str = "3600";

/// Returns the draft with the fewest options under which the link's signature is valid.
pub(super) fn find(search: &Search, attempts: &mut Attempts) -> Option<Draft> {
    let link = search.link;
    let fixed =
        ALGORITHMS.iter().filter(|spec| takes_key(spec, search.key.option) && !has_template(spec));
    let drafts: Vec<_> = fixed.flat_map(|spec| drafts(spec, link)).collect();
    let paths = rule_paths(link);
    let paths = std::iter::once(None).chain(paths.iter().map(Some));
    let mut candidates: Vec<_> =
        paths.flat_map(|path| drafts.iter().map(move |draft| (draft, path))).collect();
    candidates.sort_by_key(|(draft, path)| {
        let has_guess =
            draft.spec.hints.guesses.iter().any(|(option, _)| draft.get(option).is_some());
        (has_guess, draft.options.len() + usize::from(path.is_some()))
    });

    let has_time = link.has_time();
    candidates.into_iter().take(MAX_POLICIES / (1 + link.len / 1024)).find_map(|(draft, path)| {
        let draft = Draft { path: path.cloned(), ..draft.clone() };
        attempts.policies += 1;
        let trial = search.trial(&draft)?;
        if !trial.status.has_verified_signature() {
            record_near_miss(attempts, &draft, trial, link);
            return None;
        }
        // Reject a format that signs the link's time as an ordinary parameter, because the link
        // would never expire.
        let ignores_time = has_time && trial.status == Status::Valid && trial.expires.is_none();
        (!ignores_time).then_some(draft)
    })
}

/// Returns each value of each option of `spec` that the link may have been signed with.
pub fn option_changes(spec: &'static Spec, link: &Link) -> Vec<(&'static str, String)> {
    let changes_of = |option: &'static OptionSpec| {
        values(spec, option, link).into_iter().map(|value| (option.name, value))
    };
    spec.options.iter().flat_map(changes_of).collect()
}

pub(super) fn has_template(spec: &Spec) -> bool {
    std::ptr::eq(spec, &CUSTOM) || std::ptr::eq(spec, &SECURE_LINK)
}

/// Returns true if `spec` accepts the key option `name`, directly or inside a list of keys.
pub(super) fn takes_key(spec: &Spec, name: &str) -> bool {
    let nested =
        |option: &OptionSpec| if let Kind::Keys(nested) = option.kind { nested } else { &[] };
    spec.keys.iter().chain(spec.keys.iter().flat_map(nested)).any(|option| option.name == name)
}

/// Returns true if the tokens of `spec` name their key, so that a policy must name it too.
pub(super) fn needs_key_name(spec: &Spec) -> bool {
    spec.keys.iter().any(|option| option.required)
}

/// Returns a draft for each combination of plausible values of the options of `spec`.
fn drafts(spec: &'static Spec, link: &Link) -> Vec<Draft> {
    let mut drafts = match needs_key_name(spec) {
        true => (key_names(link).into_iter())
            .map(|name| Draft { key_name: Some(name), ..Draft::new(spec) })
            .collect(),
        false => vec![Draft::new(spec)],
    };
    // A restricting option does not affect the signature, so the algorithm's hook sets it
    // afterwards.
    for option in
        spec.options.iter().filter(|option| !spec.hints.restricting_options.contains(&option.name))
    {
        let values = match option.kind {
            Kind::Number(..) if option.required => vec![GUESSED_TTL.into()],
            _ => values(spec, option, link),
        };
        let set = drafts
            .iter()
            .flat_map(|draft| values.iter().map(|value| draft.with(option.name, value)));
        let set: Vec<_> = set.collect();
        // Never leave an option at `auto`, which would accept forms other than the link's, and
        // might sign in another form.
        if option.required || matches!(option.kind, Kind::Choice(all) if all.contains(&"auto")) {
            drafts.clear();
        }
        drafts.extend(set);
    }
    drafts
}

/// Returns the values of `option` that are worth trying for this link.
fn values(spec: &Spec, option: &OptionSpec, link: &Link) -> Vec<String> {
    if let Some((_, guesses)) = spec.hints.guesses.iter().find(|(name, _)| *name == option.name) {
        return guesses.iter().map(|&guess| guess.into()).collect();
    }
    if let Some(unsent) = spec.hints.unsent_options.iter().find(|it| it.name == option.name) {
        let variables = link.fields_from(FieldSource::Variable);
        let given = variables.filter(|field| field.name.eq_ignore_ascii_case(option.name));
        let values = given.map(|field| field.text.clone()).chain((unsent.candidates)(link.request));
        return first_distinct(values.filter(|value| is_url_safe_name(value)), MAX_UNSENT_VALUES);
    }
    match option.kind {
        Kind::Choice(choices) => {
            let fits = |choice: &&&str| match Hash::named(choice) {
                Some(hash) => link.fields.iter().any(|field| has_length_of(field, hash)),
                None => **choice != "auto",
            };
            choices.iter().filter(fits).map(|&choice| choice.into()).collect()
        }
        Kind::Flag => vec!["true".into(), "false".into()],
        Kind::Name if spec.hints.time_field_options.contains(&option.name) => {
            // `Link::times` leaves out times of 12 digits, such as a date written as yyyyMMddHHmm.
            let is_date =
                |field: &&Field| field.text.len() == 12 && field.text.parse::<u64>().is_ok();
            let times = link.times().into_iter().map(|(field, _)| field);
            names(times.chain(link.fields.iter().filter(is_date)))
        }
        Kind::Name => {
            let mut fields: Vec<_> =
                link.fields.iter().filter(|field| field.may_contain_signature()).collect();
            fields.sort_by_cached_key(|field| field.token().is_none());
            let recognized = link.fields.iter().filter(|field| link.token_format(field).is_some());
            names(recognized.chain(fields))
        }
        Kind::List if option.name == FROM.name => {
            let sources = [
                (FieldSource::Query, "query"),
                (FieldSource::Cookie, "cookie"),
                (FieldSource::Header, "header"),
            ];
            let used =
                sources.into_iter().filter(|&(source, _)| link.fields_from(source).count() > 0);
            used.map(|(_, name)| name.into()).collect()
        }
        _ => Vec::new(),
    }
}

fn has_length_of(field: &Field, hash: Hash) -> bool {
    field.text.split(|c: char| !c.is_ascii_hexdigit()).any(|run| run.len() == hash.size() * 2)
        || field.token().is_some_and(|token| token.digest.hash == hash)
}

fn names<'f>(fields: impl Iterator<Item = &'f Field<'f>>) -> Vec<String> {
    let names = fields.map(|field| field.name.clone()).filter(|name| is_url_safe_name(name));
    first_distinct(names, MAX_NAMES)
}

/// Returns the first `count` distinct values that are not empty.
fn first_distinct(values: impl Iterator<Item = String>, count: usize) -> Vec<String> {
    let mut seen = rustc_hash::FxHashSet::default();
    values.filter(|value| !value.is_empty() && seen.insert(value.clone())).take(count).collect()
}

/// Returns the possible names of the link's key. A name follows one of the algorithms' markers,
/// either in a field or in the base64 JSON that a cookie starts with.
fn key_names(link: &Link) -> Vec<String> {
    let texts = link.fields.iter().flat_map(|field| {
        let start = field.text.split('.').next().filter(|_| field.source == FieldSource::Cookie);
        let json = start.and_then(|start| base64::decode(link.request, start.as_bytes()));
        let json = json.map(|json| String::from_utf8_lossy(json).into_owned());
        std::iter::once(format!("{}={}", field.name, field.text)).chain(json)
    });
    let names = texts.filter_map(|text| {
        let mut markers = ALGORITHMS.iter().flat_map(|spec| spec.hints.key_name_markers);
        let (_, rest) = markers.find_map(|marker| text.split_once(marker))?;
        // The name may be an email address.
        Some(rest.bytes().take_while(|&b| is_unreserved(b) || b == b'@').map(char::from).collect())
    });
    first_distinct(names, MAX_NAMES)
}

/// Returns the folders that could be the rule's `path`, if the token is in the path after them.
fn rule_paths(link: &Link) -> Vec<String> {
    let is_hex = |field: &&Field| field.token().is_some_and(|token| token.digest.is_hex);
    let last = link.segments().filter(is_hex).last().and_then(Field::segment).unwrap_or(0);
    let mut path = String::from("/");
    let folders = link.segments().take(last).map(|segment| {
        let name = percent_decode(link.request, segment.sent);
        path += &String::from_utf8_lossy(percent_encode(link.request, name, is_unreserved));
        path.push('/');
        path.clone()
    });
    folders.take(MAX_RULE_PATHS).collect()
}

/// Records, for each algorithm, the refusal that came closest to passing.
fn record_near_miss(attempts: &mut Attempts, draft: &Draft, trial: Trial, link: &Link) {
    let spec = draft.spec;
    // An algorithm finds a token in any field that an option names, so such a refusal shows
    // nothing.
    let names_a_field = (draft.spec.options.iter())
        .any(|option| matches!(option.kind, Kind::Name) && draft.get(option.name).is_some());
    let lacks_client_ip =
        draft.get(BIND_CLIENT_IP.name).is_some() && link.request.client_ip().is_none();
    if trial.status == Status::Missing
        || lacks_client_ip
        || names_a_field && !link.has_token_of(spec)
    {
        return;
    }
    match attempts.near_misses.iter_mut().find(|(known, _)| known.name == spec.name) {
        None => attempts.near_misses.push((spec, trial)),
        // A token with a format of its own can be malformed even though its signature is valid.
        Some((_, earlier))
            if earlier.status == Status::Malformed && spec.hints.token_format.is_none() =>
        {
            if trial.status == Status::BadSignature {
                *earlier = trial;
            }
        }
        Some(_) => {}
    }
}
