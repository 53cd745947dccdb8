//! Explains how a verdict was reached, for `signed-urls verify`.

use std::cell::RefCell;
use std::fmt;
use std::path::Path;

use super::mistakes::Diagnosis;
use crate::document::diagnostic::LoadError;
use crate::document::source::ParsedPolicyFile;
use crate::load;
use crate::policy::Protection;
use crate::policy::judge::Environment;
use crate::policy::protection::Decision;
use crate::policy::verdict::Verdict;
use crate::session::Session;
use crate::token::view::View;
use crate::wire::extension::extension;
use crate::wire::request::Request;
use crate::wire::status::Status;

/// A verdict with an explanation. `Display` writes a report for people, whose wording may change.
#[derive(Clone, Debug)]
pub struct Explanation {
    status: Status,
    algorithm: Option<&'static str>,
    rule: String,
    key: Option<String>,
    expires: Option<u64>,
    link: Option<String>,
    viewer: Option<String>,
    uri: String,
    reason: &'static str,
    likely_cause: Option<String>,
    lines: Vec<(&'static str, String)>,
}

/// Judges `request` by the policy in the file `policy`, and explains the verdict. If no signature
/// is valid, it tries the mistakes that signers usually make. That is slow, and reveals facts about
/// the policy's secrets, so never send the result to a client.
pub fn explain(
    policy: impl AsRef<Path>,
    request: &dyn Request,
    now: u64,
) -> Result<Explanation, LoadError> {
    let source = ParsedPolicyFile::read(policy.as_ref(), load::VOCABULARY)?;
    let loader = source.loader();
    let policy = load::policy(&source, &loader, None)?;
    let route = policy.route(request);
    let verdict = route.judge(request, &Environment::at(now));

    let mut lines = vec![("status", outcome(verdict.status(), verdict.reason()))];
    lines.push(match route.rule.line {
        0 => ("rule", "none matches, so the path is open".into()),
        line => ("rule", format!("{} (line {line})", verdict.rule)),
    });
    let mut session = None;
    for protection in route.rule.chain().filter(|_| route.url_error.is_none()) {
        let trace = RefCell::default();
        let view = route.view(request, protection, now, Some(&trace));
        let decision = protection.decide(&view);
        let (status, reason) = (decision.status(), decision.reason());
        lines.push(("tried", format!("{}: {}", protection.spec.name, outcome(status, reason))));
        lines.extend(
            trace.take().into_iter().map(|signed| ("  signed", printable(signed.as_bytes()))),
        );
        if status.passes() {
            session = describe_session(protection, &view, &decision);
            break;
        } else if decision.result.is_err_and(|refusal| refusal.is_final) {
            break;
        }
    }
    describe_verdict(request, &verdict, now, session, &mut lines);
    let mut groups: Vec<_> = route.rule.sessions().map(Session::group_name).collect();
    groups.dedup();
    lines.extend(groups.into_iter().map(|group| ("session group", group.into())));

    let secrets = loader.secrets.take();
    let diagnosis = Diagnosis { source: &source, policy: &policy, secrets: &secrets, request, now };
    // A cause may quote the link, or a claim of its token.
    let likely_cause = diagnosis.cause(&route, &verdict).map(|cause| printable(cause.as_bytes()));
    lines.extend(likely_cause.clone().map(|cause| ("likely cause", cause)));
    Ok(Explanation {
        status: verdict.status(),
        algorithm: verdict.algorithm(),
        rule: verdict.rule.into(),
        key: verdict.key().map(Into::into),
        expires: verdict.expires(),
        link: verdict.link().map(|id| id.to_string()),
        viewer: viewer(&verdict),
        uri: String::from_utf8_lossy(verdict.uri(request)).into_owned(),
        reason: verdict.reason(),
        likely_cause,
        lines,
    })
}

impl Explanation {
    /// Returns the status, which says whether the request passes and, if not, why.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Returns one JSON object. `status`, `algorithm`, `rule`, `key`, `expires`, `link`, `viewer`
    /// and `uri` are as in the nginx variables, and `reason` and `cause` are in words. An empty
    /// value is null.
    pub fn to_json(&self) -> String {
        let object = serde_json::json!({
            "status": self.status.as_str(),
            "algorithm": self.algorithm,
            "rule": self.rule,
            "key": self.key,
            "expires": self.expires,
            "link": self.link,
            "viewer": self.viewer,
            "uri": self.uri,
            "reason": Some(self.reason).filter(|reason| !reason.is_empty()),
            "cause": self.likely_cause,
        });
        object.to_string()
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.lines.iter().try_for_each(|(label, text)| writeln!(f, "{label:<13} {text}"))
    }
}

/// Describes whether a request that passes starts a session or uses one.
fn describe_session<'a>(
    protection: &'a Protection,
    view: &View<'a>,
    decision: &Decision,
) -> Option<String> {
    let session_response = decision.claims().map(|_| decision.session_response)?;
    let is_playlist = matches!(extension(view.url.served), Some(b"m3u8" | b"mpd"));
    let view = &view.for_url(view.url);
    Some(match (&protection.session, protection.algorithm.verify(view)) {
        (Some(session), Ok(claims)) if claims.is_current() => {
            session.describe(view, &claims, &*protection.algorithm)
        }
        (Some(_), _) if session_response.playlist.is_some() => {
            "it passes by a grant, as a playlist whose URLs get their own".into()
        }
        (Some(_), _) => "it passes by a grant".into(),
        (None, _) if is_playlist => {
            "the link starts none; unless its token covers the segments too, give the rule a session"
                .into()
        }
        (None, _) => return None,
    })
}

