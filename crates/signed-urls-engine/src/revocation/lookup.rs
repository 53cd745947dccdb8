//! The interface through which a policy checks whether a link or its viewer is revoked.

use std::path::Path;
use std::sync::atomic::AtomicU64;

use super::file::{Cursor, LineReport, ListFile};
use super::host::DefaultHost;
use super::table::{Layout, Table};
use crate::token::link::{Link, LinkId, Viewer};
use crate::wire::tenant::TenantName;

/// The links and viewers that are revoked.
pub struct Revocations(Box<dyn Lookup>);

/// A link and its viewer to look up, at a given time.
pub struct Query {
    /// The table keys of the link and of its viewer. Either may be absent. The next two are for
    /// the entries that name the tenant.
    pub(super) keys: [Option<LinkId>; 4],
    /// The current time, in Unix seconds.
    pub(super) now: u64,
}

/// A store in which revocations can be looked up.
pub trait Lookup: Send + Sync {
    /// Returns true if the link or its viewer is revoked, or if that cannot be determined.
    fn is_revoked(&self, query: &Query) -> bool;
}

/// A table on the heap, which does not change once it is filled.
struct Snapshot(Box<[AtomicU64]>);

impl Revocations {
    /// Wraps a store that the caller keeps up to date, such as a table in shared memory.
    pub fn new(lookup: impl Lookup + 'static) -> Self {
        Self(Box::new(lookup))
    }

    /// Returns an empty set of revocations, which never changes.
    pub fn none() -> Self {
        Self::new(Snapshot::with_capacity(0))
    }

    /// Reads the list at `path` once. Later changes to the file have no effect on the result.
    pub fn read(path: &Path) -> Result<(Self, LineReport), String> {
        let (mut list, mut report) = (ListFile::open(path, &DefaultHost)?, LineReport::default());
        let snapshot = Snapshot::with_capacity(list.count_lines(&Cursor::default())?);
        let table = Table::new(&snapshot.0);
        list.read_from(Cursor::default(), &mut report, |entry| table.insert(&entry))?;
        Ok((Self::new(snapshot), report))
    }

    /// Returns true if `link` or its viewer is revoked at the Unix time `now`, for all tenants or
    /// for `tenant`.
    pub(crate) fn contains(&self, link: &Link, tenant: Option<TenantName>, now: u64) -> bool {
        let (id, viewer) = (link.fingerprint.id(), link.viewer.map(Viewer::key));
        let for_tenant = |key: Option<LinkId>| Some(key?.for_tenant(tenant?));
        self.0.is_revoked(&Query { keys: [id, viewer, for_tenant(id), for_tenant(viewer)], now })
    }
}

impl Snapshot {
    fn with_capacity(entries: usize) -> Self {
        let layout = Layout::for_entries(entries, 0);
        let words: Box<[_]> =
            std::iter::repeat_with(AtomicU64::default).take(layout.word_count()).collect();
        layout.initialize(&words);
        Self(words)
    }
}

impl Lookup for Snapshot {
    fn is_revoked(&self, query: &Query) -> bool {
        Table::new(&self.0).contains(query)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::revocation::testing::{TempFile, id, lines, link};

    fn read(text: &str) -> Revocations {
        Revocations::read(&TempFile::with_content(text).path).unwrap().0
    }

    #[test]
    fn a_link_is_revoked_through_its_last_second_and_the_later_of_two_times_wins() {
        let [a, b, c, d] = [1, 2, 3, 4].map(id);
        let table = read(&format!(
            "link {a} 50\nlink {a} 40\nlink {b} 40\nlink {b} 50\nlink {c}\nlink {c} 9\nlink {d} 5000000000"
        ));
        let revoked_at =
            |now| [1, 2, 3, 4, 5].map(|number| table.contains(&link(number), None, now));
        assert_eq!(revoked_at(50), [true, true, true, true, false]);
        assert_eq!(revoked_at(51), [false, false, true, true, false]);
        assert_eq!(revoked_at(4_999_999_999), revoked_at(51));
    }

    #[test]
    fn a_viewer_entry_matches_neither_a_link_id_nor_another_viewer() {
        let table = read(&format!("viewer ann%20lee\nviewer {}", id(1)));
        let contains = |name: &str| {
            table.contains(&Link { viewer: Viewer::new(name.as_bytes()), ..link(1) }, None, 0)
        };
        assert_eq!(["ann lee", "ann+lee"].map(contains), [true; 2]);
        assert_eq!(["Ann lee", "ann", "ann%20lee", ""].map(contains), [false; 4]);
    }

    #[test]
    fn sequential_ids_are_distinguished() {
        let revoked = |table: Revocations| {
            Vec::from_iter((0..40_000).filter(|&number| table.contains(&link(number), None, 0)))
        };
        assert_eq!(revoked(read(&lines(0..20_000))), Vec::from_iter(0..20_000));
        assert_eq!(revoked(Revocations::none()), [0; 0]);
    }
}
