//! The URL that a verdict shows has no token of any protection, and is a safe cache key.

#![allow(clippy::string_slice, clippy::unwrap_used, reason = "a test may panic")]

mod common;

use std::collections::HashMap;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use signed_urls_engine::{Environment, Policy, Request, Status};

use self::common::*;

/// Returns the URL that is shown for a request under `monitor`.
fn shown_when_monitored(policy: &Policy, request: &dyn Request) -> String {
    let environment = Environment { may_serve_refused: true, ..Environment::at(NOW) };
    String::from_utf8_lossy(policy.judge_in(request, &environment).uri(request)).into()
}

/// `protection` guards `/docs/`, and the other rules know nothing of it.
fn policy_around(protection: &str) -> Policy {
    policy(&format!(
        "default: {{ algorithm: deny }}\nexceptions:
  - {{ path: /docs/, {} }}
  - {{ path: /open/, algorithm: allow }}
  - {{ path: /cors/, algorithm: allow, methods: [OPTIONS] }}
  - {{ path: /other/, {} }}",
        with_key(protection),
        with_key("fastly, signField: other"),
    ))
}

fn shown(policy: &Policy, request: &dyn Request) -> String {
    String::from_utf8(policy.judge(request, NOW).uri(request).into()).unwrap()
}

fn encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// True when `shown` has the last 22 bytes of the longest run of `target` that could be a signature.
fn leaks(shown: &str, target: &str) -> bool {
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let runs = target.split(['?', '&', '/', '=', ',']).filter(|run| !run.contains("aws4_request"));
    let signature = decode(runs.max_by_key(|run| run.len()).unwrap());
    decode(&decode(&decode(shown))).contains(&signature[signature.len() - 22..])
}

#[test]
fn no_token_is_shown_under_another_rule_or_inside_another_value() {
    for protection in protections() {
        let policy = policy_around(protection);
        let link = sign(&policy, protection, "/docs/a/b");
        if link.cookie().is_some() {
            continue;
        }
        let target = &link.url()[BASE.len()..];
        assert!(leaks(target, target), "{protection}");
        let other = sign(&policy, "", "/other/a").url()[BASE.len()..].to_owned();

        let mut targets = Vec::from(
            ["/Docs/", "/open/", "/cors/", "/other/", "/docs/../"]
                .map(|path| target.replace("/docs/", path)),
        );
        for outer in ["/open/a?a=1", "/Docs/a?a=1", "/docs/a?a=1", &other] {
            let once = encode(&format!("nor=\"{target}\",ot=v"));
            let twice = encode(&format!("nor=\"{}\",ot=v", encode(target)));
            targets.extend([once, twice].map(|value| format!("{outer}&CMCD={value}")));
        }
        for sent in targets {
            let get = || request(sent.as_str(), None);
            let preflight = get().with_method("OPTIONS");
            for shown in [
                shown(&policy, &get()),
                shown(&policy, &preflight),
                shown_when_monitored(&policy, &get()),
            ] {
                assert!(!leaks(&shown, target), "{protection}: {sent} is shown as {shown}");
            }
        }
    }
}

#[test]
fn a_denied_request_loses_the_whole_token() {
    for protection in protections() {
        let policy = policy_around(protection);
        let link = sign(&policy, protection, "/docs/a/b?q=1");
        let request = request(link.url()[BASE.len()..].replace("/docs/", "/Docs/"), None);
        assert_eq!(status(&policy, &request, NOW), Status::Denied, "{protection}");
        assert_eq!(shown(&policy, &request), "/Docs/a/b?q=1", "{protection}");
    }
}

#[test]
fn targets_that_may_be_served_never_share_a_key_even_if_a_client_sends_one_that_was_shown() {
    let policy = policy(&format!(
        "default: {{ algorithm: allow }}\nexceptions:
  - {{ path: /denied/, algorithm: deny }}
  - {{ path: /either/, {}, fallback: {{ algorithm: allow }} }}
  - {{ path: /docs/, {} }}",
        with_key("bunny"),
        with_key("alibaba"),
    ));
    let mut seen = HashMap::new();
    for start in ["/open", "/denied", "/either"] {
        for value in ["1", "2", &"a".repeat(32), &"b".repeat(32)] {
            for rest in [
                "?token=#",
                "?expires=#",
                "?token=#&expires=1",
                "?a=%3Ftoken%3D#",
                "/x/1900000000/#/y",
                "?a=/1900000000/#/y",
            ] {
                let mut target = start.to_owned() + &rest.replace('#', value);
                for _ in 0..3 {
                    let key = shown_when_monitored(&policy, &request(target.as_str(), None));
                    assert!(value.len() > 1 || key == target, "{target} is shown as {key}");
                    assert_eq!(*seen.entry(key.clone()).or_insert(target.clone()), target, "{key}");
                    target = key;
                }
            }
        }
    }
}
