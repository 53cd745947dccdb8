//! Tests the exact errors and warnings for invalid policies, and the variations in syntax that
//! loading accepts.

mod common;

use signed_urls_engine::{Policy, Status};

use self::common::*;

/// Returns the errors and warnings for a policy file called `p`, one per line.
fn diagnostics_of(text: impl AsRef<[u8]>) -> String {
    let loaded = Policy::parse(text.as_ref(), "p");
    let diagnostics = loaded.as_ref().map_or_else(|error| error.diagnostics(), Policy::warnings);
    let line = |diagnostic: &signed_urls_engine::Diagnostic| {
        format!("{} {diagnostic}\n", if diagnostic.is_error() { "error" } else { "warning" })
    };
    diagnostics.iter().map(line).collect()
}

/// `findings.txt` contains cases separated by blank lines. Each is a policy, a line with `=>`, and
/// the expected diagnostics.
#[test]
fn each_mistake_produces_its_diagnostic() {
    let mut differences = String::new();
    for case in include_str!("findings.txt").split("\n\n") {
        let (policy, expected) = case.split_once("=>\n").unwrap();
        if diagnostics_of(policy).trim() != expected.trim() {
            differences += &format!("{policy}=>\n{}\n", diagnostics_of(policy));
        }
    }
    assert!(differences.is_empty(), "these policies produce different diagnostics:\n{differences}");
}

#[test]
fn a_secret_given_as_secret_env_is_not_echoed() {
    for key in ["DEADBEEFCAFE", "JBSWY3DPEHPK3PXP", "correct_horse", "A1B2C3_D4E5F6", "hunter2"] {
        let output =
            diagnostics_of(format!("default: {{algorithm: cloudflare, secretEnv: {key}}}"));
        assert!(output.contains("not set") && !output.contains(key), "{output}");
    }
}

#[test]
fn a_whole_number_may_be_written_as_a_float() {
    let with = |leeway| {
        format!(
            r#"{{"default": {{"algorithm": "cloudflare", "secret": "a", "leeway": {leeway}}}}}"#
        )
    };
    for leeway in ["1800.0", "1800.00", "1.8e3", "1.8E+3", "\"1800.0\""] {
        let policy = policy(&with(leeway));
        let link = request_for(&sign(&policy, "", "/a"));
        assert_eq!(status(&policy, &link, EXPIRES + 1800), Status::Valid, "{leeway}");
        assert_eq!(status(&policy, &link, EXPIRES + 1801), Status::Expired, "{leeway}");
    }
    for leeway in ["1800.5", "1.800", "1e99", "-1.0", "\"NaN\"", "\"inf\""] {
        assert!(
            diagnostics_of(with(leeway)).contains("default.leeway: must be a whole number"),
            "{leeway}"
        );
    }
}

