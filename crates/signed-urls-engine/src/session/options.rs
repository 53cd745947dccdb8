//! Reads a protection's `session` options from the policy.

use super::cookie::Cookie;
use super::group::{ID_LEN, group_id};
use super::subject::PARAMETER;
use super::{Carrier, Session};
use crate::crypto::signature::Mac;
use crate::document::options::{Kind, MAX_SECONDS, OptionSpec};
use crate::document::section::{INVALID_NAME_MESSAGE, Section, is_url_safe_name};
use crate::token::algorithm::{Admits, BIND_CLIENT_IP, Spec};
use crate::token::secrets::{KEYS, SECRET, SECRET_ENV, SECRET_FILE};
use crate::wire::arena::HeapArena;
use crate::wire::extension::parse_extension;
use crate::wire::glob::{Escapes, Glob};

pub const SESSION: OptionSpec = OptionSpec::new(
    "session",
    Kind::Section(&[
        SECRET,
        SECRET_FILE,
        SECRET_ENV,
        KEYS,
        ENTRIES,
        ENTRY_NAMES,
        CARRIER,
        PARENTS,
        TTL,
        RENEW_WITHIN,
        MAX_LIFETIME,
        COOKIE,
        GROUP,
    ]),
    "Lets a link to a playlist play its stream.",
);
const ENTRIES: OptionSpec = OptionSpec::new(
    "entries",
    Kind::List,
    "Extensions whose links start a session. Default: m3u8, mpd.",
);
const ENTRY_NAMES: OptionSpec = OptionSpec::new(
    "entryNames",
    Kind::List,
    "Patterns for the names of other files whose links start a session, such as Manifest.",
);
const PARENTS: OptionSpec = OptionSpec::new(
    "parents",
    Kind::Number(0, 16),
    "How many levels above the playlist's directory a cookie or path grant starts. Default: 0.",
);
const CARRIER: OptionSpec = OptionSpec::new(
    "carrier",
    Kind::Choice(&["cookie", "path", "playlist"]),
    "What carries the grant. Default: cookie.",
);
const TTL: OptionSpec = OptionSpec::new(
    "ttl",
    Kind::Number(1, MAX_SECONDS),
    "Seconds that a grant lasts. Default: 3600, or 21600 in the path, and at least as long as its link. In a playlist: seconds after the link ends, by default 21600.",
);
const RENEW_WITHIN: OptionSpec = OptionSpec::new(
    "renewWithin",
    Kind::Number(0, MAX_SECONDS),
    "A cookie with fewer seconds left is renewed. Default: 1200.",
);
const MAX_LIFETIME: OptionSpec = OptionSpec::new(
    "maxLifetime",
    Kind::Number(1, MAX_SECONDS),
    "Seconds after which a session ends, renewed or not; for a JWT's sessionEnd, seconds after its exp. Default: 86400; none for an edgecdnx prefix.",
);
const GROUP: OptionSpec = OptionSpec::new(
    "group",
    Kind::Text,
    "Rules with the same group and session key accept each other's grants. A name, or a rule's id.",
);
const COOKIE: OptionSpec = OptionSpec::new(
    "cookie",
    Kind::Section(&[NAME, DOMAIN, SAME_SITE, PARTITIONED]),
    "The cookie's attributes.",
);
const NAME: OptionSpec = OptionSpec::new("name", Kind::Name, "Default: ex-sec-session.");
const DOMAIN: OptionSpec =
    OptionSpec::new("domain", Kind::Text, "The cookie's Domain. Default: this host alone.");
const SAME_SITE: OptionSpec = OptionSpec::new(
    "sameSite",
    Kind::Choice(&["None", "Lax", "Strict"]),
    "Default: None over https, else Lax.",
);
const PARTITIONED: OptionSpec =
    OptionSpec::new("partitioned", Kind::Flag, "Adds Partitioned. Default: false.");

