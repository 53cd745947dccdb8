//! Detects secrets that are easy to guess, usually because a script, a template or a person wrote
//! something else where the real secret belongs.
//!
//! The messages never quote the secret, or say which known placeholder it matched.

use std::ffi::{OsStr, OsString};
use std::rc::Rc;

use rustc_hash::FxHashSet;
use zeroize::Zeroizing;

use super::environment::is_clearly_variable_name;
use super::loader::Loader;

/// The shortest secret that causes no warning. Anyone with a signed link can test guesses offline,
/// and a GPU can try every shorter secret within hours. Eight is also NIST's minimum for a
/// password, and no vendor generates a shorter key.
const MIN_SECRET_LEN: usize = 8;
/// The maximum number of file names that are read from the policy's directory.
const MAX_DIRECTORY_ENTRIES: usize = 10_000;

/// Common placeholders, and the text that languages and deployment tools print for a missing,
/// hidden or unconverted value, in lower case. Text in angle brackets, such as `<no value>`, is
/// detected separately.
const PLACEHOLDERS: &[&str] = &[
    "null",
    "(null)",
    "nil",
    "none",
    "undefined",
    "nan",
    "true",
    "false",
    "array",
    "system.byte[]",
    "system.security.securestring",
    "(sensitive value)",
    "(known after apply)",
    "redacted",
    "[redacted]",
    "[masked]",
    "changeme",
    "change-me",
    "change_me",
    "placeholder",
    "password",
];
/// The prefixes of formatting mistakes such as JavaScript's `[object Promise]` and Go's
/// `%!s(<nil>)`.
const PLACEHOLDER_PREFIXES: &[&str] = &["[object ", "%!s(", "%!v("];

/// The delimiters that shells and template languages put around a variable or an expression.
const TEMPLATE_DELIMITERS: &[(&str, &str)] = &[
    ("${", "}"),
    ("$(", ")"),
    ("{{", "}}"),
    ("{%", "%}"),
    ("<%", "%>"),
    ("#{", "}"),
    ("%{", "}"),
    ("%(", ")s"),
];
/// The delimiters of shells, Windows, Autoconf and others that also occur in real secrets. They
/// indicate a template only if they enclose an identifier.
const NAME_DELIMITERS: &[(&str, &str)] =
    &[("$", ""), ("$env:", ""), ("%", "%"), ("@", "@"), ("{", "}"), ("__", "__")];
/// The prefixes of references that 1Password, Vault, AWS, SOPS or Ansible should have replaced with
/// the secret.
const REFERENCE_PREFIXES: &[&str] =
    &["op://", "vault:", "ref+vault:", "arn:aws:", "ENC[", "$ANSIBLE_VAULT;"];

const PATH_PREFIXES: &[&str] =
    &["./", "../", "~/", "file:", "/etc/", "/run/", "/var/", "/home/", "/Users/"];
const KEY_FILE_EXTENSIONS: &[&str] = &[".key", ".pem", ".txt", ".secret", ".env", ".json"];

/// The reason why a secret is easy to guess.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weakness {
    Placeholder,
    Template,
    VariableName,
    Path,
    Short,
}

impl Weakness {
    /// Returns the weakness of `secret`, if it has one. Pass the secret as it is written, before it
    /// is decoded from hex or base64.
    pub fn of(secret: &[u8]) -> Option<Self> {
        let text = str::from_utf8(secret).unwrap_or_default().trim().trim_matches(['"', '\'']);
        if is_placeholder(text) {
            Some(Self::Placeholder)
        } else if is_template(text) {
            Some(Self::Template)
        } else if is_path(text) {
            Some(Self::Path)
        } else if text.contains('_') && is_clearly_variable_name(text) {
            Some(Self::VariableName)
        } else {
            (secret.trim_ascii().len() < MIN_SECRET_LEN).then_some(Self::Short)
        }
    }

    pub fn message(self) -> &'static str {
        match self {
            Self::Placeholder => {
                "the secret looks like a placeholder, or what a script writes for a missing value, \
                so anyone can guess it; signed-urls keygen makes a good one"
            }
            Self::Template => "looks like a template that was not filled in; it is used as typed",
            Self::VariableName => {
                "the secret looks like a variable's name, and that text itself is used as the key; \
                to read an environment variable, name it in secretEnv"
            }
            Self::Path => {
                "the secret looks like a file's path, and that text itself is used as the key; \
                to read a file, name it in secretFile"
            }
            Self::Short => {
                "the secret is under 8 bytes, so one link is enough to find it by trial; \
                signed-urls keygen makes a good one"
            }
        }
    }
}

/// Returns true if `secret` is the name of a file in the policy's directory. The function lists the
/// directory, because opening the name would pass the secret to the kernel and its audit log.
pub fn is_file_in_policy_directory(loader: &Loader, secret: &str) -> bool {
    let names: Rc<FxHashSet<OsString>> = loader.cached("", || {
        let entries = std::fs::read_dir(loader.resolve(".")).into_iter().flatten().flatten();
        Rc::new(entries.take(MAX_DIRECTORY_ENTRIES).map(|entry| entry.file_name()).collect())
    });
    names.contains(OsStr::new(secret))
}

fn is_placeholder(text: &str) -> bool {
    let text = Zeroizing::new(text.to_ascii_lowercase());
    let is_words =
        |words: &str| words.bytes().all(|b| b.is_ascii_lowercase() || b" _-".contains(&b));
    PLACEHOLDERS.contains(&text.as_str())
        || PLACEHOLDER_PREFIXES.iter().any(|prefix| text.starts_with(prefix))
        || strip_delimiters(&text, ("<", ">")).is_some_and(is_words)
        || !text.is_empty() && text.bytes().all(|b| b == b'*')
}