fn diagnostics_for_rule(key: &str, value: &str) -> String {
    let rule = serde_json::json!({ "algorithm": "deny", key: value });
    diagnostics_of(format!(r#"{{"default": {{"algorithm": "allow"}}, "exceptions": [{rule}]}}"#))
}

#[test]
fn a_mistyped_rule_loads_with_a_warning() {
    let cases: &[(&str, &str, &[&str])] = &[
        ("path", "typographic quote", &["”/a/”", "«/a/»", "/a/”"]),
        ("path", "stray quote", &["`/a/`", "'/a/'", "/a/\"", "'a/", "[\"/a/\"]"]),
        (
            "path",
            "several paths",
            &["/a/, /b/", "/a,/b", "/a /b", "/a/|/b/", "a/, b/", "/a/ and /b/", "/a/、/b/"],
        ),
        ("path", "semicolon", &["/a/;", "/a/,"]),
        ("path", "no-break space, U+00A0", &["/my\u{A0}files/"]),
        ("path", "invisible", &["/a/\u{200B}", "\u{FEFF}/a/", "/pri\u{AD}vate/", "/a\u{200D}/"]),
        ("path", "host", &["cdn.example.com/a/", "//cdn.example/a/"]),
        ("path", "regular expression", &["^/a/", "/(a|b)/", "/v[0-9]/", "/a/$"]),
        ("path", "nginx location", &["~ ^/a/", "= /a"]),
        ("path", "braces", &["/{a,b}/"]),
        ("path", "placeholder", &["/users/{id}/", "/users/:id/", "${PREFIX}/", "/{{ prefix }}/"]),
        ("pathFilter", "typographic quote", &["“*.mp4”", "“hd/*", "*.ts”"]),
        ("pathFilter", "stray quote", &["`*.mp4`", "'*.mp4", "*.mp4\""]),
        (
            "pathFilter",
            "several patterns",
            &["*.mp4, *.ts", "*.mp4 *.ts", "*.mp4|*.ts", "*.mp4;*.ts", "hd/*,sd/*", "a.mp4, b.mp4"],
        ),
        ("pathFilter", "invisible", &["*.mp4\u{200E}"]),
        ("pathFilter", "white space", &["*.mp4 ", "*.mp4\n"]),
        ("pathFilter", "full URL", &["https://cdn.example.com/*", "*://*/a/*"]),
        (
            "pathFilter",
            "regular expression",
            &[r".*\.mp4", "^hd/", "*.mp4$", "*.(mp4|ts)", "*.mp[34]", "seg[0-9]*"],
        ),
        ("pathFilter", "backslash", &[r"hd\*"]),
        ("pathFilter", "braces", &["*.{mp4,ts}"]),
        ("pathFilter", "negate", &["!*.jpg"]),
        ("pathFilter", "query", &["*.mp4?dl=1"]),
        ("pathFilter", ".. segment", &["./hd/*"]),
        ("pathFilter", "none of its files", &["hd/"]),
        ("pathFilter", "put it in extensions", &[".mp4", "mp4"]),
        ("extensions", "typographic quote", &["“mp4”", "‘mp4", "mp4’"]),
        ("extensions", "stray quote", &["`mp4`", "'mp4'", "mp4\""]),
        ("extensions", "invisible", &["mp4\u{200B}"]),
        ("extensions", "full-width", &["ｍｐ４", "mp4，ts", "mp4、ts"]),
        ("extensions", "not as a pattern", &["mp[34]", "{mp4}", "mp4$", "[mp4]"]),
        ("extensions", "Cyrillic", &["m\u{440}4"]),
    ];
    for (key, cause, values) in cases {
        for value in *values {
            let output = diagnostics_for_rule(key, value);
            let has_position = output.starts_with(&format!("warning p:1: exceptions[0].{key}: "));
            assert!(
                has_position && output.contains(cause) && output.lines().count() == 1,
                "{value}: {output}"
            );
        }
    }
}

#[test]
fn an_unusual_but_plausible_name_gets_no_warning() {
    let names = [
        "/Smith, John/",
        "/rock'n'roll/",
        "/Tom’s films/",
        "/the “best” of/",
        "/'90s/",
        "/C#/",
        "/a+b (2020) [1080p]/",
        "/[2019-2020]/",
        "/{3F2504E0-4F89}/",
        "/example.com/",
        "/~user/",
        "/$web/",
        "/hls/,a.mp4,b.mp4,.urlset/",
        "/w_100,h_50/",
        "/a;v=1/",
        "/Mr. Robot - S01/",
        "/動画\u{3000}一覧/",
        "/می\u{200C}خواهم/",
        "/at 9.41\u{202F}AM/",
        "/a%2C%20/b/",
    ];
    for name in names {
        assert_eq!(diagnostics_for_rule("path", name), "", "{name}");
        assert_eq!(diagnostics_for_rule("pathFilter", &format!("{name}*")), "", "{name}");
    }
    for filter in [
        "*.*",
        "index.*",
        ".*",
        "*/",
        "/",
        ".env",
        "* - *.mp3",
        "*, *",
        "hd/* (1).mp4",
        "**/*.ts",
        "seg-???.ts",
        "*/https://*",
        "*“live”",
        "*[hd].mkv",
    ] {
        assert_eq!(diagnostics_for_rule("pathFilter", filter), "", "{filter}");
    }
    for extension in ["c++", "7z", "tar-gz", "bak~", "док", "mp4\u{A0}", "*"] {
        assert_eq!(diagnostics_for_rule("extensions", extension), "", "{extension}");
    }
}

#[test]
fn each_limit_has_its_message() {
    let rules = |count| format!("algorithms: [{}]", "{name: deny, path: /a},".repeat(count));
    let chain = |length| {
        format!(
            "default: {}null{}",
            "{algorithm: deny, fallback: ".repeat(length),
            "}".repeat(length)
        )
    };
    let keys = |count| {
        format!(
            "default: {{algorithm: cloudflare, keys: [{}]}}",
            "{secret: secret-a},".repeat(count)
        )
    };
    let commented_out = "# - {name: deny, path: /a}\n".repeat(100_000) + &rules(1);
    for within_limit in [rules(100_000), chain(8), keys(16), commented_out] {
        assert!(Policy::parse(within_limit.as_bytes(), "p").is_ok());
    }
    let bomb: String = (1..12)
        .map(|level| format!("a{level}: &a{level} [{}]\n", format!("*a{},", level - 1).repeat(9)))
        .collect();
    for (text, message) in [
        (rules(100_001), "p:1: algorithms: a policy has at most 100,000 rules"),
        (
            chain(9),
            &format!("p:1: default{}: a rule has at most 7 fallbacks", ".fallback".repeat(8)),
        ),
        (
            format!("[{}", "a #\n".repeat(300_000)),
            "p:1: what follows is too long to read as one {...} or [...]; use JSON, or YAML's indented style",
        ),
        ("- &a b\n".repeat(200_001), "p:200001: a policy has at most 200,000 anchors"),
        (keys(17), "p:1: default.keys: must list from 1 to 16 keys"),
        (" ".repeat((32 << 20) + 1), "p: the file is larger than 32 MiB"),
        (
            format!("a0: &a0 x\n{bomb}"),
            "p:8: the policy is larger than 32 MiB or 4 million values, with its aliases expanded",
        ),
        (
            format!("a: {}{}", "[".repeat(70), "]".repeat(70)),
            "p:1: the policy is nested more than 64 deep",
        ),
    ] {
        assert_eq!(diagnostics_of(text), format!("error {message}\n"));
    }
}

#[test]
fn empty_and_badly_encoded_files_are_reported() {
    for (bytes, message) in [
        (b"".as_slice(), "p:1: the policy is empty; it needs \"default\" or \"algorithms\""),
        (b"default:\n  secret: caf\xe9\n", "p:2: this line is not UTF-8: save the file as UTF-8"),
        (b"algorithms: []\n\0- more", "p:2: this line holds a NUL byte"),
        (b"\xff\xfea", "p: the file is broken UTF-16: save it as UTF-8"),
    ] {
        assert_eq!(diagnostics_of(bytes), format!("error {message}\n"));
    }
}

#[test]
fn json_comments_and_trailing_commas_are_reported() {
    for (text, message) in [
        ("// ours\n{}", "p.json:1: not valid JSON: it cannot have comments"),
        (
            "{\n\"default\": {},\n}",
            "p.json:3: not valid JSON: key must be a string; is there a comma too many, a comment, or a quote missing?",
        ),
    ] {
        assert_eq!(Policy::parse(text.as_bytes(), "p.json").unwrap_err().to_string(), message);
    }
}

#[test]
fn a_policy_means_the_same_however_it_is_typed_or_saved() {
    let plain = "algorithms:\n  - name: cdn77\n    type: QUERY\n    path: /my files\n    extensions: [mp4]\n    leeway: 5\n    secret: 00123456\n";
    let link = request_for(&sign(
        &policy(&plain.replace("00123456", "'00123456'")),
        "",
        "/my files/a.mp4",
    ));
    let texts = [
        plain,
        "algorithms: {name: CDN77, type: query, path: my%20files, extensions: .MP4, leeway: '5', rewritePath: 'TRUE', secret: 00123456}",
        "---\nalgorithms:\n- &a {name: cdn77, type: QUERY, path: /x, leeway: 5, secret: 00123456}\n- {<<: *a, path: /my files}\n...\n",
        "{\n\t\"algorithms\": [{\"name\": \"cdn77\", \"type\": \"QUERY\", \"path\": \"\\/my files\", \"leeway\": 5.0, \"secret\": \"00123456\"}]\n}",
    ];
    let to_utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    for text in
        texts.iter().flat_map(|text| ["\n", "\r\n", "\r"].map(|end| text.replace('\n', end)))
    {
        for text in [format!("\u{FEFF}{text}"), text] {
            for bytes in [
                text.clone().into_bytes(),
                to_utf16(&text, u16::to_le_bytes),
                to_utf16(&text, u16::to_be_bytes),
            ] {
                let policy = Policy::parse(&bytes, "p").unwrap();
                assert!(policy.warnings().is_empty(), "{text}");
                assert_eq!(status(&policy, &link, EXPIRES + 5), Status::Valid, "{text}");
            }
        }
    }
}

#[test]
fn no_message_shows_a_misplaced_secret() {
    const SECRET: &str = "Zq83hd7Kw91x";
    for text in [
        "default: {algorithm: cloudflare, secret: @, leeway: x}",
        "default: {algorithm: cloudflare, secrte: @}",
        "default: {algorithm: cloudflare, secretEnv: @}",
        "default: {algorithm: cloudflare, secretEnv: KEY=@}",
        "default: {algorithm: cloudflare, secretEnv: SK_LIVE_@}",
        "{@: &a {algorithm: x}, default: *a}",
        "default: {algorithm: cloudflare, secret: a,@}",
        "default: {algorithm: cloudflare, secret:@}",
        "default: {algorithm: cloudflare, secret @}",
        "default: {algorithm: cloudflare, secret: [@]}",
        "default: {algorithm: cloudflare, keys: [@]}",
        "default: {algorithm: cloudflare, secret: *@}",
        "default: {algorithm: cloudflare, secret: !@ }",
        "default: {algorithm: cloudflare, secret: \"@}",
        "default: {algorithm: akamai, secret: @, salt: @}",
        "default: {algorithm: alibaba, secret: @, signatureFormat: '@[P][T]'}",
        "default: {algorithm: secure-link, secret: a, template: $uri @}",
        "default:\n  algorithm: cloudflare\n  secret:\n@\n",
        "{\"default\": {\"algorithm\": \"cloudflare\", \"secret\": \"@\" \"leeway\": 1}}",
    ] {
        let error = Policy::parse(text.replace('@', SECRET).as_bytes(), "p").unwrap_err();
        assert!(
            !format!("{error} {error:?}").contains(SECRET.trim_start_matches('Z')),
            "{error:?}"
        );
    }
    assert!(
        !format!("{:?}", policy(&format!("default: {{algorithm: cloudflare, secret: {SECRET}}}")))
            .contains(SECRET)
    );
}
