//! `maxStreams`: a viewer's newest streams win.
//!
//! A stream is a link and its session. It has two records. Its `Playback` is in the viewer's group
//! for as long as the stream is being served, so a request reads only the few streams that can
//! matter. Its `StreamStart` keeps its place in the order while it is paused or refused.

use smallvec::SmallVec;

use super::record::{Kind, Record, playback_value};
use super::table::slot::group_words;
use super::table::{Entry, Source, Writer};
use super::{CountedRequest, Counts, StreamLimit};
use crate::token::link::LinkId;
use crate::wire::reason::{CheckResult, Reason};

/// For this many seconds after the next stream has started, a stream's requests do not make it
/// count. A player that changes channels may still be finishing the old channel's requests.
const CHANNEL_CHANGE_SECONDS: u32 = 10;
/// The most `Playback` records that a machine keeps for a viewer, which is twice the highest
/// limit. It bounds the work for a request.
const MAX_PLAYBACKS: usize = 128;

/// A viewer's `Playback` records, from the newest stream to the oldest.
pub(super) struct Playbacks<'m> {
    entries: SmallVec<[Entry<'m>; 8]>,
    now: u32,
}

impl<'s> Counts<'s> {
    pub(super) fn check_stream(
        &self,
        request: &CountedRequest,
        limit: &StreamLimit,
    ) -> CheckResult {
        let (playbacks, member) = (self.playbacks(limit.viewer), member_of(request.link));
        let own = playbacks.get(member).map(|own| own.record);
        match own.or_else(|| Some(self.stream_start(request, limit)?.record)) {
            Some(own) => playbacks.check((own.start_ms(), member)),
            // A new stream is the newest.
            None => Ok(()),
        }
    }

    /// Records that the stream is being served, and starts it if it is new.
    pub(super) fn add_stream(&self, request: &CountedRequest, limit: &StreamLimit) -> CheckResult {
        if request.is_head() {
            return Ok(());
        }
        let (table, playbacks) = (&self.table, self.playbacks(limit.viewer));
        // The record outlasts the timeout, because the stream before it is judged by its start.
        let expires = table.now.saturating_add(limit.idle_timeout + CHANNEL_CHANGE_SECONDS);
        if let Some(own) = playbacks.get(member_of(request.link))
            && own.record.stream_limit() == limit.max
        {
            playbacks.check(own.record.order())?;
            if table.touch(own, expires) {
                if self.must_publish(&playbacks, &own.record, limit) {
                    table.mark_changed(own);
                }
                return Ok(());
            }
        }
        self.locked(|writer| self.start_playback(writer, request, limit, expires))
    }

    /// Returns true if the other machines need to hear of this request to a stream that is playing.
    #[inline]
    fn must_publish(&self, playbacks: &Playbacks, before: &Record, limit: &StreamLimit) -> bool {
        let after = Record { updated: self.table.now, ..*before };
        let next = playbacks.later_than(before.order()).last().map(|next| &next.record);
        let begins_to_count =
            !was_served_after_start_of(before, next) && was_served_after_start_of(&after, next);
        // One stream alone can stop another only if the limit is 1.
        let can_stop_another = playbacks.entries.len() > 1 || limit.max == 1;
        begins_to_count
            || can_stop_another && self.table.is_heartbeat_due(before, limit.idle_timeout)
    }

    /// Writes the `Playback` of a stream that is new, that returns from a pause, or whose limit has
    /// changed.
    #[cold]
    fn start_playback(
        &self,
        writer: &Writer,
        request: &CountedRequest,
        limit: &StreamLimit,
        expires: u32,
    ) -> CheckResult {
        let (table, member) = (&self.table, member_of(request.link));
        let playbacks = self.playbacks(limit.viewer);
        let (own, start) = (playbacks.get(member), self.stream_start(request, limit));
        // Workers read the clock at different moments, so a new stream is put after all others.
        let after_newest = playbacks.entries.first().map_or(0, |it| it.record.start_ms() + 1);
        let known_start = own.or(start.as_ref()).map(|it| it.record.start_ms());
        let start_ms = known_start.unwrap_or(table.now_ms.max(after_newest));
        playbacks.check((start_ms, member))?;

        let record = Record {
            kind: Kind::Playback,
            group: limit.viewer,
            member,
            value: playback_value(start_ms, limit.max),
            updated: table.now,
            expires,
            owner: request.owner(),
        };
        if let Some(own) = own {
            writer.publish(own, &record);
            return Ok(());
        }
        playbacks.make_room(writer);
        if start.is_none() {
            let (group, expires) = (start_group(request, limit), request.until);
            let start = Record {
                kind: Kind::StreamStart,
                group,
                member: 0,
                value: start_ms,
                expires,
                ..record
            };
            table.mark_changed(&writer.insert(&start, Source::Request)?);
        }
        table.mark_changed(&writer.insert(&record, Source::Request)?);
        Ok(())
    }

