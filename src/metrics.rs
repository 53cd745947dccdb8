//! Counters that all workers share, and the page that exposes them in the Prometheus text format.
//!
//! No label value comes from a request. Algorithms and statuses are fixed sets, and key names come
//! from the policy.

use std::fmt::{self, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use signed_urls_engine::counts::Counts;
use signed_urls_engine::lifecycle::Mode;
use signed_urls_engine::{ALGORITHM_COUNT, ALL_STATUSES, Status, algorithm_names};

use crate::config::MainConf;
use crate::context::Context;
use crate::nginx::{HandlerAction, HttpRequest, Zone};

/// The size of the metrics zone, which must fit the counters and the overhead of nginx's slab
/// allocator.
pub const ZONE_SIZE: usize = 1 << 20;

/// The offset of the request counters, in 64-bit words. The zone contains the [`Event`] counters,
/// then the request counters by algorithm, mode and status, and then a hash table of [`KeySlot`]s.
const REQUESTS_OFFSET: usize = 8;
const KEYS_OFFSET: usize =
    REQUESTS_OFFSET + (ALGORITHM_COUNT + 1) * MODES.len() * ALL_STATUSES.len();
const MAX_KEYS: usize = 4096;
const MODES: [(Mode, &str); 2] = [(Mode::On, "on"), (Mode::Monitor, "monitor")];

/// A signing key's use count, followed by its name padded with zero bytes. The count is zero in a
/// free slot.
type KeySlot = [AtomicU64; 1 + NAME_WORDS];
const NAME_WORDS: usize = 15;

// nginx's allocator keeps up to three pages of a zone for itself, and a page has up to 64 KiB.
const _: () = assert!(
    KEYS_OFFSET * size_of::<u64>() + MAX_KEYS * size_of::<KeySlot>() <= ZONE_SIZE - 3 * (64 << 10)
);
const _: () = assert!((Event::PlaylistOutOfMemory as usize) < REQUESTS_OFFSET);

/// An event that has its own counter.
#[derive(Clone, Copy)]
pub enum Event {
    /// A revocation list could not be read.
    ListFailure,
    /// An address or a stream was evicted before its expiry, because the zone had no room.
    Eviction,
    /// A playlist's parsed form was in the worker's cache.
    PlaylistCached,
    PlaylistParsed,
    /// A playlist was not sent, because `signed_urls_playlist_memory` had no room for it.
    PlaylistOutOfMemory,
}

/// Increments the counter of `event`, if the configuration has a metrics zone.
pub fn count_event(main: &MainConf, event: Event) {
    main.counters.iter().for_each(|zone| increment(zone, event as usize));
}

/// Runs in the log phase, and counts a main request under its last verdict.
pub fn count_request(http: HttpRequest) -> HandlerAction {
    let checked = Context::of_main(http).and_then(Context::checked_verdict);
    if let Some(((verdict, mode), zone)) = checked.zip(http.main_conf().counters.as_ref()) {
        let algorithm = algorithm_names().position(|name| Some(name) == verdict.algorithm());
        increment(zone, request_counter_index(algorithm, mode, verdict.status()));
        if let Some(name) = verdict.key().filter(|_| verdict.status() == Status::Valid) {
            count_key(zone, name);
        }
    }
    HandlerAction::Decline
}

/// Serves the metrics page. This is the content handler of a location with `signed_urls_metrics`.
pub fn serve(http: HttpRequest) -> HandlerAction {
    let (main, mut page) = (http.main_conf(), String::new());
    match &main.counters {
        _ if !matches!(http.method(), b"GET" | b"HEAD") => HandlerAction::Finish(405),
        Some(zone) if write_page(&mut page, main, zone).is_ok() => {
            http.set_content_type(b"text/plain; version=0.0.4; charset=utf-8");
            HandlerAction::SendContent(http.alloc_with_cleanup(page).as_bytes())
        }
        _ => HandlerAction::Finish(500),
    }
}

fn write_page(page: &mut String, main: &MainConf, zone: &Zone) -> fmt::Result {
    let value = |index: usize| zone.words().get(index).map_or(0, |word| word.load(Relaxed));
    let name =
        write_metric_header(page, "requests_total", "counter", "Requests, by their last verdict.")?;
    for (index, algorithm) in algorithm_names()
        .enumerate()
        .map(|(index, name)| (Some(index), name))
        .chain([(None, "none")])
    {
        for (mode, mode_name) in MODES {
            let counts = ALL_STATUSES
                .map(|status| (status, value(request_counter_index(index, mode, status))));
            // Once an algorithm and mode have any requests, all of their statuses are listed, even
            // at zero. Prometheus's `rate()` would otherwise miss the first refusal of each kind.
            if counts.iter().all(|&(_, count)| count == 0) {
                continue;
            }
            for (status, count) in counts {
                writeln!(
                    page,
                    r#"{name}{{algorithm="{algorithm}",status="{status}",mode="{mode_name}"}} {count}"#
                )?;
            }
        }
    }

    let name = write_metric_header(
        page,
        "key_uses_total",
        "counter",
        "Valid requests, by the named key that verified them.",
    )?;
    let used = key_slots(zone.words()).iter().filter(|[uses, ..]| uses.load(Acquire) > 0);
    let mut keys: Vec<_> =
        used.map(|[uses, key @ ..]| (label_value(key), uses.load(Relaxed))).collect();
    keys.sort_unstable();
    keys.iter().try_for_each(|(key, uses)| writeln!(page, r#"{name}{{key="{key}"}} {uses}"#))?;

    let help =
        "Playlists, by whether their parsed form was cached, was made, or did not fit in memory.";
    let name = write_metric_header(page, "playlists_total", "counter", help)?;
    for (result, event) in [
        ("cached", Event::PlaylistCached),
        ("parsed", Event::PlaylistParsed),
        ("out_of_memory", Event::PlaylistOutOfMemory),
    ] {
        writeln!(page, r#"{name}{{result="{result}"}} {}"#, value(event as usize))?;
    }

    let tables = || main.lists.iter().map(|list| list.table());
    let mut write_metric = |name, kind, help, value: u64| {
        let name = write_metric_header(page, name, kind, help)?;
        writeln!(page, "{name} {value}")
    };
    write_metric(
        "revocations",
        "gauge",
        "Links and viewers that are listed as revoked.",
        tables().map(|table| table.count()).sum(),
    )?;
    write_metric(
        "revocations_retained",
        "gauge",
        "Revocations that a recreated list lacks, and that a reload or restart would lift.",
        tables().map(|table| table.retained_count()).sum(),
    )?;
    if let Some(time) = tables().map(|table| table.read_at().load(Relaxed)).min() {
        let help =
            "When the list in force was last found true to its file; of several, the earliest.";
        write_metric("revocations_read_timestamp_seconds", "gauge", help, time)?;
    }
    let help = "Times that a list could not be read, so that the last one stayed in force.";
    write_metric(
        "revocations_read_failures_total",
        "counter",
        help,
        value(Event::ListFailure as usize),
    )?;
    let policies = || main.policies.iter();
    let tenants: usize = policies().map(|entry| entry.current().tenant_count()).sum();
    write_metric(
        "tenants",
        "gauge",
        "Tenants that have a key in a key directory.",
        tenants as u64,
    )?;
    let help = "Watched policies and key files that do not load at present.";
    write_metric(
        "policy_faults",
        "gauge",
        help,
        policies().map(|entry| entry.fault_count() as u64).sum(),
    )?;
    let help = "Addresses and streams that were forgotten early, because the zone was full.";
    write_metric("zone_evictions_total", "counter", help, value(Event::Eviction as usize))?;
    // Opening the counts checks the file, so it comes before the report on that.
    let counts = Counts::open(main);
    let help = "1 if the state file cannot be used, so that links under maxUses get 503.";
    write_metric("state_file_faults", "gauge", help, main.counts.has_unusable_file().into())?;
    let Some(counts) = counts else { return Ok(()) };
    let help = "Records that signed_urls_zone has room for.";
    write_metric("zone_capacity", "gauge", help, counts.capacity() as u64)?;
    let help = "Records in signed_urls_zone, estimated from a sample.";
    write_metric("zone_records", "gauge", help, counts.estimated_len() as u64)?;
    let help = "When sync last confirmed that the counts are up to date with Redis.";
    counts
        .synced_at()
        .map_or(Ok(()), |time| write_metric("sync_timestamp_seconds", "gauge", help, time))
}

/// Writes a metric's `HELP` and `TYPE` lines, and returns its full name.
fn write_metric_header(
    page: &mut String,
    name: &str,
    kind: &str,
    help: &str,
) -> Result<String, fmt::Error> {
    let name = format!("signed_urls_{name}");
    writeln!(page, "# HELP {name} {help}\n# TYPE {name} {kind}")?;
    Ok(name)
}

/// Returns the index of a request counter in the zone. `algorithm` is an index into
/// [`algorithm_names`], or None if the path was refused before any algorithm ran.
fn request_counter_index(algorithm: Option<usize>, mode: Mode, status: Status) -> usize {
    let row =
        algorithm.map_or(0, |index| index + 1) * MODES.len() + usize::from(mode == Mode::Monitor);
    REQUESTS_OFFSET + row * ALL_STATUSES.len() + status as usize
}

fn increment(zone: &Zone, index: usize) {
    if let Some(word) = zone.words().get(index) {
        word.fetch_add(1, Relaxed);
    }
}

/// Increments the use count of the key `name`. A name that is too long is truncated. If the hash
/// table has no slot for the name, the use is not counted.
fn count_key(zone: &Zone, name: &str) {
    let mut padded = [0; NAME_WORDS * 8];
    padded.iter_mut().zip(name.bytes()).for_each(|(slot, byte)| *slot = byte);
    let name = || padded.as_chunks().0.iter().map(|&bytes| u64::from_ne_bytes(bytes));
    let hash = name().fold(0_u64, |hash, word| {
        (hash ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(26)
    });

    let slots = key_slots(zone.words());
    let (before, after) = slots.split_at((hash as usize % MAX_KEYS).min(slots.len()));
    let has_name = |key: &[AtomicU64]| key.iter().map(|word| word.load(Relaxed)).eq(name());
    let is_free = |[uses, ..]: &KeySlot| uses.load(Acquire) == 0;
    let probe_sequence = || after.iter().chain(before).take(64);
    let find_existing =
        || probe_sequence().take_while(|slot| !is_free(slot)).find(|[_, key @ ..]| has_name(key));
    let count = |[uses, ..]: &KeySlot| {
        uses.fetch_add(1, Release);
    };
    if let Some(slot) = find_existing() {
        count(slot);
    } else if probe_sequence().any(is_free) {
        zone.locked(|_| {
            // Write the name before the count, so that the slot stays free if the worker dies in
            // between.
            if let Some(slot @ [_, key @ ..]) =
                find_existing().or_else(|| probe_sequence().find(|slot| is_free(slot)))
            {
                key.iter().zip(name()).for_each(|(word, value)| word.store(value, Relaxed));
                count(slot);
            }
        });
    }
}

fn key_slots(words: &[AtomicU64]) -> &[KeySlot] {
    let slots = words.get(KEYS_OFFSET..).unwrap_or_default().as_chunks().0;
    slots.get(..MAX_KEYS).unwrap_or(slots)
}

/// Converts a stored key name to a label value. Key names should need no escaping, but any byte
/// that would is replaced with `_`.
fn label_value(name: &[AtomicU64]) -> String {
    let bytes =
        name.iter().flat_map(|word| word.load(Relaxed).to_ne_bytes()).take_while(|&byte| byte != 0);
    bytes
        .map(
            |byte| {
                if byte.is_ascii_graphic() && !b"\"\\".contains(&byte) { byte.into() } else { '_' }
            },
        )
        .collect()
}