/// Adds the lines about the link's key, expiry and session, and about nginx's response.
fn describe_verdict<'a>(
    request: &'a dyn Request,
    verdict: &Verdict<'a>,
    now: u64,
    session: Option<String>,
    lines: &mut Vec<(&'static str, String)>,
) {
    lines.extend(verdict.key().map(|key| ("key", key.into())));
    lines.extend(verdict.link().map(|id| ("link", id.to_string())));
    lines.extend(viewer(verdict).map(|name| ("viewer", printable(name.as_bytes()))));
    match verdict.expires() {
        Some(expires) => lines.push(("expires", describe_time(expires, now))),
        None if verdict.status() == Status::Valid => lines.push(("expires", "never".into())),
        None => {}
    }
    lines.push(("clean URL", printable(verdict.uri(request))));
    lines.extend(verdict.rate.map(|rate| ("rate limit", format!("{rate} kB/s"))));
    lines.extend(session.map(|description| ("session", printable(description.as_bytes()))));
    // The grant itself is left out, because it is a working credential.
    if let Some(header) = verdict.set_cookie().map(printable) {
        let (name, attributes) = (header.split('=').next(), header.split_once(';'));
        let cookie =
            format!("{}=...;{}", name.unwrap_or_default(), attributes.unwrap_or_default().1);
        lines.push(("session", format!("the answer sets the cookie {cookie}")));
    }
    if verdict.redirect().is_some() {
        lines.push(("session", "the answer redirects to a path with a grant".into()));
    }
    for (name, value) in verdict.response_headers() {
        lines.push(("header", format!("{name}: {}", printable(value))));
    }
    if let Some(location) = verdict.refusal_redirect() {
        lines.push(("nginx answers", format!("302, to {}", printable(location))));
    } else if !verdict.status().passes() {
        lines.push(("nginx answers", verdict.deny_code.to_string()));
    }
}

fn viewer(verdict: &Verdict) -> Option<String> {
    Some(String::from_utf8_lossy(&verdict.viewer()?.collect::<Vec<_>>()).into_owned())
}

fn outcome(status: Status, reason: &str) -> String {
    if reason.is_empty() { status.to_string() } else { format!("{status} ({reason})") }
}

/// Escapes the characters with which a link could control a terminal.
fn printable(bytes: &[u8]) -> String {
    // These characters are invisible, end a line, or change the direction of the text after them.
    let is_formatting = |c| matches!(c, '\u{61C}' | '\u{200B}'..='\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2060}'..='\u{2069}' | '\u{FEFF}');
    let escape = |c: char| match c.is_control() || is_formatting(c) {
        true => c.escape_default().to_string(),
        false => c.to_string(),
    };
    String::from_utf8_lossy(bytes).chars().map(escape).collect()
}

fn describe_time(time: u64, now: u64) -> String {
    // jiff's `Timestamp` ends a day before the year 9999 does, and its `DateTime` does not.
    let since_epoch = jiff::SignedDuration::from_secs(time.try_into().unwrap_or(i64::MAX));
    let date = match jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0).checked_add(since_epoch) {
        Ok(date) => date.strftime("%Y-%m-%d %H:%M:%S UTC").to_string(),
        Err(_) => "after the year 9999".into(),
    };
    let distance = match time.cmp(&now) {
        std::cmp::Ordering::Less => format!("{} ago", describe_duration(now - time)),
        std::cmp::Ordering::Equal => "in this second".into(),
        std::cmp::Ordering::Greater => format!("in {}", describe_duration(time - now)),
    };
    format!("{date} ({time}), {distance}")
}

/// Formats a duration in its two largest units.
fn describe_duration(mut seconds: u64) -> String {
    let units =
        [(31_536_000, "year"), (86_400, "day"), (3600, "hour"), (60, "minute"), (1, "second")];
    let total = seconds;
    let largest = units.into_iter().skip_while(|(size, _)| total < *size).take(2);
    let description = largest.filter_map(|(size, unit)| {
        let count = seconds / size;
        seconds %= size;
        (count > 0).then(|| format!("{count} {unit}{}", if count == 1 { "" } else { "s" }))
    });
    description.collect::<Vec<_>>().join(" ")
}
