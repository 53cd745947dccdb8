//! How counts are stored in Redis. Machines with different releases share it, so a change needs a new
//! field name in the feed and a new key prefix.

use signed_urls_engine::counts::Record;

/// The stream of changes. Each entry has the fields [`SENDER_FIELD`] and [`RECORDS_FIELD`].
pub const FEED_KEY: &str = "signed-urls:counts";
/// Sixteen random hex digits, by which a `sync` recognizes its own entries.
pub const SENDER_FIELD: &str = "from";
/// Records, one after another. An entry with none shows that its sender can write.
pub const RECORDS_FIELD: &str = "v1";
/// The start of the Redis key of one record. The record's key follows, and the rest of the record is
/// the value.
pub const KEY_PREFIX: &str = "signed-urls:counts:1:";

/// For how long the feed keeps an entry.
pub const FEED_SECONDS: u64 = 120;
/// The most records in one entry of the feed.
pub const MAX_RECORDS_PER_ENTRY: usize = 500;
/// A record that counts for longer than this gets a key. The difference from [`FEED_SECONDS`] allows
/// for clocks that disagree.
const MAX_SECONDS_WITHOUT_KEY: u64 = 90;

/// Returns true if a record is stored under a key of its own as well as in the feed. A use always is,
/// so that other machines can tell when Redis has lost it.
pub fn has_key(record: &Record, now: u64) -> bool {
    record.kind().is_use() || record.expires() > now + MAX_SECONDS_WITHOUT_KEY
}

pub fn key_of(record: &Record) -> Vec<u8> {
    [KEY_PREFIX.as_bytes(), record.to_bytes().split_at(Record::KEY_LEN).0].concat()
}

pub fn value_of(record: &Record) -> Vec<u8> {
    record.to_bytes().split_at(Record::KEY_LEN).1.to_vec()
}

pub fn decode_key_and_value(key: &[u8], value: &[u8]) -> Option<Record> {
    let key = key.strip_prefix(KEY_PREFIX.as_bytes()).filter(|key| key.len() == Record::KEY_LEN)?;
    Record::from_bytes(&[key, value].concat().try_into().ok()?)
}

pub fn encode_records(records: &[Record]) -> Vec<u8> {
    records.iter().flat_map(Record::to_bytes).collect()
}

/// Decodes [`RECORDS_FIELD`], with `None` for each part that this release cannot read.
pub fn decode_records(bytes: &[u8]) -> Vec<Option<Record>> {
    match bytes.as_chunks() {
        (records, []) => records.iter().map(Record::from_bytes).collect(),
        _ => vec![None],
    }
}
