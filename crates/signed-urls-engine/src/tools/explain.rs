//! Explains how a verdict was reached, for `signed-urls verify`.

use std::cell::RefCell;
use std::fmt;
use std::path::Path;

use super::count_report::{CountReport, StoreAtTime};
use super::mistakes::Diagnosis;
use super::repairs;
use super::tenant::{advice_for_route, name_of};
use super::tenant_files::{CachedDirectories, TenantFiles, distinct};
use super::url_request::UrlRequest;
use crate::counts::CountStore;
use crate::document::diagnostic::LoadError;
use crate::document::loader::LoadOptions;
use crate::document::section::Section;
use crate::document::source::ParsedPolicyFile;
use crate::load;
use crate::policy::admit::Counting;
use crate::policy::judge::Environment;
use crate::policy::protection::Decision;
use crate::policy::tenants::TENANT;
use crate::policy::verdict::Verdict;
use crate::policy::{Policy, Protection};
use crate::session::Session;
use crate::token::view::View;
use crate::wire::extension::extension;
use crate::wire::request::Request;
use crate::wire::status::Status;
use crate::wire::tenant::{TenantName, TenantNameBuf};

/// The maximum number of tenants that are looked up for the repaired forms of a damaged URL.
const MAX_REPAIRED_TENANTS: usize = 4;

/// A verdict with an explanation. `Display` writes a report for people, whose wording may change.
#[derive(Clone, Debug)]
pub struct Explanation {
    status: Status,
    algorithm: Option<&'static str>,
    rule: String,
    tenant: Option<String>,
    key: Option<String>,
    expires: Option<u64>,
    link: Option<String>,
    viewer: Option<String>,
    uri: String,
    reason: &'static str,
    likely_cause: Option<String>,
    /// The JSON fields that only an explanation with counts has.
    counts: serde_json::Map<String, serde_json::Value>,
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
    explain_for_tenant(policy, None, None, request, now)
}

/// Works like [`explain`], with `tenant` in place of the value of the policy's option of that name.
/// With `counts`, it shows them and judges by them, and counts nothing itself.
pub fn explain_for_tenant(
    policy: impl AsRef<Path>,
    tenant: Option<TenantName>,
    counts: Option<&dyn CountStore>,
    request: &dyn Request,
    now: u64,
) -> Result<Explanation, LoadError> {
    let (path, files) = (policy.as_ref(), CachedDirectories::default());
    let mut source = ParsedPolicyFile::read_from(&files, path, load::VOCABULARY)?;
    source.options.tenant = tenant;
    if tenant.is_some() || !has_tenants(&source) {
        return explain_with(&source, counts, request, now);
    }
    // The tenant is found before any secret is read, so that only its key files are read then.
    source.options = LoadOptions { reads_secrets: false, reads_lists: false, ..source.options };
    let keyless = load::policy(&source, &source.loader(), None)?;
    let mut explanation = match name_of(&keyless, request) {
        Some(name) => explain_for_tenant(path, Some(name), counts, request, now)?,
        // Every rule denies a request that has no tenant, so no key is needed.
        None => explain_with(&source, counts, request, now)?,
    };
    if explanation.tenant.is_none()
        && let Some(cause) = damage_that_hides_tenant(path, &keyless, request, now)
    {
        explanation.set_cause(&cause);
    }
    Ok(explanation)
}

fn has_tenants(source: &ParsedPolicyFile) -> bool {
    let loader = source.loader();
    Section::open(&loader, loader.document.root).is_some_and(|top| top.has(&TENANT))
}

/// Returns the cause, if a URL with no known tenant is a damaged form of a link that has one. A
/// mail filter's wrapper, for one, has the filter's host.
fn damage_that_hides_tenant(
    path: &Path,
    keyless: &Policy,
    request: &dyn Request,
    now: u64,
) -> Option<String> {
    let mut tried = Vec::from_iter(name_of(keyless, request).map(TenantNameBuf::from));
    let candidates = repairs::candidates(request);
    let repaired = candidates.iter().filter_map(|candidate| {
        let (base_url, target) = (candidate.request.base_url(), candidate.request.target());
        let request = UrlRequest::copy_with_url(request, &keyless.variables, base_url, target);
        let name = TenantNameBuf::from(name_of(keyless, &request)?);
        (!tried.contains(&name)).then(|| tried.push(name.clone()))?;
        Some((candidate, request, name))
    });
    repaired.take(MAX_REPAIRED_TENANTS).find_map(|(candidate, request, name)| {
        let inner = explain_for_tenant(path, Some(name.as_name()), None, &request, now).ok()?;
        let cause = candidate.cause();
        inner.tenant.as_ref().map(|_| match inner.likely_cause {
            _ if inner.status.passes() => cause,
            Some(other) => format!("{cause}, and {other}"),
            None => format!("{cause}; without that, it is {}", outcome(inner.status, inner.reason)),
        })
    })
}

