//! What the counts say about one link and its viewer, for `signed-urls verify`.

use super::record::Kind;
use super::streams::member_of;
use super::{CountedRequest, Counts};

/// The counts of the limits that apply to a request. A limit that does not apply has `None`.
#[derive(Default)]
pub struct Summary {
    pub uses: Option<u64>,
    /// The numbers that stand for the link's addresses, from the earliest.
    pub clients: Option<Vec<u64>>,
    /// The viewer's recent streams, from the newest.
    pub streams: Option<Vec<StreamSummary>>,
}

pub struct StreamSummary {
    /// The first 8 bytes of the id of the stream's link.
    pub link_prefix: u64,
    /// True if the stream is the request's own.
    pub is_own: bool,
    pub started: u64,
    pub last_served: u64,
    /// True if the stream counts against the limit at present.
    pub counts: bool,
}

impl Counts<'_> {
    pub(crate) fn summary(&self, request: &CountedRequest) -> Summary {
        let link = request.scoped_link();
        let clients = request.clients.as_ref().map(|_| {
            let mut records =
                Vec::from_iter(self.table.group(Kind::Client, link).map(|it| it.record));
            records.sort_by_key(|record| record.order());
            records.iter().map(|record| record.member).collect()
        });
        let streams = request.streams.as_ref().map(|limit| {
            let playbacks = self.playbacks(limit.viewer);
            let streams = playbacks.iter_with_is_counted().map(|(entry, counts)| StreamSummary {
                link_prefix: entry.record.member,
                is_own: entry.record.member == member_of(request.link),
                started: entry.record.start_ms() / 1000,
                last_served: entry.record.updated.into(),
                counts,
            });
            streams.collect()
        });
        Summary { uses: request.uses.as_ref().map(|_| self.use_count(link)), clients, streams }
    }
}
