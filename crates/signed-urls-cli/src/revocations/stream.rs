//! The stream of revocations in Redis or Valkey.

use std::env::VarError;
use std::fmt;
use std::time::Duration;

use redis::{Client, Connection, RedisError, Value};
use signed_urls::revocation::{Entry, Target};

const KEY: &str = "signed-urls:revocations";
const VARIABLE: &str = "SIGNED_URLS_REDIS";
const BATCH: usize = 10_000;
/// How long the server holds back an empty answer, in milliseconds.
const BLOCK: u64 = 250;
/// A server that is silent for so long is taken to be gone.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Where the stream is. It shows without its password.
pub struct Server(Client);

/// A connection, and how far it has read.
pub struct Stream<'s> {
    server: &'s Server,
    connection: Connection,
    last: Option<Item>,
}

/// An entry of the stream, as any application may have written it.
#[derive(Clone, PartialEq)]
pub struct Item {
    pub id: String,
    /// Names and values, by turns.
    fields: Vec<Vec<u8>>,
}

impl Server {
    /// The one that `--redis` names, or else the environment.
    pub fn named(flag: Option<&str>) -> Result<Option<Self>, String> {
        let (source, url) = match (flag, std::env::var(VARIABLE)) {
            (Some(url), _) => ("--redis", url.into()),
            (None, Ok(url)) if !url.is_empty() => (VARIABLE, url),
            (None, Err(VarError::NotUnicode(_))) => return Err(format!("{VARIABLE} is not UTF-8")),
            (None, _) => return Ok(None),
        };
        // Otherwise, a part of the password could be taken for the host, and be shown.
        let rest = url.split_once("://").map_or("", |(_, rest)| rest);
        let is_cut = rest
            .split_once(['/', '?', '#'])
            .is_some_and(|(host, after)| !host.is_empty() && after.contains('@'));
        let client = Client::open(url.as_str()).ok().filter(|_| !is_cut).ok_or_else(|| {
            format!(
                "{source} must be redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], the same with \
                rediss://, or unix:///PATH; percent-encode a password's punctuation"
            )
        })?;
        // It fails only if there is one already.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        Ok(Some(Self(client)))
    }

    pub fn connect(&self) -> Result<Stream<'_>, String> {
        let connected = self.0.get_connection_with_timeout(TIMEOUT).and_then(|connection| {
            connection.set_read_timeout(Some(TIMEOUT))?;
            connection.set_write_timeout(Some(TIMEOUT))?;
            Ok(connection)
        });
        let connection = connected.map_err(|error| self.cause(&error))?;
        Ok(Stream { server: self, connection, last: None })
    }

    fn cause(&self, error: &RedisError) -> String {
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

impl Stream<'_> {
    pub fn add(&mut self, entries: &[Entry]) -> Result<(), String> {
        let mut commands = redis::pipe();
        for Entry { target, until } in entries {
            commands.cmd("XADD").arg(&[KEY, "*", "kind", target.kind(), "id", &target.id()]);
            commands.arg(until.map(|until| ("until", until)));
        }
        commands.exec(&mut self.connection).map_err(|error| self.server.cause(&error))
    }

    /// The items after the last that it gave. It waits a moment if there are none.
    pub fn next_items(&mut self) -> Result<Vec<Item>, String> {
        let after = self.last.as_ref().map_or("0", |last| &last.id);
        let mut read = redis::cmd("XREAD");
        read.arg(("COUNT", BATCH, "BLOCK", BLOCK, "STREAMS", KEY, after));
        let answer = read.query(&mut self.connection).map_err(|error| self.server.cause(&error))?;
        let items = match answer {
            Value::Nil => Some(Vec::new()),
            Value::Map(mut streams) => streams.pop().and_then(|(_, list)| items(list)),
            streams => array(streams).and_then(|mut it| array(it.pop()?)?.pop()).and_then(items),
        };
        let items = items.ok_or("its answer is not a stream")?;
        if self.has_lost_its_place()? {
            self.rewind();
        } else if let Some(last) = items.last() {
            self.last = Some(last.clone());
        }
        Ok(items)
    }

    /// Has it give all items again.
    pub fn rewind(&mut self) {
        self.last = None;
    }

    /// A stream without the last item that was read may be a new one, with lower ids.
    fn has_lost_its_place(&mut self) -> Result<bool, String> {
        let Some(last) = &self.last else { return Ok(false) };
        let answer =
            redis::cmd("XRANGE").arg(&[KEY, &last.id, &last.id]).query(&mut self.connection);
        let found = items(answer.map_err(|error| self.server.cause(&error))?);
        Ok(found.is_none_or(|found| found.first() != Some(last)))
    }
}

impl Item {
    /// The cause of a fault never quotes the item, which may hold a pasted link.
    pub fn entry(&self) -> Result<Entry, &'static str> {
        let kind = self.field("kind");
        let mut target = Target::parse(kind, self.field("id"))?;
        if let Target::Viewer(_) = target {
            // As the file will have it, where a long name is cut off.
            target = Target::parse(kind, target.id().as_bytes())?;
        }
        let seconds = |text| str::from_utf8(text).ok()?.parse().ok();
        let until = match self.field("until") {
            [] => None,
            text => Some(seconds(text).ok_or("until must be whole Unix seconds")?),
        };
        Ok(Entry { target, until })
    }

    fn field(&self, name: &str) -> &[u8] {
        let found = self.fields.as_chunks().0.iter().find(|[key, _]| key == name.as_bytes());
        found.map_or(&[], |[_, value]| value)
    }
}

fn items(list: Value) -> Option<Vec<Item>> {
    let item = |pair| {
        let [id, fields] = array(pair)?.try_into().ok()?;
        let id = String::from_utf8(bytes(id)?).ok()?;
        Some(Item { id, fields: array(fields)?.into_iter().map(bytes).collect::<Option<_>>()? })
    };
    array(list)?.into_iter().map(item).collect()
}

fn array(value: Value) -> Option<Vec<Value>> {
    if let Value::Array(values) = value { Some(values) } else { None }
}

fn bytes(value: Value) -> Option<Vec<u8>> {
    if let Value::BulkString(bytes) = value { Some(bytes) } else { None }
}