fn is_template(text: &str) -> bool {
    let has_embedded_variable = |(open, close): (&str, &str)| {
        let inside = text.split_once(open).and_then(|(_, rest)| rest.split_once(close));
        inside.is_some_and(|(name, _)| is_identifier(name.trim()))
    };
    ["${", "{{"].iter().chain(REFERENCE_PREFIXES).any(|prefix| text.starts_with(prefix))
        || TEMPLATE_DELIMITERS
            .iter()
            .any(|&pair| strip_delimiters(text, pair).is_some() || has_embedded_variable(pair))
        || NAME_DELIMITERS
            .iter()
            .any(|&pair| strip_delimiters(text, pair).is_some_and(is_identifier))
}

/// Returns true for a name that is all upper case or all lower case, such as `URL_SECRET` or
/// `vault.url_secret`. Random text mixes the cases, or has digits between its letters.
fn is_identifier(name: &str) -> bool {
    let words = || name.split(['_', '.']).map(|word| word.trim_end_matches(char::is_numeric));
    let letters = || words().flat_map(str::bytes);
    letters().count() >= 3
        && (letters().all(|b| b.is_ascii_uppercase()) || letters().all(|b| b.is_ascii_lowercase()))
}

/// Returns true if `text` looks like a file path. A leading slash is not enough, because one in 64
/// base64 keys starts with a slash.
fn is_path(text: &str) -> bool {
    let is_path_byte = |b: u8| b.is_ascii_alphanumeric() || b"/._-".contains(&b);
    let is_lower_case = || text.bytes().all(|b| is_path_byte(b) && !b.is_ascii_uppercase());
    let slashes = text.matches('/').count();
    let is_windows = matches!(text.as_bytes(), [b'A'..=b'Z', b':', b'\\', ..]);
    is_windows
        || PATH_PREFIXES.iter().any(|prefix| text.starts_with(prefix))
        || text.starts_with('/') && slashes > 1 && is_lower_case()
        || ["secret/", "secrets/", "keys/"].iter().any(|directory| text.contains(directory))
        || text.bytes().all(is_path_byte)
            && KEY_FILE_EXTENSIONS.iter().any(|end| text.ends_with(end))
}

fn strip_delimiters<'t>(text: &'t str, (open, close): (&str, &str)) -> Option<&'t str> {
    text.strip_prefix(open)?.strip_suffix(close)
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
    use sha2::{Digest, Sha256};

    use super::*;

    fn assert_all(expected: Option<Weakness>, secrets: &[&str]) {
        for secret in secrets {
            assert_eq!(Weakness::of(secret.as_bytes()), expected, "{secret}");
        }
    }

    #[test]
    fn what_scripts_write_for_a_missing_value_is_recognised() {
        let secrets = [
            "null",
            "NULL",
            "\"null\"",
            "null\n",
            "None",
            "undefined",
            "<no value>",
            "<nil>",
            "%!s(<nil>)",
            "[object Promise]",
            "<your-secret-here>",
            "**********",
            "CHANGE_ME",
        ];
        assert_all(Some(Weakness::Placeholder), &secrets);
    }

    #[test]
    fn an_unexpanded_variable_is_recognised() {
        let secrets = [
            "${KEY}",
            "$URL_SECRET",
            "$url_secret",
            "$(cat secret)",
            "{{ .Values.urlSecret }}",
            "<%= @secret %>",
            "%URL_SECRET%",
            "@URL_SECRET@",
            "__URL_SECRET__",
            "#{secret}",
            "%(secret)s",
            "$env:URL_SECRET",
            "cdn-${URL_SECRET}",
            "v1-{{ vault.secret }}",
            "op://prod/cdn/key",
        ];
        assert_all(Some(Weakness::Template), &secrets);
        assert_all(Some(Weakness::VariableName), &["URL_SECRET", "CDN77_KEY_2026"]);
    }

    #[test]
    fn a_path_is_recognised() {
        let secrets = [
            "/etc/nginx/secret",
            "/run/secrets/URL_SECRET",
            "/opt/cdn/k1",
            "./secret",
            "~/cdn",
            "secrets/cdn",
            "signing.key",
            r"C:\keys\cdn",
            "file:///k",
        ];
        assert_all(Some(Weakness::Path), &secrets);
    }

    #[test]
    fn eight_bytes_are_enough() {
        assert_all(Some(Weakness::Short), &["a", "hunter2", "hunter2\n"]);
        assert_all(None, &["hunter22"]);
        assert_eq!(Weakness::of(b"\xFF\xFE\xFD"), Some(Weakness::Short));
    }

    #[test]
    fn a_handwritten_secret_with_punctuation_is_not_reported() {
        let secrets = [
            "$ecretPassw0rd",
            "$2y$10$N9qo8uLOickgx2ZMRZoMye",
            "nullify-everything",
            "%a8Fk2LqZ9%",
            "<x7Gq2LpZ0>",
            "/9Xk/2LqZ+a8Fw==",
            "correct horse battery",
            "DEADBEEFCAFE",
        ];
        assert_all(None, &secrets);
    }

    #[test]
    fn no_generated_key_is_reported() {
        for number in 0..20_000_u32 {
            let key = &Sha256::digest(number.to_le_bytes())[..16];
            assert_eq!(Weakness::of(key), None, "{key:?}");
            let (hex, upper) = (const_hex::encode(key), const_hex::encode_upper(key));
            assert_all(None, &[&hex, &upper, &STANDARD.encode(key), &URL_SAFE_NO_PAD.encode(key)]);
        }
    }
}
