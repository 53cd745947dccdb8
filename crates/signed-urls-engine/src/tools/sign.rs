//! Makes links that a policy accepts.

use super::probe::Probe;
use super::tenant::advice_for_route;
use super::tenant_files::TenantFiles;
use super::url_request::UrlRequest;
use crate::policy::viewer::ViewerSource;
use crate::policy::{Policy, Protection, Rule};
use crate::token::link::Viewer;
use crate::token::signing::{SignError, SignResult, Signed, Signing, sign_error};
use crate::token::signing_request::SigningRequest;
use crate::wire::bytes::split_once;
use crate::wire::normalize::{escape_like_browser, normalize_origin, normalize_target};
use crate::wire::request::Request;
use crate::wire::status::Status;
use crate::wire::time::{MAX_EXPIRY, MAX_TIME};
use crate::wire::url::{Url, split_origin};

/// The first Unix time that has ten digits, in 2001.
const MIN_EXPIRY: u64 = 1_000_000_000;
const TEN_DIGITS: &str = "the expiry must be Unix seconds of ten digits";

impl Policy {
    /// Signs `url`, which is absolute or a path, under the rule that it falls under. The URL is
    /// first normalized, so that browsers and other clients send it unchanged.
    pub fn sign(
        &self,
        url: impl AsRef<[u8]>,
        signing: &Signing,
        now: u64,
    ) -> Result<Signed, SignError> {
        let given_url = url.as_ref();
        if !(MIN_EXPIRY..=MAX_EXPIRY).contains(&signing.expires) {
            return sign_error(TEN_DIGITS);
        }
        let fields = &signing.link_fields;
        if fields.not_before.is_some_and(|start| start >= signing.expires) {
            return sign_error("--not-before must be earlier than the expiry");
        }
        if !given_url.starts_with(b"/") && split_origin(given_url).is_none() {
            return sign_error("a URL must start with http://, https:// or /");
        }
        let sent = UrlRequest::new(given_url);
        let request =
            UrlRequest::raw(normalize_origin(sent.base_url()), normalize_target(sent.target()));
        let probe = Probe::of(signing);
        let request = probe.complete(request).with_unknown_headers();
        let route = self.route_without_path_token(&request, Url::parse(&request, request.target()));
        if let Some(fault) = route.url_error {
            return sign_error(fault.text());
        }
        let tenant = route.tenant(&request).or_else(|reason| {
            sign_error(advice_for_route(self, &route, &request).unwrap_or(reason.text().into()))
        })?;
        let signing_request = SigningRequest::new(
            &request,
            &route.url,
            route.rule.directory(),
            tenant,
            signing,
            now,
        )?;
        let (protection, mut signed) = sign_with_rule(self, route.rule, &signing_request)?;

        let probe = probe.within_limits_of(&signed);
        let now = now.max(signed.client.start.or(fields.not_before).unwrap_or(0));
        let check_request = probe.request_for(&signed);
        let verdict = self.judge(&check_request, now);
        // Only some formats can write a time of more than ten digits and read it back.
        if signing.expires > MAX_TIME && verdict.expires() != Some(signing.expires) {
            return sign_error(format!("{TEN_DIGITS}, under this rule"));
        }
        if !matches!(verdict.status(), Status::Valid | Status::Expired) {
            return sign_error(format!(
                "the link would be refused as {}: {}",
                verdict.status(),
                verdict.reason()
            ));
        }

        if let Some(viewer) = &fields.viewer
            && verdict.link.viewer.map(Viewer::name) != Some(viewer.as_bytes())
        {
            return sign_error(
                "the link would not name that viewer: its field is not signed in such a link, or cannot hold that text",
            );
        }

        let mut warnings = probe.unsigned_flags(self, &signed, now);
        let keyless = signing_request
            .without_private_key()
            .and_then(|keyless| sign_with(self, protection, &keyless).ok());
        if keyless.is_some_and(|keyless| keyless.url == signed.url) {
            warnings.push("it signs with its secret, so --private-key is not used".into());
        }
        let with_rule_name =
            |text| format!("rule {} ({}): {text}", route.rule.label, protection.spec.name);
        signed.warnings = warnings.into_iter().map(with_rule_name).collect();

        if let Some((_, fragment)) = split_once(given_url, b'#') {
            signed.url = format!("{}#{}", signed.url, escape_like_browser(fragment));
        }
        Ok(signed)
    }
}

/// Returns a warning for each of the command's flags that had no effect on `link`.
pub fn signing_warnings(link: &Signed) -> &[String] {
    &link.warnings
}

/// Signs with the first protection of `rule` that can.
fn sign_with_rule<'r>(
    policy: &Policy,
    rule: &'r Rule,
    signing: &SigningRequest,
) -> SignResult<(&'r Protection, Signed)> {
    let mut first_error = None;
    for protection in rule.chain().filter(|protection| protection.spec.has_links()) {
        match sign_with(policy, protection, signing) {
            Ok(signed) => return Ok((protection, signed)),
            Err(error) => first_error
                .get_or_insert(format!("rule {} ({}): {error}", rule.label, protection.spec.name)),
        };
    }
    sign_error(first_error.unwrap_or_else(|| {
        let names: Vec<_> = rule.chain().map(|protection| protection.spec.name).collect();
        format!("it falls under no signing rule: rule {} is {}", rule.label, names.join(", then "))
    }))
}

fn sign_with(policy: &Policy, protection: &Protection, signing: &SigningRequest) -> SignResult {
    if protection.lacks_key_of(signing.tenant) {
        let files = TenantFiles::of(policy, signing.tenant.name);
        return sign_error(files.why_no_key(protection.key_format));
    }
    let method = signing.request.method();
    if !protection.methods.allow(method) {
        return sign_error(format!(
            "its methods leave out {}; give --method",
            method.escape_ascii()
        ));
    }
    let sign = |signing: &SigningRequest| protection.algorithm.sign(signing);
    match (signing.viewer(), &protection.viewer) {
        (Some(_), None) => {
            sign_error("--viewer needs the option viewer, which names the field to put it in")
        }
        (Some(viewer), Some(ViewerSource::Param(name))) => {
            signing.with_query_param(name, viewer)?.sign_with(sign)
        }
        _ => signing.sign_with(sign),
    }
}
