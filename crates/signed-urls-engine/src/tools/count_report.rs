//! What `signed-urls verify` says about a link's uses and addresses, and its viewer's streams.

use std::sync::atomic::AtomicU64;

use serde_json::{Map, Value, json};

use super::explain::describe_time;
use crate::counts::summary::{StreamSummary, Summary};
use crate::counts::{CountStore, CountedRequest, Counts};
use crate::policy::admit::Counting;
use crate::policy::client_key::describe_client;
use crate::policy::verdict::Verdict;
use crate::wire::request::Request;

/// A store whose clock shows the time for which a request is explained.
pub struct StoreAtTime<'s> {
    pub store: &'s dyn CountStore,
    pub now: u64,
}

/// The counts of one request.
pub struct CountReport<'a> {
    /// The request's limits, or `None` if it has none or its signature is not valid.
    request: Option<CountedRequest<'a>>,
    /// What has been counted, or `None` without a state file.
    summary: Option<Summary>,
}

impl<'a> CountReport<'a> {
    pub fn new(
        counting: Option<Counting>,
        request: &'a dyn Request,
        verdict: &Verdict<'a>,
    ) -> Self {
        let request = verdict.counted_request(request);
        let counts = counting.and_then(|counting| Counts::open(counting.store));
        let summary =
            counts.map(|counts| request.as_ref().map(|it| counts.summary(it)).unwrap_or_default());
        Self { request, summary }
    }

    /// Returns the report's lines, with their labels.
    pub fn lines(&self, now: u64) -> Vec<(&'static str, String)> {
        let Some(request) = &self.request else { return Vec::new() };
        let Some(summary) = &self.summary else {
            let note = "not checked; give --state FILE to see them, and to judge by them";
            return vec![("counts", note.into())];
        };
        let mut lines = Vec::new();
        if let Some((limit, uses)) = request.uses.as_ref().zip(summary.uses) {
            lines.push(("uses", format!("{uses} of {}", limit.max)));
        }
        if let Some((limit, clients)) = request.clients.as_ref().zip(summary.clients.as_ref()) {
            let note =
                if limit.client.is_none() { "; give --client-ip to judge by them" } else { "" };
            lines.push(("addresses", format!("{} of {}{note}", clients.len(), limit.max)));
            lines.extend(clients.iter().map(|&key| ("  address", describe_client(key))));
        }
        if let Some((limit, streams)) = request.streams.as_ref().zip(summary.streams.as_ref()) {
            let count = streams.iter().filter(|stream| stream.counts).count();
            lines.push(("streams", format!("{count} of {}", limit.max)));
            lines.extend(streams.iter().map(|stream| ("  stream", describe_stream(stream, now))));
        }
        lines
    }

    /// Returns the fields `uses`, `addresses` and `streams`, or none without a state file. A field is
    /// null if its limit does not apply.
    pub fn to_json(&self) -> Map<String, Value> {
        let Some(Summary { uses, clients, streams }) = &self.summary else { return Map::new() };
        let stream = |stream: &StreamSummary| {
            json!({
                "link_prefix": format!("{:016x}", stream.link_prefix),
                "started": stream.started,
                "last_served": stream.last_served,
                "counts": stream.counts,
            })
        };
        let addresses = clients
            .as_ref()
            .map(|keys| Vec::from_iter(keys.iter().map(|&key| describe_client(key))));
        let streams = streams.as_ref().map(|streams| Vec::from_iter(streams.iter().map(stream)));
        Map::from_iter([
            ("uses".into(), json!(uses)),
            ("addresses".into(), json!(addresses)),
            ("streams".into(), json!(streams)),
        ])
    }
}

fn describe_stream(stream: &StreamSummary, now: u64) -> String {
    let link = match stream.is_own {
        true => "this link".into(),
        false => format!("link {:016x}...", stream.link_prefix),
    };
    format!(
        "{link}{}, started {}, last served {} s ago",
        if stream.counts { "" } else { ", which does not count at present" },
        describe_time(stream.started, now),
        now.saturating_sub(stream.last_served)
    )
}

impl CountStore for StoreAtTime<'_> {
    fn words(&self) -> &[AtomicU64] {
        self.store.words()
    }

    fn with_lock(&self, work: &mut dyn FnMut()) {
        self.store.with_lock(work);
    }

    fn is_persistent(&self) -> bool {
        self.store.is_persistent()
    }

    fn now_ms(&self) -> u64 {
        self.now.saturating_mul(1000)
    }
}
