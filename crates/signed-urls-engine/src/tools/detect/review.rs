//! Completes a draft under which the signature is valid. It adds the options that follow from the
//! link's content, and comments on what a single link cannot show.

use std::net::IpAddr;

use super::detected_policy::complete_draft_policy;
use super::draft::{Draft, display_name};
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
pub(super) fn complete(search: &Search, mut draft: Draft) -> Result<Detection, String> {
    let no_longer_valid =
        || "the policy that was found no longer holds; has the key changed?".to_string();
    complete_draft_policy(search, &mut draft);
    let policy = search.load(&draft.policy(search.key, search.link)).ok_or_else(no_longer_valid)?;
    comment_on_scope(search, &mut draft);
    comment_on_verdict(search, &policy, &mut draft);
    comment_on_bindings(search, &policy, &mut draft);
    comment_on_unknown_settings(search, &mut draft);
    add_nginx_requirements(search, &mut draft);
    // Verify the link again, because the user gets exactly this text.
    let policy = search.verifies(&draft).then(|| draft.policy(search.key, search.link));
    Ok(Detection::Found { policy: policy.ok_or_else(no_longer_valid)?, nginx: draft.nginx() })
}

fn comment_on_scope(search: &Search, draft: &mut Draft) {
    let introduction = format!(
        "Worked out from one link. Review the comments, and see docs/algorithms/{}.md.",
        draft.spec.name
    );
    draft.comments.insert(0, ("", introduction));
    let comment = match draft.path {
        Some(_) => "The token stands after the rule's path. All else is refused: add rules for it.",
        None => {
            "Every path needs a link. To guard only some, move this under exceptions, with a path."
        }
    };
    draft.add_comment("", comment);
    let is_playlist = matches!(extension(search.link.url.served), Some(b"m3u8" | b"mpd"));
    if is_playlist && !draft.spec.has_native_sessions {
        let comment = "This is a playlist. Unless the token covers its segments too, add the line \
            below. signed-urls keygen makes its secret. See docs/streaming.md.";
        draft.add_comment("methods", comment);
        draft.add_comment("methods", "session: { secretFile: session-secret }");
    }
}

fn comment_on_verdict(search: &Search, policy: &Policy, draft: &mut Draft) {
    let trial = search.judge(policy, &search.link.request_with(&draft.variables));
    if trial.status != Status::Valid {
        let (status, reason) = (trial.status, trial.reason.map_or("", Reason::text));
        draft.add_comment(
            "",
            format!("The signature is right, but this request is {status}: {reason}."),
        );
    } else if trial.expires.is_none() {
        draft.add_comment(
            "",
            "The link signs no time that this policy can check, so it NEVER expires.",
        );
    } else if trial.expires.is_some_and(|end| end < search.now) {
        draft.add_comment("", "The link has expired under this policy.");
    }
    for warning in policy.warnings() {
        // Drop the warning's line number, which refers to the policy without these comments.
        let warning = warning.to_string();
        let cause = warning.split_once(": ").map_or(warning.as_str(), |(_, cause)| cause);
        draft.add_comment("", format!("nginx will warn: {cause}."));
    }
}

/// Finds out whether the link is bound to its host or its client, by changing each in turn.
fn comment_on_bindings(search: &Search, policy: &Policy, draft: &mut Draft) {
    let link = search.link;
    let request = || link.request_with(&draft.variables);
    let status = search.judge(policy, &request()).status;
    let changes_status = |changed: UrlRequest| search.judge(policy, &changed).status != status;
    let signs_host = changes_status(link.request_at(b"https://other.invalid", &draft.variables));
    let signs_client = changes_status(request().with_client_ip(IpAddr::from([0, 0, 0, 1])));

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
        let comment = "The link is bound to its client. Behind a balancer, set up nginx's realip.";
        draft.add_comment("", comment);
    } else if can_bind {
        let comment = "This link is bound to no address. Links that are need bindClientIp: true.";
        draft.add_comment("", comment);
    }
}