    #[inline]
    pub(super) fn playbacks(&self, viewer: LinkId) -> Playbacks<'s> {
        let mut entries = SmallVec::<[_; 8]>::from_iter(self.table.group(Kind::Playback, viewer));
        entries.sort_unstable_by_key(|entry| std::cmp::Reverse(entry.record.order()));
        Playbacks { entries, now: self.table.now }
    }

    fn stream_start(&self, request: &CountedRequest, limit: &StreamLimit) -> Option<Entry<'s>> {
        self.table.get(Kind::StreamStart, start_group(request, limit), 0)
    }
}

impl<'m> Playbacks<'m> {
    /// Returns each stream, from the newest, and whether it counts against the limit.
    #[inline]
    pub fn iter_with_is_counted(&self) -> impl Iterator<Item = (&Entry<'m>, bool)> {
        let next_streams =
            std::iter::once(None).chain(self.entries.iter().map(|it| Some(&it.record)));
        self.entries.iter().zip(next_streams).map(|(entry, next)| {
            let is_idle = self.now.saturating_add(CHANNEL_CHANGE_SECONDS) > entry.record.expires;
            (entry, !is_idle && was_served_after_start_of(&entry.record, next))
        })
    }

    /// Refuses the stream at the position `order` if as many later streams count as the newest of
    /// them allows.
    #[inline]
    fn check(&self, order: (u64, u64)) -> CheckResult {
        let later =
            self.iter_with_is_counted().take_while(|(entry, _)| entry.record.order() > order);
        let mut counting = later.filter(|&(_, counts)| counts);
        match counting.next() {
            Some((newest, _)) if 1 + counting.count() >= newest.record.stream_limit().into() => {
                Err(Reason::TooManyStreams)
            }
            _ => Ok(()),
        }
    }

    #[inline]
    fn get(&self, member: u64) -> Option<&Entry<'m>> {
        self.entries.iter().find(|entry| entry.record.member == member)
    }

    #[inline]
    fn later_than(&self, order: (u64, u64)) -> impl Iterator<Item = &Entry<'m>> {
        self.entries.iter().take_while(move |entry| entry.record.order() > order)
    }

    /// Drops a record before another is added, if the viewer has too many. It is the oldest that does
    /// not count, or else the oldest of all.
    pub fn make_room(&self, writer: &Writer) {
        if self.entries.len() >= MAX_PLAYBACKS {
            let all = self.iter_with_is_counted();
            let dropped = all.min_by_key(|&(entry, counts)| (counts, entry.record.order()));
            dropped.inspect(|(entry, _)| writer.remove(entry));
        }
    }
}

/// Returns true if `stream` was served well after the `next` one started, or has no next one.
#[inline]
fn was_served_after_start_of(stream: &Record, next: Option<&Record>) -> bool {
    let served_ms = u64::from(stream.updated.saturating_sub(CHANNEL_CHANGE_SECONDS)) * 1000;
    next.is_none_or(|next| served_ms > next.start_ms())
}

/// Returns the number that stands for a link's stream in its viewer's group.
#[inline]
pub(super) fn member_of(link: LinkId) -> u64 {
    group_words(link).0
}

