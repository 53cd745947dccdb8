//! Makes links that a policy accepts.

use super::url_request::UrlRequest;
use crate::policy::{Policy, Protection, Rule};
use crate::token::order::Order;
use crate::token::signing::{SignError, SignResult, Signed, Signing, cannot};
use crate::wire::bytes::split_once;
use crate::wire::request::Request;
use crate::wire::spelling::{escape_for_wire, stable_origin, stable_spelling};
use crate::wire::status::Status;
use crate::wire::time::LATEST;
use crate::wire::url::{Url, split_origin};

/// The first time that has ten digits, in 2001.
const EARLIEST: u64 = 1_000_000_000;

impl Policy {
    /// Signs `url`, absolute or a path, under the rule that it falls under. It is first spelt so
    /// that browsers and other clients send it unchanged.
    pub fn sign(
        &self,
        url: impl AsRef<[u8]>,
        signing: &Signing,
        now: u64,
    ) -> Result<Signed, SignError> {
        let typed = url.as_ref();
        if !(EARLIEST..=LATEST).contains(&signing.expires) {
            return cannot("the expiry must be Unix seconds of ten digits");
        }
        if !typed.starts_with(b"/") && split_origin(typed).is_none() {
            return cannot("a URL must start with http://, https:// or /");
        }
        let sent = UrlRequest::new(typed);
        let request =
            UrlRequest::raw(stable_origin(sent.base_url()), stable_spelling(sent.target()));
        let request = complete(signing, request).partial();
        let route = self.route_as_is(&request, Url::parse(&request, request.target()));
        if let Some(fault) = route.fault {
            return cannot(fault.reason);
        }
        let mut signed = sign_under(route.rule, &Order::new(&request, &route.url, signing, now)?)?;

        let check = complete(signing, UrlRequest::new(&signed.url));
        let check = check.with_cookie(signed.cookie().unwrap_or_default());
        let check = (signed.variables.iter())
            .fold(check, |it, (name, value)| it.with_variable(name, value));
        let verdict = self.judge(&check, now);
        if !matches!(verdict.status(), Status::Valid | Status::Expired) {
            return cannot(format!(
                "the link would be refused as {}: {}",
                verdict.status(),
                verdict.reason()
            ));
        }
        if let Some((_, fragment)) = split_once(typed, b'#') {
            signed.url = format!("{}#{}", signed.url, escape_for_wire(fragment));
        }
        Ok(signed)
    }
}

/// `request`, with all that the link's own request will have.
fn complete(signing: &Signing, request: UrlRequest) -> UrlRequest {
    let request = request.with_method(&signing.method).with_client_ip(signing.client_ip);
    let (headers, variables) = (signing.headers.iter(), signing.variables.iter());
    let request = headers.fold(request, |request, (name, value)| request.with_header(name, value));
    variables.fold(request, |request, (name, value)| request.with_variable(name, value))
}

/// Signs with the first protection of `rule` that can.
fn sign_under(rule: &Rule, order: &Order) -> SignResult {
    let mut first_error = None;
    for protection in rule.chain().filter(|protection| protection.spec.has_links()) {
        match sign_with(protection, order) {
            Ok(signed) => return Ok(signed),
            Err(error) => first_error
                .get_or_insert(format!("rule {} ({}): {error}", rule.label, protection.spec.name)),
        };
    }
    cannot(first_error.unwrap_or_else(|| {
        let names: Vec<_> = rule.chain().map(|protection| protection.spec.name).collect();
        format!("it falls under no signing rule: rule {} is {}", rule.label, names.join(", then "))
    }))
}

fn sign_with(protection: &Protection, order: &Order) -> SignResult {
    let method = order.request.method();
    if !protection.methods.allow(method) {
        return cannot(format!("its methods leave out {}; give --method", method.escape_ascii()));
    }
    order.fill(|order| protection.algorithm.sign(order))
}
