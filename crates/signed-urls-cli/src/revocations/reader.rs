//! Decides the order in which `sync` reads the Redis stream.
//!
//! Each new connection reads the whole stream, because Redis may have a different stream by then.
//! That takes seconds if the stream is long, so the reader skips to the end and follows new items
//! from there. Between those reads it works through the backlog that it skipped, starting with the
//! most recent items.

use std::ops::RangeInclusive;

use super::stream::{BATCH_SIZE, Stream};
use crate::server::{Id, Item};

/// The difference between two item ids that are one millisecond apart.
const ONE_MILLISECOND: u128 = 1 << 64;

/// Reads every item of the stream over one connection, and gives priority to new items.
pub struct StreamReader<'s> {
    stream: Stream<'s>,
    /// The newest item that has been seen, after which new items are read. `None` means that
    /// reading starts at the beginning of the stream.
    tail: Option<Item>,
    /// The ranges of ids up to `tail` that have yet to be read. The last one is read next.
    backlog: Vec<RangeInclusive<u128>>,
    is_up_to_date: bool,
}

/// The result of one round of reading.
pub struct Batch {
    /// Items that were skipped earlier.
    pub backlog: Vec<Item>,
    /// Items that follow all of those read so far.
    pub new: Vec<Item>,
    /// True if every item that the stream had when this round began has now been read.
    pub is_complete: bool,
    /// True if the stream may have been replaced. The next round then starts at its beginning.
    pub is_stream_lost: bool,
}

impl<'s> StreamReader<'s> {
    pub fn new(stream: Stream<'s>) -> Self {
        Self { stream, tail: None, backlog: Vec::new(), is_up_to_date: false }
    }

    /// Returns a batch of the backlog and any new items. Blocks briefly if there are neither.
    pub fn next_batch(&mut self) -> Result<Batch, String> {
        let has_backlog = !self.backlog.is_empty();
        let backlog = self.read_backlog()?;
        let after = self.tail.as_ref().map_or(Id(0), |tail| tail.id);
        let new = self.stream.read_after(after, !has_backlog)?;
        let mut is_stream_lost = self.has_lost_tail()?;
        self.is_up_to_date = new.is_empty() && !has_backlog;
        if let Some(last) = new.last().filter(|_| !is_stream_lost) {
            self.tail = Some(last.clone());
            if new.len() == BATCH_SIZE && !has_backlog {
                is_stream_lost = !self.skip_to_end(last.id)?;
            }
        }
        if is_stream_lost {
            self.rewind();
        }
        let is_complete = !is_stream_lost && new.len() < BATCH_SIZE && self.backlog.is_empty();
        Ok(Batch { backlog, new, is_complete, is_stream_lost })
    }

    /// Returns the highest id that was skipped and has yet to be read.
    pub fn last_unread(&self) -> Option<Id> {
        self.backlog.last().map(|range| Id(*range.end()))
    }

    /// Returns true if the last read found nothing new, and no backlog is left.
    pub fn is_up_to_date(&self) -> bool {
        self.is_up_to_date
    }

    /// Starts again, so that every item is read once more.
    pub fn rewind(&mut self) {
        (self.tail, self.is_up_to_date) = (None, false);
        self.backlog.clear();
    }

    fn read_backlog(&mut self) -> Result<Vec<Item>, String> {
        let Some(range) = self.backlog.pop() else { return Ok(Vec::new()) };
        let items = self.stream.read_ranges([range.clone()], BATCH_SIZE)?;
        if let Some(Item { id: Id(last), .. }) = items.get(BATCH_SIZE - 1)
            && last < range.end()
        {
            self.backlog.push(last + 1..=*range.end());
        }
        Ok(items)
    }

    /// Moves `tail`, whose id is `from`, to the stream's last item. The skipped ids become the
    /// backlog. Returns false if the stream has lost `tail`.
    fn skip_to_end(&mut self, from: Id) -> Result<bool, String> {
        let last = self.find_last_after(from)?;
        if self.has_lost_tail()? {
            return Ok(false);
        }
        if let Some(last) = last {
            self.backlog = split_by_age(from.0 + 1..=last.id.0);
            self.tail = Some(last);
        }
        Ok(true)
    }

    /// Finds the last item without XREVRANGE, which an ACL may forbid. Each round probes ranges of
    /// doubling width, and the next round searches the furthest range that has an item. Items that
    /// are added meanwhile may be missed, which is harmless because they come after the result.
    fn find_last_after(&mut self, Id(mut id): Id) -> Result<Option<Item>, String> {
        let (mut last, mut range_count) = (None, u128::BITS);
        while range_count > 0 && id < u128::MAX {
            let ranges = (0..range_count).filter_map(|bit| {
                let first = id.checked_add(1 << bit)?;
                Some(first..=first.saturating_add((1 << bit) - 1))
            });
            let Some(item) = self.stream.read_ranges(ranges, 1)?.pop() else { break };
            let distance = item.id.0.saturating_sub(id);
            range_count = distance.checked_ilog2().ok_or("its stream is out of order")?;
            id = item.id.0;
            last = Some(item);
        }
        Ok(last)
    }

    /// Returns true if the stream no longer contains `tail`. The stream may then have been replaced
    /// by a new one with lower ids, which reading after `tail` would miss.
    fn has_lost_tail(&mut self) -> Result<bool, String> {
        let Some(tail) = &self.tail else { return Ok(false) };
        Ok(self.stream.read_ranges([tail.id.0..=tail.id.0], 1)?.first() != Some(tail))
    }
}

/// Splits `ids` into at most 65 ranges, in ascending order, each half as wide as the one before.
/// Redis reads a range forwards, so reading the ranges from last to first is how the items that
/// were added during an outage get ahead of the old ones.
fn split_by_age(ids: RangeInclusive<u128>) -> Vec<RangeInclusive<u128>> {
    let (mut first, last) = ids.into_inner();
    let mut ranges = Vec::new();
    while last - first >= ONE_MILLISECOND {
        let middle = first.midpoint(last);
        ranges.push(first..=middle);
        first = middle + 1;
    }
    ranges.push(first..=last);
    ranges
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_backlog_ranges_cover_every_id_exactly_once() {
        for (first, last) in [(1, 1), (1, ONE_MILLISECOND + 1), (7, 1 << 105), (1, u128::MAX)] {
            let ranges = split_by_age(first..=last);
            assert!(ranges.len() <= 65);
            assert!(ranges.iter().all(|range| !range.is_empty()));
            assert!(ranges.windows(2).all(|pair| pair[0].end() + 1 == *pair[1].start()));
            assert_eq!((*ranges[0].start(), *ranges.last().unwrap().end()), (first, last));
        }
    }
}