fn start_group(request: &CountedRequest, limit: &StreamLimit) -> LinkId {
    LinkId::of("stream ", [limit.viewer.0, request.link.0].as_flattened())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::counts::testing::{TestStore, stream};

    const REFUSED: CheckResult = Err(Reason::TooManyStreams);

    /// Has each of `links` ask for a segment every 4 seconds, and returns their last results.
    fn play<const N: usize>(
        store: &TestStore,
        links: [u32; N],
        max: u8,
        seconds: u32,
    ) -> [CheckResult; N] {
        let rounds = (0..seconds / 4).map(|_| {
            store.wait(4);
            links.map(|link| store.serve(&stream(link, max)))
        });
        rounds.fold([Ok(()); N], |_, last| last)
    }

    #[test]
    fn a_third_stream_stops_the_oldest_once_the_second_has_gone_on() {
        let store = TestStore::new();
        assert_eq!(play(&store, [1, 2], 2, 100), [Ok(()), Ok(())]);
        assert_eq!(play(&store, [1, 2, 3], 2, 12), [Ok(()), Ok(()), Ok(())]);
        assert_eq!(play(&store, [1, 2, 3], 2, 8), [REFUSED, Ok(()), Ok(())]);
    }

    #[test]
    fn with_a_limit_of_one_a_new_stream_stops_the_old_one_at_once() {
        let store = TestStore::new();
        let results = [1, 2, 1].map(|link| store.serve(&stream(link, 1)));
        assert_eq!(results, [Ok(()), Ok(()), REFUSED]);
    }

    #[test]
    fn changing_channels_does_not_stop_the_television() {
        let store = TestStore::new();
        for channel in 2..400 {
            // The old channel's last request arrives after the new one's first.
            assert_eq!(play(&store, [1, channel + 1, channel], 2, 4)[0], Ok(()), "{channel}");
        }
    }

    #[test]
    fn a_refused_stream_stays_the_oldest_and_plays_again_when_there_is_room() {
        let store = TestStore::new();
        assert_eq!(play(&store, [1, 2], 1, 600), [REFUSED, Ok(())]);
        store.wait(60);
        assert_eq!(store.serve(&stream(1, 1)), REFUSED);
        store.wait(1);
        assert_eq!(store.serve(&stream(1, 1)), Ok(()));
        assert_eq!(play(&store, [2, 1], 1, 4), [Ok(()), REFUSED]);
    }

    #[test]
    fn a_pause_stops_nothing_and_keeps_the_streams_place() {
        let store = TestStore::new();
        play(&store, [1, 2], 2, 20).iter().for_each(|result| assert!(result.is_ok()));
        assert_eq!(play(&store, [2], 2, 600), [Ok(())]);
        assert_eq!(play(&store, [1, 2], 2, 20), [Ok(()), Ok(())]);
        assert_eq!(play(&store, [1, 2, 3], 2, 20), [REFUSED, Ok(()), Ok(())]);
    }

    #[test]
    fn the_limit_is_that_of_the_newest_stream() {
        let store = TestStore::new();
        assert_eq!(store.serve(&stream(1, 1)), Ok(()));
        assert_eq!(store.serve(&stream(2, 2)), Ok(()));
        assert_eq!(store.serve(&stream(1, 1)), Ok(()));
        assert_eq!(store.serve(&stream(3, 1)), Ok(()));
        assert_eq!(store.serve(&stream(2, 2)), REFUSED);
    }

    #[test]
    fn a_head_request_starts_no_stream_but_is_refused_with_its_stream() {
        let store = TestStore::new();
        let head = |link| store.serve(&CountedRequest { method: b"HEAD", ..stream(link, 1) });
        assert_eq!(store.serve(&stream(1, 1)), Ok(()));
        assert_eq!(head(2), Ok(()));
        assert_eq!(store.serve(&stream(1, 1)), Ok(()));
        assert_eq!(store.serve(&stream(2, 1)), Ok(()));
        assert_eq!(head(1), REFUSED);
    }

    #[test]
    fn more_links_than_a_viewer_has_records_for_do_not_pass_the_limit() {
        let store = TestStore::new();
        let results = play(&store, std::array::from_fn::<_, 300, _>(|link| link as u32), 2, 100);
        assert_eq!(results.iter().filter(|result| result.is_ok()).count(), 2);
        let counts = store.counts();
        assert!(
            counts.playbacks(stream(0, 2).streams.unwrap().viewer).entries.len() <= MAX_PLAYBACKS
        );
    }
}
