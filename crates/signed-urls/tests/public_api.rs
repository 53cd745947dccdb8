//! A caller of the released API, which must compile and pass in every later release: add to it,
//! and never change a line. So it shares no code with the other tests.

use std::error::Error;
use std::fmt::{Debug, Display};
use std::net::IpAddr;
use std::path::Path;

use signed_urls::{
    Diagnostic, Explanation, LoadError, Policy, Request, SignError, Signed, Signing, Status,
    UrlRequest, Verdict, explain, schema,
};

const NOW: u64 = 1_800_000_000;
const END: u64 = 1_800_003_600;
const CLIENT: [u8; 4] = [192, 0, 2, 1];

const POLICY: &str = "
default:
  algorithm: cloudflare
  keys: [{ name: new, secret: the-new-example-secret }, { name: old, secret: the-old-example-secret }]
exceptions:
  - { path: /tv/, algorithm: bunny, secret: an-example-secret, bindClientIp: true }
";

/// A server's own request, with only the methods that the trait was released with.
struct Served(String);

impl Request for Served {
    fn target(&self) -> &[u8] {
        self.0.as_bytes()
    }

    fn base_url(&self) -> &[u8] {
        b"https://example.com"
    }

    fn cookies(&self) -> &[u8] {
        b""
    }

    fn client_ip(&self) -> Option<IpAddr> {
        Some(CLIENT.into())
    }

    fn country(&self) -> &[u8] {
        b""
    }

    fn scratch(&self, len: usize) -> &mut [u8] {
        vec![0; len].leak()
    }
}

fn policy() -> Policy {
    Policy::parse(POLICY.as_bytes(), "policy.yaml").unwrap_or_else(|error| panic!("{error}"))
}

/// The compiler checks these.
const _: () = {
    const fn shared<T: Send + Sync + Unpin + 'static>() {}
    const fn value<T: Send + Sync + Clone + Debug + Display + 'static>() {}
    const fn error<T: Error + Send + Sync + Clone + 'static>() {}
    const fn copied<T: Send + Sync + Copy + Debug>() {}
    const fn compared<T: Eq + Display>() {}
    const fn shown<T: Debug>() {}
    const fn made_from_text<T: Send + Sync + Clone + Debug + From<String>>() {}
    const fn request<T: Request + Default + Send>() {}

    shared::<Policy>();
    shown::<Policy>();
    shared::<Signing>();
    value::<Diagnostic>();
    value::<Explanation>();
    error::<LoadError>();
    error::<SignError>();
    copied::<Verdict>();
    copied::<Status>();
    compared::<Status>();
    made_from_text::<Signed>();
    request::<UrlRequest>();
};