/// Reads a protection's session, or returns `None` if it has none. `lists_methods` is true if the
/// protection has its own `methods`, which then apply to grants too.
pub fn read_session(
    protection: &Section,
    spec: &Spec,
    lists_methods: bool,
    rule_id: &dyn Fn() -> String,
) -> Option<Session> {
    let is_native = spec.has_native_sessions;
    if spec.admits != Admits::Authenticated {
        protection.warn_no_effect(&SESSION, format_args!("with {}, which has no links", spec.name));
        return None;
    }
    let configured = protection.section(&SESSION);
    let section = configured.as_ref();
    if section.is_none() && !is_native {
        return None;
    }
    let number = |option| section.and_then(|section| section.number(option));

    let carrier = section.map_or(Carrier::Cookie, |section| read_carrier(section, spec));
    let cookie = read_cookie(section.and_then(|section| section.section(&COOKIE)).as_ref());
    let entry_extensions = section.map(|section| {
        let listed = section.list(&ENTRIES, |entry| match entry {
            "*" => Err("must name extensions; * would let every link open its directory".into()),
            _ => parse_extension(entry),
        });
        listed.unwrap_or_else(|| vec![b"m3u8".as_slice().into(), b"mpd".as_slice().into()])
    });
    let entry_names = section.and_then(|section| section.list(&ENTRY_NAMES, read_entry_name));
    let parents = section.and_then(|section| section.number(&PARENTS));
    let (ttl, renew_within, max_lifetime) =
        (number(&TTL), number(&RENEW_WITHIN), number(&MAX_LIFETIME));
    let group = section.and_then(read_group);

    let keys = if is_native {
        for option in [&SECRET, &SECRET_FILE, &SECRET_ENV, &KEYS] {
            if let Some(section) = section.filter(|section| section.has(option)) {
                section.report_error(
                    option,
                    format_args!("{} signs its session with the link's key", spec.name),
                );
            }
        }
        protection.named_secrets(Mac::sha256)
    } else {
        section?.secrets(Mac::sha256)
    };
    Some(Session {
        keys: keys?,
        is_native,
        entry_extensions: entry_extensions.unwrap_or_default().into(),
        entry_names: entry_names.unwrap_or_default().into(),
        parents: parents.unwrap_or(0),
        carrier,
        parameter: [PARAMETER.into()],
        cookie,
        ttl: ttl.unwrap_or(if carrier == Carrier::Cookie { 3600 } else { 21_600 }),
        outlasts_link: ttl.is_none() && !is_native,
        only_player_methods: !lists_methods,
        link_signs_method: false,
        has_session_end: spec.has_session_end,
        renew_within: renew_within.unwrap_or(1200),
        max_lifetime,
        needs_address: protection.flag(&BIND_CLIENT_IP).unwrap_or(false),
        rule_id: group.map_or_else(rule_id, group_id),
        group: group.map(Into::into),
        group_settings: None,
        grants_name_link: false,
    })
}

fn read_group<'l>(section: &Section<'l>) -> Option<&'l str> {
    let group = section.text(&GROUP)?;
    if !is_url_safe_name(group) {
        return section.fail(&GROUP, INVALID_NAME_MESSAGE);
    }
    let is_hex = group.bytes().all(|byte| byte.is_ascii_hexdigit());
    if is_hex && matches!(group.len().abs_diff(ID_LEN), 1 | 2) {
        section.warn(
            &GROUP,
            format_args!("is taken as a name, because a rule's id has {ID_LEN} hex digits"),
        );
    }
    Some(group)
}

fn read_carrier(section: &Section, spec: &Spec) -> Carrier {
    match section.choice(&CARRIER) {
        Some("path") => {
            section.warn_no_effect(&RENEW_WITHIN, "with carrier path, which cannot be renewed");
            Carrier::Path
        }
        Some("playlist") => {
            let max_lifetime = (!spec.has_session_end).then_some(&MAX_LIFETIME);
            for option in
                max_lifetime.into_iter().chain([&RENEW_WITHIN]).filter(|option| section.has(option))
            {
                section.report_error(
                    option,
                    "with carrier playlist, all grants end ttl seconds after the link; give ttl",
                );
            }
            section.warn_no_effect(
                &PARENTS,
                "with carrier playlist, which covers what the playlist names",
            );
            if !spec.has_native_sessions {
                section.warn_no_effect(&COOKIE, "with carrier playlist, which sets no cookie");
            }
            Carrier::Playlist
        }
        _ => Carrier::Cookie,
    }
}

fn read_entry_name(entry: &str) -> Result<Box<[u8]>, String> {
    let arena = HeapArena::default();
    match Glob::compile(&arena, entry.trim().as_bytes(), Escapes::Decoded) {
        None => Err("holds a control character".into()),
        Some(glob) if glob.matches_anything() => {
            Err("must name files; * would let every link start a session".into())
        }
        Some(glob) if glob.compiled().contains(&b'/') => {
            Err("is for the last segment of a path, so it holds no /".into())
        }
        Some(glob) => Ok(glob.compiled().into()),
    }
}

fn read_cookie(section: Option<&Section>) -> Cookie {
    const DEFAULT_NAME: &str = "ex-sec-session";
    let Some(section) = section else {
        return Cookie {
            name: [DEFAULT_NAME.into()],
            domain: None,
            same_site: None,
            partitioned: false,
        };
    };
    let domain = section.text(&DOMAIN);
    if domain.is_some_and(|domain| {
        !domain.bytes().all(|b| b.is_ascii_alphanumeric() || b".-".contains(&b))
    }) {
        section.report_error(&DOMAIN, "must be a host name, such as example.com");
    }
    let name = section.name(&NAME, DEFAULT_NAME);
    if name.starts_with("__Host-") {
        section
            .report_error(&NAME, "browsers take a __Host- cookie only with Path=/; use __Secure-");
    }
    Cookie {
        name: [name],
        domain: domain.map(Into::into),
        same_site: section.choice(&SAME_SITE),
        partitioned: section.flag(&PARTITIONED).unwrap_or(false),
    }
}
