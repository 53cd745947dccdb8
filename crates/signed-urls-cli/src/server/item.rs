//! The entries of a Redis stream, and their ids.

use std::fmt;

use redis::Value;

/// An item's id, `MILLISECONDS-SEQUENCE`, as one number. The milliseconds are the upper 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(pub u128);

/// An entry of a Redis stream, not yet validated, since any application may have written it. It
/// is called an item to distinguish it from an entry of the revocation list.
#[derive(Clone, PartialEq)]
pub struct Item {
    pub id: Id,
    /// The item's field names and values, alternating.
    fields: Vec<Vec<u8>>,
}

impl Id {
    /// Returns the Unix time in milliseconds at which Redis added the item, unless the item's writer
    /// chose the id.
    pub fn milliseconds(self) -> u64 {
        (self.0 >> 64) as u64
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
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
    /// Returns the value of the field `name`, which is empty if the item has no such field.
    pub fn field(&self, name: &str) -> &[u8] {
        self.optional_field(name).unwrap_or_default()
    }

    pub fn optional_field(&self, name: &str) -> Option<&[u8]> {
        let found = self.fields.as_chunks().0.iter().find(|[key, _]| key == name.as_bytes());
        found.map(|[_, value]| value.as_slice())
    }
}

/// Parses the reply to XRANGE.
pub fn parse_items(list: Value) -> Option<Vec<Item>> {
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

pub fn into_array(value: Value) -> Option<Vec<Value>> {
    if let Value::Array(values) = value { Some(values) } else { None }
}

pub fn into_bytes(value: Value) -> Option<Vec<u8>> {
    if let Value::BulkString(bytes) = value { Some(bytes) } else { None }
}