#[test]
fn a_servers_own_request_is_judged() {
    let mut signing: Signing = Signing::until(NOW).with_key("old");
    signing.set_expires(END);
    let policy = policy();
    let link: Signed = policy.sign("/a.mp4", &signing, NOW).unwrap();
    assert_eq!(link.cookie(), None::<&str>);

    let request = Served(link.url().into());
    // What a verdict lends outlives the verdict.
    let lent: (&str, Option<&str>, &[u8]) = {
        let verdict: Verdict<'_> = policy.judge(&request as &dyn Request, NOW);
        assert_eq!((verdict.status(), verdict.reason()), (Status::Valid, ""));
        assert_eq!(verdict.algorithm(), Some::<&'static str>("cloudflare"));
        assert_eq!((verdict.expires(), verdict.rate_limit()), (Some(END), None::<u64>));
        assert_eq!([verdict.set_cookie(), verdict.redirect()], [None::<&[u8]>; 2]);
        (verdict.rule(), verdict.key(), verdict.uri())
    };
    assert_eq!(lent, ("default", Some("old"), &b"/a.mp4"[..]));

    let late = policy.judge(&request, END + 1);
    let reason: &'static str = late.reason();
    assert_eq!(
        (late.status(), late.deny_code(), reason.is_empty()),
        (Status::Expired, 403_u16, false)
    );
}

#[test]
fn a_link_is_signed_for_a_prefix_and_a_client() {
    let (policy, client) = (policy(), IpAddr::from(CLIENT));
    let signing = Signing::until(END).with_prefix("/tv/a/").with_client_ip(client);
    let link = policy.sign(b"https://example.com/tv/a/1.ts", &signing, NOW).unwrap();
    let sibling = || UrlRequest::new(link.url().replace("1.ts", "2.ts"));
    assert_eq!(policy.judge(&sibling().with_client_ip(client), NOW).status(), Status::Valid);
    assert_eq!(policy.judge(&sibling().with_client_ip(None), NOW).status(), Status::BadSignature);
}

#[test]
fn what_cannot_be_signed_is_an_error() {
    let relative: SignError = policy().sign("a.mp4", &Signing::until(END), NOW).unwrap_err();
    let no_key: SignError = Signing::until(END).with_private_key(b"no PEM").err().unwrap();
    assert!(!relative.to_string().is_empty() && !no_key.to_string().is_empty());
}

#[test]
fn a_url_request_holds_what_it_is_given() {
    let typed = UrlRequest::new("https://Example.com/a b#c").with_cookie("a=1").with_country("GB");
    assert_eq!(
        [typed.base_url(), typed.target(), typed.country()],
        [&b"https://example.com"[..], b"/a%20b", b"GB"]
    );
    assert!(typed.cookies().starts_with(b"a=1"));
    assert_eq!((typed.client_ip(), typed.scratch(3).len()), (None, 3));
    assert_eq!(UrlRequest::raw("https://example.com", b"/a b".to_vec()).target(), b"/a b");
}

#[test]
fn statuses_keep_their_names() {
    for (status, name, passes) in [
        (Status::Valid, "valid", true),
        (Status::Open, "open", true),
        (Status::Denied, "denied", false),
        (Status::Missing, "missing", false),
        (Status::Malformed, "malformed", false),
        (Status::BadSignature, "bad_signature", false),
        (Status::UnknownKey, "unknown_key", false),
        (Status::Expired, "expired", false),
        (Status::NotYetValid, "not_yet_valid", false),
        (Status::OutOfScope, "out_of_scope", false),
        (Status::WrongClient, "wrong_client", false),
    ] {
        assert_eq!((status.as_str(), &*status.to_string(), status.passes()), (name, name, passes));
    }
}

#[test]
fn errors_and_warnings_say_where_they_are() {
    let error: LoadError =
        Policy::parse(b"default:\n  algorithm: none-such", Path::new("p.yaml")).unwrap_err();
    let [first]: &[Diagnostic] = error.diagnostics() else { panic!("{error}") };
    assert!(first.is_error() && first.to_string().starts_with("p.yaml:2: "));
    assert_eq!(first.source_line(), Some((2_u32, "  algorithm: none-such")));
    assert!(!error.is_unreadable());
    assert!(Policy::load("no/such/policy.yaml").unwrap_err().is_unreadable());

    let twice = format!("{POLICY}  - {{ path: /tv/, algorithm: deny }}");
    let policy = Policy::parse(twice.as_bytes(), "p.yaml").unwrap();
    let warnings: &[Diagnostic] = policy.warnings();
    assert!(warnings.iter().any(|it| !it.is_error() && it.to_string().starts_with("p.yaml:7: ")));
}

#[test]
fn a_policy_file_is_loaded_and_explained() {
    let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join("public-api.yaml");
    std::fs::write(&file, POLICY).unwrap();
    let link = Policy::load(&file).unwrap().sign("/a.mp4", &Signing::until(END), NOW).unwrap();
    let explanation: Explanation = explain(&file, &Served(link.url().into()), NOW).unwrap();
    assert_eq!(explanation.status(), Status::Valid);

    let json: serde_json::Value = serde_json::from_str(&explanation.to_json()).unwrap();
    let released = serde_json::json!({
        "status": "valid", "algorithm": "cloudflare", "rule": "default", "key": "new",
        "expires": END, "uri": "/a.mp4", "reason": null, "cause": null,
    });
    for (field, value) in released.as_object().unwrap() {
        assert_eq!(json.get(field), Some(value), "{field}");
    }
}

#[test]
fn the_schema_is_json() {
    let text: String = schema();
    assert!(serde_json::from_str::<serde_json::Value>(&text).unwrap()["$schema"].is_string());
}

/// A server's own request, with the methods that 0.2.0 added to the trait.
struct Upload(Served);

impl Request for Upload {
    fn target(&self) -> &[u8] {
        self.0.target()
    }

    fn base_url(&self) -> &[u8] {
        self.0.base_url()
    }

    fn cookies(&self) -> &[u8] {
        self.0.cookies()
    }

    fn client_ip(&self) -> Option<IpAddr> {
        self.0.client_ip()
    }

    fn country(&self) -> &[u8] {
        self.0.country()
    }

    fn method(&self) -> &[u8] {
        b"PUT"
    }

    fn for_each_header<'a>(&'a self, visit: &mut dyn FnMut(&'a [u8], &'a [u8])) {
        visit(b"X-User", b"ann");
    }

    fn variable(&self, name: &str) -> Option<&[u8]> {
        (name == "user").then_some(b"ann")
    }

    fn scratch(&self, len: usize) -> &mut [u8] {
        self.0.scratch(len)
    }
}

