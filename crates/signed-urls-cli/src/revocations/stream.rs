//! The client for the stream of revocations in Redis or Valkey.

use std::env::VarError;
use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use redis::{Client, Connection, RedisError, Value};
use signed_urls_engine::TenantName;
use signed_urls_engine::revocation::{Entry, Target};

const STREAM_KEY: &str = "signed-urls:revocations";
/// The start of the `kind` of an item for one tenant. A `sync` from before tenants skips such an
/// item, where it would ignore a mere extra field and revoke for all tenants.
const TENANT_KIND_PREFIX: &str = "tenant-";
const URL_VARIABLE: &str = "SIGNED_URLS_REDIS";
/// The maximum number of items that one Redis command reads.
pub const BATCH_SIZE: usize = 10_000;
/// How long XREAD blocks when there are no new items, in milliseconds.
const BLOCK_MS: u64 = 250;
/// The timeout for connecting to the server, and for each read and write.
const TIMEOUT: Duration = Duration::from_secs(5);
const NOT_A_STREAM: &str = "its answer is not a stream";

/// The Redis server that has the stream. Its `Display` output omits the password.
pub struct Server(Client);

/// A connection to the stream. It sends only XADD, XREAD and XRANGE, because operators' ACLs allow
/// nothing else.
pub struct Stream<'s> {
    server: &'s Server,
    connection: Connection,
}

/// An item's id, `MILLISECONDS-SEQUENCE`, as one number. The milliseconds are the upper 64 bits.
#[derive(Clone, Copy, PartialEq)]
pub struct Id(pub u128);

/// An entry of the Redis stream, not yet validated, since any application may have written it. It
/// is called an item to distinguish it from the list's [`Entry`].
#[derive(Clone, PartialEq)]
pub struct Item {
    pub id: Id,
    /// The item's field names and values, alternating.
    fields: Vec<Vec<u8>>,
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

    pub fn connect(&self) -> Result<Stream<'_>, String> {
        let connected = self.0.get_connection_with_timeout(TIMEOUT).and_then(|connection| {
            connection.set_read_timeout(Some(TIMEOUT))?;
            connection.set_write_timeout(Some(TIMEOUT))?;
            Ok(connection)
        });
        let connection = connected.map_err(|error| self.describe_error(&error))?;
        Ok(Stream { server: self, connection })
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

impl Stream<'_> {
    /// Appends `entries` to the stream, in one round trip.
    pub fn add(&mut self, entries: &[Entry]) -> Result<(), String> {
        let mut commands = redis::pipe();
        for Entry { target, until } in entries {
            let prefix = if target.tenant().is_some() { TENANT_KIND_PREFIX } else { "" };
            let kind = format!("{prefix}{}", target.kind());
            commands.cmd("XADD").arg(&[STREAM_KEY, "*", "kind", &kind, "id", &target.id()]);
            commands.arg(until.map(|until| ("until", until)));
            commands.arg(target.tenant().map(|tenant| ("tenant", tenant.as_str())));
        }
        commands.exec(&mut self.connection).map_err(|error| self.server.describe_error(&error))
    }

    /// Returns a batch of the items after `id`. With `should_wait`, blocks briefly if there are
    /// none.
    pub fn read_after(&mut self, id: Id, should_wait: bool) -> Result<Vec<Item>, String> {
        let mut command = redis::cmd("XREAD");
        command.arg(("COUNT", BATCH_SIZE, should_wait.then_some(("BLOCK", BLOCK_MS))));
        command.arg(("STREAMS", STREAM_KEY, id.to_string()));
        let reply = command
            .query(&mut self.connection)
            .map_err(|error| self.server.describe_error(&error))?;
        let items = match reply {
            Value::Nil => Some(Vec::new()),
            Value::Map(mut streams) => streams.pop().and_then(|(_, list)| parse_items(list)),
            streams => into_array(streams)
                .and_then(|mut streams| into_array(streams.pop()?)?.pop())
                .and_then(parse_items),
        };
        Ok(items.ok_or(NOT_A_STREAM)?)
    }

