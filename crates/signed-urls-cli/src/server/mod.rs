//! The address of the Redis or Valkey server, and connections to it.

mod item;

use std::env::VarError;
use std::fmt;
use std::time::Duration;

use redis::{Client, Cmd, IntoConnectionInfo, Pipeline, RedisError, Value};

pub use self::item::{Id, Item, into_array, into_bytes, parse_items};

/// The error for a reply that should have been a stream's entries.
pub const NOT_A_STREAM: &str = "its answer is not a stream";
const URL_VARIABLE: &str = "SIGNED_URLS_REDIS";
/// The timeout for connecting to the server, and for each read and write.
const TIMEOUT: Duration = Duration::from_secs(5);

/// A Redis or Valkey server. Its `Display` output omits the password.
pub struct Server(Client);

pub struct Connection<'s> {
    server: &'s Server,
    socket: redis::Connection,
}

/// Why commands have failed. The messages contain neither the password nor control characters.
pub enum Failure {
    /// The server has answered with an error. The connection can still be used.
    Refused(String),
    /// The server is a replica, and has refused a write.
    ReadOnly(String),
    /// There was no answer, or not the expected one.
    Broken(String),
}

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
        let client = url.as_str().into_connection_info().and_then(|info| {
            // The documented ACLs do not allow CLIENT SETINFO, so Redis would log each attempt.
            let settings = info.redis_settings().clone().set_skip_set_lib_name();
            Client::open(info.set_redis_settings(settings))
        });
        let client = client.ok().filter(|_| !has_unescaped_password).ok_or_else(|| {
            format!(
                "{source} must be redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], the same with \
                rediss://, or unix:///PATH; percent-encode a password's punctuation"
            )
        })?;
        // Installing the TLS provider fails only if one is installed already.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        Ok(Some(Self(client)))
    }

    pub fn connect(&self) -> Result<Connection<'_>, String> {
        let connected = self.0.get_connection_with_timeout(TIMEOUT).and_then(|connection| {
            connection.set_read_timeout(Some(TIMEOUT))?;
            connection.set_write_timeout(Some(TIMEOUT))?;
            Ok(connection)
        });
        let socket = connected.map_err(|error| self.describe_error(&error))?;
        Ok(Connection { server: self, socket })
    }

    /// Returns a message for `error` that contains neither the password nor control characters.
    fn describe_error(&self, error: &RedisError) -> String {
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

impl Connection<'_> {
    /// Sends `commands` together, and returns their replies or the first error among them.
    ///
    /// `Pipeline::query` is not used because it waits for each reply even after a timeout, so that a
    /// silent server would hold up a thousand commands for over an hour.
    pub fn run(&mut self, commands: &Pipeline) -> Result<Vec<Value>, Failure> {
        let Self { server, socket } = self;
        let broken = |error| Failure::Broken(server.describe_error(&error));
        socket.send_packed_command(&commands.get_packed_pipeline()).map_err(broken)?;
        let replies: Result<Vec<_>, _> =
            (0..commands.len()).map(|_| socket.recv_response()).collect();
        let replies: Result<_, _> =
            replies.map_err(broken)?.into_iter().map(Value::extract_error).collect();
        replies.map_err(|error| match error.code() {
            Some("READONLY") => Failure::ReadOnly(server.describe_error(&error)),
            _ => Failure::Refused(server.describe_error(&error)),
        })
    }

    pub fn run_one(&mut self, command: Cmd) -> Result<Value, Failure> {
        Ok(self.run(redis::pipe().add_command(command))?.pop().unwrap_or(Value::Nil))
    }
}

impl From<Failure> for String {
    fn from(failure: Failure) -> Self {
        let (Failure::Refused(cause) | Failure::ReadOnly(cause) | Failure::Broken(cause)) = failure;
        cause
    }
}
