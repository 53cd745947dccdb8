//! Completes a draft under which the signature is valid. It adds the options that follow from the
//! link's content, and comments on what a single link cannot show.

use std::net::IpAddr;

use super::detected_policy::run_algorithm_hook;
use super::draft::{Draft, shown};
use super::link::{Field, FieldSource};
use super::vendors::{GUESSED_TTL, has_template};
use super::{Detection, Search};
use crate::algorithms::for_detect::SECURE_LINK_PARAMS;
use crate::document::options::Kind;
use crate::policy::Policy;
use crate::token::algorithm::BIND_CLIENT_IP;
use crate::token::secrets::SECRET_ENV;
use crate::tools::url_request::UrlRequest;
use crate::wire::extension::extension;
use crate::wire::reason::Reason;
use crate::wire::status::Status;

/// Completes `draft`, and returns its policy and its nginx configuration.
pub(super) fn write_up(search: &Search, mut draft: Draft) -> Result<Detection, String> {
    let broken = || "the policy that was found no longer holds; has the key changed?".to_string();
    run_algorithm_hook(search, &mut draft);
    let policy = search.load(&draft.policy(search.key, search.link)).ok_or_else(broken)?;
    scope(search, &mut draft);
    verdict(search, &policy, &mut draft);
    bindings(search, &policy, &mut draft);
    open_questions(search, &mut draft);
    surroundings(search, &mut draft);
    // Verify the link again, because the user gets exactly this text.
    let policy = search.verifies(&draft).then(|| draft.policy(search.key, search.link));
    Ok(Detection::Found { policy: policy.ok_or_else(broken)?, nginx: draft.nginx() })
}

fn scope(search: &Search, draft: &mut Draft) {
    let about = format!(
        "Worked out from one link. Review the comments, and see docs/algorithms/{}.md.",
        draft.spec.name
    );
    draft.notes.insert(0, ("", about));
    let note = match draft.path {
        Some(_) => "The token stands after the rule's path. All else is refused: add rules for it.",
        None => {
            "Every path needs a link. To guard only some, move this under exceptions, with a path."
        }
    };
    draft.note("", note);
    let is_playlist = matches!(extension(search.link.url.served), Some(b"m3u8" | b"mpd"));
    if is_playlist && !draft.spec.has_native_sessions {
        let note = "This is a playlist. Unless the token covers its segments too, add the line \
            below. signed-urls keygen makes its secret. See docs/streaming.md.";
        draft.note("methods", note);
        draft.note("methods", "session: { secretFile: session-secret }");
    }
}

fn verdict(search: &Search, policy: &Policy, draft: &mut Draft) {
    let trial = search.judge(policy, &search.link.request_with(&draft.variables));
    if trial.status != Status::Valid {
        let (status, reason) = (trial.status, trial.reason.map_or("", Reason::text));
        draft.note("", format!("The signature is right, but this request is {status}: {reason}."));
    } else if trial.expires.is_none() {
        draft.note("", "The link signs no time that this policy can check, so it NEVER expires.");
    } else if trial.expires.is_some_and(|end| end < search.now) {
        draft.note("", "The link has expired under this policy.");
    }
    for warning in policy.warnings() {
        // Drop the warning's line number, which refers to the policy without these comments.
        let warning = warning.to_string();
        let cause = warning.split_once(": ").map_or(warning.as_str(), |(_, cause)| cause);
        draft.note("", format!("nginx will warn: {cause}."));
    }
}

/// Finds out whether the link is bound to its host or its client, by changing each in turn.
fn bindings(search: &Search, policy: &Policy, draft: &mut Draft) {
    let link = search.link;
    let request = || link.request_with(&draft.variables);
    let status = search.judge(policy, &request()).status;
    let matters = |changed: UrlRequest| search.judge(policy, &changed).status != status;
    let signs_host = matters(link.request_at(b"https://other.invalid", &draft.variables));
    let signs_client = matters(request().with_client_ip(IpAddr::from([0, 0, 0, 1])));

    let base_url = String::from_utf8_lossy(link.request.base_url());
    if signs_host && base_url.chars().all(|c| c.is_ascii_alphanumeric() || ":/.-_[]".contains(c)) {
        let lines = [
            "# Links sign the host. Leave this out if nginx sees that scheme and host itself."
                .into(),
            format!("signed_urls_base_url {base_url};"),
        ];
        draft.server_lines.splice(0..0, lines);
    }
    let can_bind = draft.spec.options.iter().any(|option| option.name == BIND_CLIENT_IP.name);
    if signs_client || status == Status::WrongClient && link.request.client_ip().is_none() {
        let note = "The link is bound to its client. Behind a balancer, set up nginx's realip.";
        draft.note("", note);
    } else if can_bind {
        let note = "This link is bound to no address. Links that are need bindClientIp: true.";
        draft.note("", note);
    }
}

