//! The client for the stream of revocations in Redis or Valkey.

use std::ops::RangeInclusive;

use redis::Value;
use signed_urls_engine::TenantName;
use signed_urls_engine::revocation::{Entry, Target};

use crate::server::{Connection, Id, Item, NOT_A_STREAM, Server, into_array, parse_items};

const STREAM_KEY: &str = "signed-urls:revocations";
/// The start of the `kind` of an item for one tenant. A `sync` from before tenants skips such an
/// item, where it would ignore a mere extra field and revoke for all tenants.
const TENANT_KIND_PREFIX: &str = "tenant-";
/// The start of the `kind` of an item that takes a revocation back. An older `sync` skips such an
/// item, so its tenant needs no kind of its own.
const UNREVOKE_KIND_PREFIX: &str = "unrevoke-";
/// The maximum number of items that one Redis command reads.
pub const BATCH_SIZE: usize = 10_000;
/// How long XREAD blocks when there are no new items, in milliseconds.
const BLOCK_MS: u64 = 250;

/// A connection to the stream. It sends only XADD, XREAD and XRANGE, because operators' ACLs allow
/// nothing else.
pub struct Stream<'s> {
    connection: Connection<'s>,
}

/// What an item asks for.
pub enum Change {
    Revoke(Entry),
    Unrevoke(Target),
}

impl<'s> Stream<'s> {
    pub fn connect(server: &'s Server) -> Result<Self, String> {
        Ok(Self { connection: server.connect()? })
    }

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
        Ok(self.connection.run(&commands).map(drop)?)
    }

    /// Appends an item that takes back the revocation of each of `targets`, in one round trip.
    pub fn add_unrevocations(&mut self, targets: &[Target]) -> Result<(), String> {
        let mut commands = redis::pipe();
        for target in targets {
            let kind = format!("{UNREVOKE_KIND_PREFIX}{}", target.kind());
            commands.cmd("XADD").arg(&[STREAM_KEY, "*", "kind", &kind, "id", &target.id()]);
            commands.arg(target.tenant().map(|tenant| ("tenant", tenant.as_str())));
        }
        Ok(self.connection.run(&commands).map(drop)?)
    }

    /// Returns a batch of the items after `id`. With `should_wait`, blocks briefly if there are
    /// none.
    pub fn read_after(&mut self, id: Id, should_wait: bool) -> Result<Vec<Item>, String> {
        let mut command = redis::cmd("XREAD");
        command.arg(("COUNT", BATCH_SIZE, should_wait.then_some(("BLOCK", BLOCK_MS))));
        command.arg(("STREAMS", STREAM_KEY, id.to_string()));
        let reply = self.connection.run_one(command)?;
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
        let replies = self.connection.run(&commands)?;
        let lists: Option<Vec<_>> = replies.into_iter().map(parse_items).collect();
        Ok(lists.ok_or(NOT_A_STREAM)?.into_iter().flatten().collect())
    }
}

impl Item {
    /// Parses the item. An error never quotes the item, because someone may have pasted a signed
    /// link into it.
    pub fn change(&self) -> Result<Change, &'static str> {
        let Some(kind) = self.kind_after(UNREVOKE_KIND_PREFIX) else {
            return self.entry().map(Change::Revoke);
        };
        // An empty tenant is an error, because it would otherwise lift the entry for all tenants.
        let tenant = self.optional_field("tenant").map(TenantName::parse).transpose()?;
        Ok(Change::Unrevoke(self.target(kind)?.for_tenant(tenant)))
    }

    /// Returns true if the item's kind asks to take a revocation back, even if the item is invalid.
    pub fn is_unrevocation(&self) -> bool {
        self.kind_after(UNREVOKE_KIND_PREFIX).is_some()
    }

    fn target(&self, kind: &[u8]) -> Result<Target, &'static str> {
        match Target::parse(kind, self.field("id"))? {
            // Normalize the name to what the file will contain, where a long name is truncated.
            target @ Target::Viewer(_) => Target::parse(kind, target.id().as_bytes()),
            target => Ok(target),
        }
    }

    fn entry(&self) -> Result<Entry, &'static str> {
        let (kind, tenant) = self.kind_and_tenant()?;
        let target = self.target(kind)?;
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
        match (self.kind_after(TENANT_KIND_PREFIX), self.field("tenant")) {
            (None, _) => Ok((self.field("kind"), None)),
            (Some(_), []) => Err("its kind needs the field tenant"),
            (Some(kind), name) => Ok((kind, Some(TenantName::parse(name)?))),
        }
    }

    /// Returns the rest of the item's kind, if that starts with `prefix` in any letter case.
    fn kind_after(&self, prefix: &str) -> Option<&[u8]> {
        let (start, rest) = self.field("kind").split_at_checked(prefix.len())?;
        start.eq_ignore_ascii_case(prefix.as_bytes()).then_some(rest)
    }
}