    /// Returns the first `count` items of each range of ids, in one round trip.
    pub fn read_ranges(
        &mut self,
        ranges: impl IntoIterator<Item = RangeInclusive<u128>>,
        count: usize,
    ) -> Result<Vec<Item>, String> {
        let mut commands = redis::pipe();
        for range in ranges {
            let (first, last) = (Id(*range.start()).to_string(), Id(*range.end()).to_string());
            commands.cmd("XRANGE").arg((STREAM_KEY, first, last, "COUNT", count));
        }
        let replies: Vec<Value> = commands
            .query(&mut self.connection)
            .map_err(|error| self.server.describe_error(&error))?;
        let lists: Option<Vec<_>> = replies.into_iter().map(parse_items).collect();
        Ok(lists.ok_or(NOT_A_STREAM)?.into_iter().flatten().collect())
    }
}

impl Id {
    fn parse(text: &[u8]) -> Option<Self> {
        let (milliseconds, sequence) = str::from_utf8(text).ok()?.split_once('-')?;
        let parse_part = |text: &str| text.parse::<u64>().ok().map(u128::from);
        Some(Self(parse_part(milliseconds)? << 64 | parse_part(sequence)?))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0 >> 64, self.0 as u64)
    }
}

impl Item {
    /// Parses the item as an entry of the list. An error never quotes the item, because someone may
    /// have pasted a signed link into it.
    pub fn entry(&self) -> Result<Entry, &'static str> {
        let (kind, tenant) = self.kind_and_tenant()?;
        let mut target = Target::parse(kind, self.field("id"))?;
        if let Target::Viewer(_) = target {
            // Normalize the name to what the file will contain, where a long name is truncated.
            target = Target::parse(kind, target.id().as_bytes())?;
        }
        let parse_seconds = |text| str::from_utf8(text).ok()?.parse().ok();
        let until = match self.field("until") {
            [] => None,
            text => Some(parse_seconds(text).ok_or("until must be whole Unix seconds")?),
        };
        let entry = Entry { target: target.for_tenant(tenant), until };
        entry.check_until()?;
        Ok(entry)
    }

    /// Returns the effect and the cause of a likely mistake in the item. `entry` must come from
    /// this item.
    pub fn warning(&self, entry: &Entry) -> Option<(&'static str, &'static str)> {
        if entry.target.tenant().is_none() && !self.field("tenant").is_empty() {
            let cause = "the field tenant counts only if kind is tenant-link or tenant-viewer";
            return Some(("applies to all tenants", cause));
        }
        Some(("probably revokes nobody", entry.target.warning(self.field("id"))?))
    }

    /// Returns the item's kind without [`TENANT_KIND_PREFIX`], and its tenant if it has that prefix.
    fn kind_and_tenant(&self) -> Result<(&[u8], Option<TenantName<'_>>), &'static str> {
        let kind = self.field("kind");
        match kind.split_at_checked(TENANT_KIND_PREFIX.len()) {
            Some((start, rest)) if start.eq_ignore_ascii_case(TENANT_KIND_PREFIX.as_bytes()) => {
                match self.field("tenant") {
                    [] => Err("its kind needs the field tenant"),
                    name => Ok((rest, Some(TenantName::parse(name)?))),
                }
            }
            _ => Ok((kind, None)),
        }
    }

    /// Returns the value of the field `name`, which is empty if the item has no such field.
    fn field(&self, name: &str) -> &[u8] {
        let found = self.fields.as_chunks().0.iter().find(|[key, _]| key == name.as_bytes());
        found.map_or(&[], |[_, value]| value)
    }
}

fn parse_items(list: Value) -> Option<Vec<Item>> {
    let item = |pair| {
        let [id, fields] = into_array(pair)?.try_into().ok()?;
        let id = Id::parse(&into_bytes(id)?)?;
        Some(Item {
            id,
            fields: into_array(fields)?.into_iter().map(into_bytes).collect::<Option<_>>()?,
        })
    };
    into_array(list)?.into_iter().map(item).collect()
}

fn into_array(value: Value) -> Option<Vec<Value>> {
    if let Value::Array(values) = value { Some(values) } else { None }
}

fn into_bytes(value: Value) -> Option<Vec<u8>> {
    if let Value::BulkString(bytes) = value { Some(bytes) } else { None }
}
