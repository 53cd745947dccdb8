//! The credentials that sign requests to a bucket, and the two file formats that they come in.

use serde::Deserialize;
use zeroize::Zeroizing;

use crate::document::section::is_url_safe_name;
use crate::document::text;
use crate::sigv4::Secret;

const MAX_KEY_ID_LEN: usize = 256;
const MAX_TOKEN_LEN: usize = 16 << 10;

/// An access key, with the session token and the expiry that temporary credentials have. It has no
/// `Debug`, so that it cannot reach a log.
pub struct Credentials {
    pub(super) key_id: Box<str>,
    pub(super) secret: Secret,
    /// The session token, which is empty if there is none.
    pub(super) session_token: Zeroizing<String>,
    expires: Option<jiff::Timestamp>,
}

/// The output of a `credential_process`, such as `aws configure export-credentials`.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ProcessOutput {
    access_key_id: Option<String>,
    secret_access_key: Option<String>,
    session_token: Option<String>,
    expiration: Option<String>,
}

impl Credentials {
    /// Returns credentials that have no session token and do not expire.
    pub(crate) fn permanent(key_id: &str, secret: Secret) -> Self {
        Self { key_id: key_id.into(), secret, session_token: Zeroizing::default(), expires: None }
    }

    /// Parses AWS's shared credentials file, or the JSON of `credential_process`. An error never
    /// quotes the file.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = text::decode(bytes).map_err(|_| "it is not text")?;
        match text.trim_start().chars().next() {
            None => Err("it is empty".into()),
            Some('{') => Self::from_json(&text),
            Some(_) => Self::from_ini(&text),
        }
    }

    /// Returns the time of expiry as text, if that time has come by the Unix time `now`.
    pub fn expired_at(&self, now: u64) -> Option<String> {
        let expires = self.expires.filter(|time| time.as_second() <= now.cast_signed())?;
        Some(expires.to_string())
    }

    fn from_json(text: &str) -> Result<Self, String> {
        // serde's own messages are not used, because they may quote a value.
        let output: ProcessOutput =
            serde_json::from_str(text).map_err(|error| match error.is_eof() {
                true => "its JSON ends too early, so it may be half written".to_owned(),
                false => format!("line {} is not the JSON of credential_process", error.line()),
            })?;
        let secret = output.secret_access_key.map(Zeroizing::new);
        let token = Zeroizing::new(output.session_token.unwrap_or_default());
        let expires = output.expiration.map(|time| time.parse()).transpose();
        Ok(Self {
            expires: expires.map_err(|_| "its Expiration is not a time as 2030-01-01T00:00:00Z")?,
            ..Self::from_fields(
                &output.access_key_id.ok_or("it has no AccessKeyId")?,
                &secret.ok_or("it has no SecretAccessKey")?,
                &token,
            )?
        })
    }

    fn from_ini(text: &str) -> Result<Self, String> {
        let (mut is_default, mut has_default) = (false, false);
        let (mut key_id, mut secret, mut token) = (None, None, "");
        for (index, line) in text.lines().map(str::trim).enumerate() {
            if line.is_empty() || line.starts_with(['#', ';']) {
                continue;
            }
            if let Some((profile, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']'))
            {
                is_default = profile.trim() == "default";
                has_default |= is_default;
                continue;
            }
            let (name, value) = line.split_once('=').ok_or_else(|| {
                format!("line {} is neither [PROFILE] nor NAME = VALUE", index + 1)
            })?;
            match (is_default, name.trim().to_ascii_lowercase().as_str()) {
                (true, "aws_access_key_id") => key_id = Some(value.trim()),
                (true, "aws_secret_access_key") => secret = Some(value.trim()),
                (true, "aws_session_token") => token = value.trim(),
                _ => {}
            }
        }
        if !has_default {
            return Err("it has no [default] profile, and no other profile is used".into());
        }
        Self::from_fields(
            key_id.ok_or("its [default] profile has no aws_access_key_id")?,
            secret.ok_or("its [default] profile has no aws_secret_access_key")?,
            token,
        )
    }

    /// Checks the fields. The key id and the token are sent in headers, so neither may contain
    /// white space or a control character.
    fn from_fields(key_id: &str, secret: &str, token: &str) -> Result<Self, String> {
        if !(1..=MAX_KEY_ID_LEN).contains(&key_id.len()) || !is_url_safe_name(key_id) {
            return Err("its access key id is not 1 to 256 letters, digits and - . _ ~".into());
        }
        if secret.is_empty() {
            return Err("its secret access key is empty".into());
        }
        if token.len() > MAX_TOKEN_LEN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("its session token is not one word of at most 16 KiB".into());
        }
        // AWS starts the id of every temporary key with ASIA.
        if key_id.starts_with("ASIA") && token.is_empty() {
            return Err("it has a temporary access key and no session token".into());
        }
        let session_token = Zeroizing::new(token.to_owned());
        Ok(Self { session_token, ..Self::permanent(key_id, Secret::new(secret.as_bytes())?) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> (String, String) {
        let credentials = Credentials::parse(text.as_bytes()).unwrap();
        (credentials.key_id.into(), credentials.session_token.to_string())
    }

    #[test]
    fn only_the_default_profile_is_read() {
        let text = "# note\r\n[a]\naws_access_key_id=A\naws_session_token=x\n\n[default]\r\n\
            AWS_ACCESS_KEY_ID = B\r\naws_secret_access_key = s\nregion = r\n[c]\naws_access_key_id=C";
        assert_eq!(parsed(text), ("B".into(), String::new()));
    }

    #[test]
    fn a_session_token_is_read_from_either_format() {
        let ini =
            "[default]\naws_access_key_id=A\naws_secret_access_key=s\naws_session_token=t/+==";
        let json =
            r#"{"Version":1,"AccessKeyId":"A","SecretAccessKey":"s","SessionToken":"t\/+=="}"#;
        assert_eq!(parsed(ini), ("A".into(), "t/+==".into()));
        assert_eq!(parsed(json), ("A".into(), "t/+==".into()));
    }

    #[test]
    fn credentials_expire_at_their_expiration() {
        let json =
            r#"{"AccessKeyId":"A","SecretAccessKey":"s","Expiration":"1970-01-01T01:01:40+01:00"}"#;
        let credentials = Credentials::parse(json.as_bytes()).unwrap();
        assert_eq!(credentials.expired_at(99), None);
        assert_eq!(credentials.expired_at(100).unwrap(), "1970-01-01T00:01:40Z");
    }

    #[test]
    fn an_error_names_the_cause_and_quotes_nothing() {
        for (text, cause) in [
            (" \n", "is empty"),
            ("hunter2", "line 1 is neither"),
            ("[hunter2]\naws_access_key_id=A\naws_secret_access_key=s", "no [default] profile"),
            ("[default]\naws_secret_access_key=hunter2", "no aws_access_key_id"),
            ("[default]\naws_access_key_id=hunter2", "no aws_secret_access_key"),
            (
                "[default]\naws_access_key_id=A\naws_secret_access_key=",
                "secret access key is empty",
            ),
            (
                "[default]\naws_access_key_id=ASIA1\naws_secret_access_key=hunter2",
                "no session token",
            ),
            (r#"{"AccessKeyId":"A","SecretAccessKey":"hunter2"#, "half written"),
            (r#"{"AccessKeyId":["hunter2"]}"#, "line 1 is not the JSON"),
            (r#"{"Credentials":{"SecretAccessKey":"hunter2"}}"#, "no AccessKeyId"),
            (r#"{"AccessKeyId":"A, hunter2","SecretAccessKey":"s"}"#, "access key id is not"),
            (r#"{"AccessKeyId":"A","SecretAccessKey":"s","Expiration":"hunter2"}"#, "Expiration"),
            (
                r#"{"AccessKeyId":"A","SecretAccessKey":"s","SessionToken":"a\r\nhunter2:"}"#,
                "session token is not",
            ),
        ] {
            let error = Credentials::parse(text.as_bytes()).err().unwrap();
            assert!(error.contains(cause), "{text}: {error}");
            assert!(!error.contains("hunter2"), "{text}: {error}");
        }
    }
}
