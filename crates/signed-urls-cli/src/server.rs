//! The address of the Redis or Valkey server, and connections to it.

use std::env::VarError;
use std::fmt;
use std::time::Duration;

use redis::{Client, Connection, RedisError};

const URL_VARIABLE: &str = "SIGNED_URLS_REDIS";
/// The timeout for connecting to the server, and for each read and write.
const TIMEOUT: Duration = Duration::from_secs(5);

/// A Redis or Valkey server. Its `Display` output omits the password.
pub struct Server(Client);

impl Server {
    /// Returns the server that `--redis` names, or else the one in `SIGNED_URLS_REDIS`, if any.
    pub fn from_flag_or_env(flag: Option<&str>) -> Result<Option<Self>, String> {
        let (source, url) = match (flag, std::env::var(URL_VARIABLE)) {
            (Some(url), _) => ("--redis", url.into()),
            (None, Ok(url)) if !url.is_empty() => (URL_VARIABLE, url),
            (None, Err(VarError::NotUnicode(_))) => {
                return Err(format!("{URL_VARIABLE} is not UTF-8"));
            }
            (None, _) => return Ok(None),
        };
        // Reject a URL whose password has an unescaped `/`, `?` or `#`. Part of the password could
        // otherwise be parsed as the host, and appear in messages.
        let rest = url.split_once("://").map_or("", |(_, rest)| rest);
        let has_unescaped_password = rest
            .split_once(['/', '?', '#'])
            .is_some_and(|(host, after)| !host.is_empty() && after.contains('@'));
        let client = Client::open(url.as_str())
            .ok()
            .filter(|_| !has_unescaped_password)
            .ok_or_else(|| {
                format!(
                    "{source} must be redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], the same with \
                rediss://, or unix:///PATH; percent-encode a password's punctuation"
                )
            })?;
        // Installing the TLS provider fails only if one is installed already.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        Ok(Some(Self(client)))
    }

    pub fn connect(&self) -> Result<Connection, String> {
        let connected = self.0.get_connection_with_timeout(TIMEOUT).and_then(|connection| {
            connection.set_read_timeout(Some(TIMEOUT))?;
            connection.set_write_timeout(Some(TIMEOUT))?;
            Ok(connection)
        });
        connected.map_err(|error| self.describe_error(&error))
    }

    /// Returns a message for `error` that contains neither the password nor control characters.
    pub fn describe_error(&self, error: &RedisError) -> String {
        if error.is_timeout() {
            return format!("no answer within {} seconds", TIMEOUT.as_secs());
        }
        // A server's error may quote the command that it was sent.
        let password = self.0.get_connection_info().redis_settings().password();
        let text = match password.filter(|password| !password.is_empty()) {
            Some(password) => error.to_string().replace(password, "********"),
            None => error.to_string(),
        };
        text.replace(char::is_control, " ")
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Redis at {}", self.0.get_connection_info().addr())
    }
}