/// Comments on the settings that make no difference to this link, but would to another.
fn comment_on_unknown_settings(search: &Search, draft: &mut Draft) {
    if draft.get("ttl") == Some(GUESSED_TTL) {
        draft.add_comment("ttl", "A guess: the seconds that a link lasts once it is issued.");
    }
    let flags = draft.spec.options.iter().filter(|option| matches!(option.kind, Kind::Flag));
    for flag in flags.map(|option| option.name).filter(|&name| name != "requireExpiry") {
        if ["true", "false"].iter().all(|value| search.verifies(&draft.with(flag, value))) {
            let comment =
                format!("This link passes with {flag} on or off. Check what your signer does.");
            draft.add_comment("", comment);
        }
    }
    let Some(template) = draft.get("template").filter(|_| has_template(draft.spec)) else { return };
    let has = |names: &[&str]| names.iter().any(|name| template.contains(name));
    let url = search.link.url;
    let mut comments = Vec::new();
    if has(&["$uri", "${uri}", "link_file"]) && url.path == url.decoded {
        comments.push(
            "This link does not show if the path is signed decoded, as here, or as sent. To find \
             out, run detect on a link with a space in its file name.",
        );
    }
    let is_plain_and_signed = |field: &Field| {
        let is_token = ["signature", "expires", "issued", "ttl"].iter().any(|option| {
            draft.get(option).is_some_and(|value| reads_parameter(value, &field.name))
        });
        let is_plain = !field.sent.iter().any(|byte| b"%+".contains(byte));
        is_plain && !is_token && reads_parameter(template, &field.name)
    };
    if has(&["${decoded:"]) {
        comments.push(
            "A link is refused if a decoded parameter contains a control character, or the \
            separator between it and another variable.",
        );
    } else if search.link.fields_from(FieldSource::Query).any(is_plain_and_signed) {
        comments.push(
            "This link does not show if parameters are signed as sent, as here, or decoded. To \
            find out, run detect on a link with a space or an @ in their values.",
        );
    }
    if has(&["link_name"]) {
        comments.push("Only the file's name is signed, so a link opens that name in every folder.");
    } else if has(&["directory", "link_folder", "link_parent"]) {
        comments.push("Only the folder is signed, so a link opens every file in it.");
    }
    let settings: String = draft.options.iter().map(|(_, value)| format!("{value} ")).collect();
    let is_unsigned = |field: &&Field| {
        let is_default =
            draft.get("signature").is_none() && SECURE_LINK_PARAMS.contains(&&*field.name);
        let is_named = reads_parameter(&settings, &field.name);
        !is_default && !is_named && field.token().is_none() && !has(&["$args", "request_uri"])
    };
    let unsigned = search.link.fields_from(FieldSource::Query).filter(is_unsigned).take(8);
    let unsigned: Vec<_> = unsigned.map(|field| display_name(&field.name)).collect();
    comments.into_iter().for_each(|comment| draft.add_comment("template", comment));
    if !unsigned.is_empty() {
        let comment = format!("Not signed, so a client can change them: {}.", unsigned.join(", "));
        draft.add_comment("template", comment);
    }
}

/// Returns true if `text` has a variable for the query parameter `name`.
fn reads_parameter(text: &str, name: &str) -> bool {
    let variable = format!("arg_{name}");
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.any(|word| word == variable) || text.contains(&format!("{variable}}}"))
}

/// Adds the directives and comments for what the policy needs from nginx.
fn add_nginx_requirements(search: &Search, draft: &mut Draft) {
    if search.key.option == SECRET_ENV.name {
        let comment = "nginx must be started with this variable set. Or else name a secretFile.";
        draft.add_comment(if draft.key_name.is_some() { "keys" } else { SECRET_ENV.name }, comment);
    }
    let is_read = |field: &Field| {
        let variable = field.variable().unwrap_or_default();
        !variable.is_empty() && draft.options.iter().any(|(_, value)| value.contains(&variable))
    };
    let reads_underscore_header = search.link.fields_from(FieldSource::Header).any(|header| {
        let is_token = draft.get("from") == Some("header") && header.may_contain_signature();
        header.name.contains('_') && (is_token || is_read(header))
    });
    let server_variables =
        search.link.fields_from(FieldSource::Variable).filter(|field| is_read(field));
    let server_variables: Vec<_> = server_variables.filter_map(Field::variable).collect();
    draft.http_lines.extend(reads_underscore_header.then(|| "underscores_in_headers on;".into()));
    draft
        .server_lines
        .extend(server_variables.iter().map(|name| format!("# Your own lines must set {name}.")));
}