/// Comments on the settings that make no difference to this link, but would to another.
fn open_questions(search: &Search, draft: &mut Draft) {
    if draft.get("ttl") == Some(GUESSED_TTL) {
        draft.note("ttl", "A guess: the seconds that a link lasts once it is issued.");
    }
    let flags = draft.spec.options.iter().filter(|option| matches!(option.kind, Kind::Flag));
    for flag in flags.map(|option| option.name).filter(|&name| name != "requireExpiry") {
        if ["true", "false"].iter().all(|value| search.verifies(&draft.with(flag, value))) {
            let note =
                format!("This link passes with {flag} on or off. Check what your signer does.");
            draft.note("", note);
        }
    }
    let Some(template) = draft.get("template").filter(|_| has_template(draft.spec)) else { return };
    let has = |names: &[&str]| names.iter().any(|name| template.contains(name));
    let url = search.link.url;
    let mut notes = Vec::new();
    if has(&["$uri", "${uri}", "link_file"]) && url.path == url.decoded {
        notes.push(
            "This link does not show if the path is signed decoded, as here, or as sent. To find \
             out, run detect on a link with a space in its file name.",
        );
    }
    let is_plain_and_signed = |field: &Field| {
        let is_token = ["signature", "expires", "issued", "ttl"]
            .iter()
            .any(|option| draft.get(option).is_some_and(|it| reads_parameter(it, &field.name)));
        let is_plain = !field.sent.iter().any(|byte| b"%+".contains(byte));
        is_plain && !is_token && reads_parameter(template, &field.name)
    };
    if has(&["${decoded:"]) {
        notes.push(
            "A link is refused if a decoded parameter contains a control character, or the \
            separator between it and another variable.",
        );
    } else if search.link.in_place(FieldSource::Query).any(is_plain_and_signed) {
        notes.push(
            "This link does not show if parameters are signed as sent, as here, or decoded. To \
            find out, run detect on a link with a space or an @ in their values.",
        );
    }
    if has(&["link_name"]) {
        notes.push("Only the file's name is signed, so a link opens that name in every folder.");
    } else if has(&["directory", "link_folder", "link_parent"]) {
        notes.push("Only the folder is signed, so a link opens every file in it.");
    }
    let settings: String = draft.options.iter().map(|(_, value)| format!("{value} ")).collect();
    let is_unsigned = |field: &&Field| {
        let is_default =
            draft.get("signature").is_none() && SECURE_LINK_PARAMS.contains(&&*field.name);
        let is_named = reads_parameter(&settings, &field.name);
        !is_default && !is_named && field.token().is_none() && !has(&["$args", "request_uri"])
    };
    let unsigned = search.link.in_place(FieldSource::Query).filter(is_unsigned).take(8);
    let unsigned: Vec<_> = unsigned.map(|field| shown(&field.name)).collect();
    notes.into_iter().for_each(|note| draft.note("template", note));
    if !unsigned.is_empty() {
        let note = format!("Not signed, so a client can change them: {}.", unsigned.join(", "));
        draft.note("template", note);
    }
}

/// Returns true if `text` has a variable for the query parameter `name`.
fn reads_parameter(text: &str, name: &str) -> bool {
    let variable = format!("arg_{name}");
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.any(|word| word == variable) || text.contains(&format!("{variable}}}"))
}

/// Adds the directives and comments for what the policy needs from nginx.
fn surroundings(search: &Search, draft: &mut Draft) {
    if search.key.option == SECRET_ENV.name {
        let note = "nginx must be started with this variable set. Or else name a secretFile.";
        draft.note(if draft.key_name.is_some() { "keys" } else { SECRET_ENV.name }, note);
    }
    let is_read = |field: &Field| {
        let named = field.variable().unwrap_or_default();
        !named.is_empty() && draft.options.iter().any(|(_, value)| value.contains(&named))
    };
    let has_odd_header = search.link.in_place(FieldSource::Header).any(|header| {
        let is_token = draft.get("from") == Some("header") && header.may_hold_signature();
        header.name.contains('_') && (is_token || is_read(header))
    });
    let own = search.link.in_place(FieldSource::Variable).filter(|field| is_read(field));
    let own: Vec<_> = own.filter_map(Field::variable).collect();
    draft.http_lines.extend(has_odd_header.then(|| "underscores_in_headers on;".into()));
    draft.server_lines.extend(own.iter().map(|name| format!("# Your own lines must set {name}.")));
}
