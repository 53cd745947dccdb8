//! The Redis commands that read and write counts. docs/redis.md lists them in an ACL.

use redis::{Pipeline, Value};
use signed_urls_engine::counts::Record;

use super::format::{
    FEED_KEY, FEED_SECONDS, KEY_PREFIX, MAX_RECORDS_PER_ENTRY, RECORDS_FIELD, SENDER_FIELD,
    encode_records, has_key, key_of, value_of,
};
use crate::now;
use crate::server::{
    Connection, Failure, Id, Item, NOT_A_STREAM, Server, into_array, into_bytes, parse_items,
};

/// The most entries of the feed that one command reads, which is at most 4.5 MB of records.
pub const MAX_ENTRIES_PER_READ: usize = 200;
/// About how many keys one SCAN visits.
const KEYS_PER_SCAN: usize = 1000;
const UNEXPECTED_REPLY: &str = "its answer is not that of a Redis server";

pub struct Store<'s>(Connection<'s>);

/// Records that are to be written to Redis.
#[derive(Default)]
pub struct Outbox {
    /// Records whose keys are overwritten.
    pub changed: Vec<Record>,
    /// Records whose keys were missing. Their machine may write a newer version meanwhile.
    pub missing: Vec<Record>,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.changed.is_empty() && self.missing.is_empty()
    }
}

impl<'s> Store<'s> {
    pub fn connect(server: &'s Server) -> Result<Self, String> {
        server.connect().map(Self)
    }

    /// Writes `outbox` to the feed and to its keys, and returns the id of the last new entry. That is
    /// one transaction, so a record that is found under its key has also been sent to all machines.
    ///
    /// `recent` is the id of a recent entry. Trimming goes by that, and so by Redis's clock.
    pub fn write(
        &mut self,
        outbox: &Outbox,
        sender: &str,
        recent: Option<Id>,
    ) -> Result<Id, Failure> {
        let reply = self.0.run(&write_commands(outbox, sender, recent, now()))?.pop();
        let last_id = reply.and_then(into_array).and_then(|mut replies| {
            replies.truncate(replies.len().saturating_sub(1));
            Id::parse(&into_bytes(replies.pop()?)?)
        });
        last_id.ok_or_else(|| Failure::Broken(UNEXPECTED_REPLY.into()))
    }

    /// Returns the id of the feed's last entry.
    pub fn last_id(&mut self) -> Result<Option<Id>, String> {
        let mut command = redis::cmd("XREVRANGE");
        command.arg((FEED_KEY, "+", "-", "COUNT", 1));
        let items = parse_items(self.0.run_one(command)?).ok_or(NOT_A_STREAM)?;
        Ok(items.first().map(|item| item.id))
    }

    /// Returns a batch of the feed's entries from `first` to `last`, both included.
    pub fn read_feed(&mut self, first: Id, last: Id) -> Result<Vec<Item>, String> {
        let mut command = redis::cmd("XRANGE");
        command.arg((FEED_KEY, first.to_string(), last.to_string(), "COUNT", MAX_ENTRIES_PER_READ));
        Ok(parse_items(self.0.run_one(command)?).ok_or(NOT_A_STREAM)?)
    }

    /// Returns some of the records' keys, and the cursor for the next ones. A scan starts with the
    /// cursor 0, and has ended when that is returned.
    pub fn scan(&mut self, cursor: u64) -> Result<(u64, Vec<Vec<u8>>), String> {
        let mut command = redis::cmd("SCAN");
        command.arg((cursor, "MATCH", format!("{KEY_PREFIX}*"), "COUNT", KEYS_PER_SCAN));
        Ok(redis::from_redis_value(self.0.run_one(command)?).map_err(|_| UNEXPECTED_REPLY)?)
    }

    /// Returns the value of each of `keys`, or `None` where there is none.
    pub fn values(&mut self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>, String> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let mut command = redis::cmd("MGET");
        command.arg(keys);
        match self.0.run_one(command)? {
            Value::Array(values) if values.len() == keys.len() => {
                Ok(values.into_iter().map(into_bytes).collect())
            }
            _ => Err(UNEXPECTED_REPLY.into()),
        }
    }
}

fn write_commands(outbox: &Outbox, sender: &str, recent: Option<Id>, now: u64) -> Pipeline {
    let mut commands = redis::pipe();
    commands.cmd("MULTI");
    for (records, condition) in [(&outbox.changed, None), (&outbox.missing, Some("NX"))] {
        for record in records.iter().filter(|record| has_key(record, now)) {
            // The expiry is relative, so that Redis's clock cannot make a use expire early.
            let seconds = record.expires().saturating_sub(now) + 1;
            commands.cmd("SET").arg((key_of(record), value_of(record), "EX", seconds, condition));
        }
    }
    let oldest_kept = recent.map_or(0, |id| id.milliseconds().saturating_sub(FEED_SECONDS * 1000));
    let records = [outbox.changed.as_slice(), &outbox.missing].concat();
    for entry in records.chunks(MAX_RECORDS_PER_ENTRY).chain(records.is_empty().then_some(&[][..]))
    {
        commands.cmd("XADD").arg((FEED_KEY, "MINID", "~", oldest_kept, "*"));
        commands.arg((SENDER_FIELD, sender, RECORDS_FIELD, encode_records(entry)));
    }
    commands.cmd("EXPIRE").arg((FEED_KEY, FEED_SECONDS));
    commands.cmd("EXEC");
    commands
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::counts::format::{decode_key_and_value, decode_records};

    const NOW: u64 = 0x6b49_d200;
    /// Two uses of a link on one machine, which count for another hour.
    const USES_KEY: &str = "04 00112233445566778899aabb 0102030405060708";
    const USES_VALUE: &str = "0000000200000000 6b49d200 6b49e010 0000000a 0000000b";
    /// A stream that counts for another 70 seconds.
    const PLAYBACK: &str = "03 ffeeddccbbaa998877665544 1112131415161718 \
        0001a3185c500002 6b49d200 6b49d246 0000000a 0000000b";

    fn bytes(hex: &str) -> Vec<u8> {
        const_hex::decode(hex.replace(' ', "")).unwrap()
    }

    /// Machines with different releases share one Redis, so these bytes must never change.
    #[test]
    fn keys_and_entries_keep_their_bytes() {
        let (key, value) =
            ([b"signed-urls:counts:1:".to_vec(), bytes(USES_KEY)].concat(), bytes(USES_VALUE));
        let entry = [PLAYBACK, USES_KEY, USES_VALUE].map(bytes).concat();
        let [Some(playback), Some(uses)] = decode_records(&entry)[..] else { panic!("no records") };
        assert_eq!(decode_key_and_value(&key, &value), Some(uses));

        let mut expected = redis::pipe();
        expected.cmd("MULTI");
        expected.cmd("SET").arg((key, value, "EX", "3601", "NX"));
        expected.cmd("XADD").arg(("signed-urls:counts", "MINID", "~", "1799999880000", "*"));
        expected.arg(("from", "0123456789abcdef", "v1", entry));
        expected.cmd("EXPIRE").arg(("signed-urls:counts", "120"));
        expected.cmd("EXEC");
        let outbox = Outbox { changed: vec![playback], missing: vec![uses] };
        let commands =
            write_commands(&outbox, "0123456789abcdef", Id::parse(b"1800000000000-3"), NOW);
        assert_eq!(commands.get_packed_pipeline(), expected.get_packed_pipeline());
    }
}