fn explain_with(
    source: &ParsedPolicyFile,
    counts: Option<&dyn CountStore>,
    request: &dyn Request,
    now: u64,
) -> Result<Explanation, LoadError> {
    let loader = source.loader();
    let policy = load::policy(source, &loader, None)?;
    let route = policy.route(request);
    let store = counts.map(|store| StoreAtTime { store, now });
    let checks_clients = request.client_ip().is_some();
    let counting = store.as_ref().map(|store| Counting { store, reserved: None, checks_clients });
    let verdict = route.judge(request, &Environment { counting, ..Environment::at(now) });
    let count_report = CountReport::new(counting, request, &verdict);

    let mut lines = vec![("status", outcome(verdict.status(), verdict.reason()))];
    lines.push(match route.rule.line {
        0 => ("rule", "none matches, so the path is open".into()),
        line => ("rule", format!("{} (line {line})", verdict.rule)),
    });
    let is_tenant_refused = route.tenant(request).is_err();
    let tenant_files = TenantFiles::of(&policy, verdict.tenant());
    let findings = route.rule.chain().flat_map(|protection| tenant_files.messages_for(protection));
    lines.extend(verdict.tenant().map(|name| ("tenant", name.to_string())));
    lines.extend(distinct(findings).iter().map(|text| ("key file", printable(text.as_bytes()))));
    let mut session = None;
    for protection in route.rule.chain().filter(|_| route.url_error.is_none() && !is_tenant_refused)
    {
        let trace = RefCell::default();
        let view = route.view(request, protection, now, Some(&trace));
        let decision = protection.decide_with(&view, counting.as_ref());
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
    lines.extend(count_report.lines(now));
    let mut groups: Vec<_> = route.rule.sessions().map(Session::group_name).collect();
    groups.dedup();
    lines.extend(groups.into_iter().map(|group| ("session group", group.into())));

    let secrets = loader.secrets.take();
    let (policy, secrets, tenant_files) = (&policy, &secrets, &tenant_files);
    let cause = match is_tenant_refused {
        true => advice_for_route(policy, &route, request),
        false => Diagnosis { source, policy, secrets, tenant_files, request, now }
            .cause(&route, &verdict),
    };
    let mut explanation = Explanation {
        status: verdict.status(),
        algorithm: verdict.algorithm(),
        rule: verdict.rule.into(),
        tenant: verdict.tenant().map(|name| name.to_string()),
        key: verdict.key().map(Into::into),
        expires: verdict.expires(),
        link: verdict.link().map(|id| id.to_string()),
        viewer: viewer(&verdict),
        uri: String::from_utf8_lossy(verdict.uri(request)).into_owned(),
        reason: verdict.reason(),
        likely_cause: None,
        counts: count_report.to_json(),
        lines,
    };
    cause.inspect(|cause| explanation.set_cause(cause));
    Ok(explanation)
}

impl Explanation {
    /// Returns the status, which says whether the request passes and, if not, why.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Returns one JSON object. `status`, `algorithm`, `rule`, `tenant`, `key`, `expires`, `link`,
    /// `viewer` and `uri` are as in the nginx variables, and `reason` and `cause` are in words. An
    /// empty value is null.
    pub fn to_json(&self) -> String {
        let mut object = serde_json::json!({
            "status": self.status.as_str(),
            "algorithm": self.algorithm,
            "rule": self.rule,
            "tenant": self.tenant,
            "key": self.key,
            "expires": self.expires,
            "link": self.link,
            "viewer": self.viewer,
            "uri": self.uri,
            "reason": Some(self.reason).filter(|reason| !reason.is_empty()),
            "cause": self.likely_cause,
        });
        object.as_object_mut().into_iter().for_each(|fields| fields.extend(self.counts.clone()));
        object.to_string()
    }

    fn set_cause(&mut self, cause: &str) {
        // A cause may quote the link, or a claim of its token.
        self.likely_cause = Some(printable(cause.as_bytes()));
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = self.lines.iter().map(|(label, text)| (*label, text));
        let cause = self.likely_cause.as_ref().map(|cause| ("likely cause", cause));
        lines.chain(cause).try_for_each(|(label, text)| writeln!(f, "{label:<13} {text}"))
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
        (None, Ok(claims)) if claims.optional.asks_for_renewal() => {
            "the token asks to be renewed, and tokens never are, so a stream will stop when it \
            expires; give the rule a session"
                .into()
        }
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
    lines.extend(verdict.rate_limit().map(|rate| match rate % 1000 {
        0 => ("rate limit", format!("{} kB/s", rate / 1000)),
        _ => ("rate limit", format!("{rate} bytes a second")),
    }));
    lines.extend(verdict.optional.methods().map(|methods| ("methods", printable(methods))));
    lines.extend(verdict.max_body_size().map(|size| ("body limit", format!("{size} bytes"))));
    for (name, value) in verdict.exposed_claims(request) {
        lines.push(("claim", format!("{}: {}", printable(name), printable(value))));
    }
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
        lines.push(("nginx answers", verdict.deny_code().to_string()));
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

pub(super) fn describe_time(time: u64, now: u64) -> String {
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