#[test]
fn a_link_is_signed_for_a_method_and_a_variable_and_names_its_viewer() {
    let text = "default: { algorithm: custom, hash: hmac-sha256, secret: an-example-secret, \
        template: $uri|$user|$arg_e, signature: $arg_s, expires: $arg_e, viewer: $user, methods: [PUT] }";
    let policy = Policy::parse(text.as_bytes(), "policy.yaml").unwrap();
    let signing = Signing::until(END)
        .with_method("PUT")
        .with_header("X-User", "ann")
        .with_variable("user", "ann");
    let link = policy.sign("/a.mp4", &signing, NOW).unwrap();

    let upload = Upload(Served(link.url().into()));
    let verdict = policy.judge(&upload, NOW);
    assert_eq!(verdict.status(), Status::Valid);
    assert_eq!(verdict.link().unwrap().to_string().len(), 24);
    assert_eq!(verdict.viewer().unwrap().clone().collect::<Vec<u8>>(), b"ann");

    let typed =
        UrlRequest::new(link.url()).with_header("X-User", "ann").with_variable("user", "ann");
    assert_eq!(policy.judge(&typed, NOW).status(), Status::WrongMethod);
    assert_eq!(policy.judge(&typed.with_method("PUT"), NOW).status(), Status::Valid);
}

#[test]
fn a_verdict_says_what_the_response_needs() {
    let text = "default: { algorithm: bunny, secret: an-example-secret, responseHeaders: true, \
        session: { secret: another-example-secret } }";
    let policy = Policy::parse(text.as_bytes(), "policy.yaml").unwrap();
    let url = "https://example.com/tv/main.m3u8?response-content-language=de";
    let request = UrlRequest::new(policy.sign(url, &Signing::until(END), NOW).unwrap().url());
    let verdict = policy.judge(&request, NOW);
    let headers: Vec<(&'static str, &[u8])> = verdict.response_headers().collect();
    assert_eq!(headers, [("Content-Language", &b"de"[..])]);
    assert_eq!(verdict.cache_control(), Some::<&'static str>("private, no-cache"));
    assert_eq!(verdict.refusal_redirect(), None::<&[u8]>);
    assert!(!verdict.is_preflight());
}

#[test]
fn the_statuses_of_0_2_0_keep_their_names() {
    for (status, name) in [
        (Status::WrongMethod, "wrong_method"),
        (Status::TooLong, "too_long"),
        (Status::Revoked, "revoked"),
        (Status::TooManyClients, "too_many_clients"),
    ] {
        assert_eq!((status.as_str(), status.passes()), (name, false));
    }
}

#[test]
fn a_verdict_names_its_tenant() {
    let text = "{ tenant: $host, default: { algorithm: allow, methods: [GET] } }";
    let policy = Policy::parse(text.as_bytes(), "policy.yaml").unwrap();
    for (url, tenant) in [("https://Acme.example/a", Some("acme.example")), ("/a", None)] {
        assert_eq!(policy.judge(&UrlRequest::new(url), 1_800_000_000).tenant(), tenant);
    }
}

#[test]
fn the_statuses_of_the_limits_keep_their_names() {
    for (status, name) in [
        (Status::TooManyStreams, "too_many_streams"),
        (Status::UsedUp, "used_up"),
        (Status::Unavailable, "unavailable"),
    ] {
        assert_eq!((status.as_str(), status.passes()), (name, false));
    }
}
