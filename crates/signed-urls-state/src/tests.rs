//! Tests of the file's life. `t/state-file.t` tests it through nginx, with several processes.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use signed_urls_engine::counts::{Counts, Record};

use super::*;

/// Returns a use of the link with this number, which lasts until 2106.
fn use_of(link: u16) -> Record {
    let mut bytes = [0xFF; Record::LEN];
    bytes[..3].copy_from_slice(&[4, (link >> 8) as u8, link as u8]);
    Record::from_bytes(&bytes).unwrap()
}

fn create_with_uses(path: &Path, count: u16) -> StateFile {
    let (file, _) = StateFile::open_or_create(path, 1 << 20).unwrap();
    let uses = Vec::from_iter((0..count).map(use_of));
    assert_eq!(Counts::open(&file).unwrap().merge(&uses), Ok(vec![]));
    file
}

fn record_count(file: &StateFile) -> usize {
    Counts::open(file).unwrap().records_from(0).count()
}

#[test]
fn a_new_file_is_private_and_leaves_no_other_file() {
    let directory = tempfile::tempdir().unwrap();
    let file = create_with_uses(&directory.path().join("state"), 0);
    assert_eq!(file.path().metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
}

#[test]
fn a_new_size_waits_until_the_file_is_unused_and_keeps_the_counts() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("state");
    let first = create_with_uses(&path, 1000);
    let (second, error) = StateFile::open_or_create(&path, 2 << 20).unwrap();
    assert!(matches!((second.size(), error), (0x10_0000, Some(ResizeError::InUse))));
    drop((first, second));
    let (resized, error) = StateFile::open_or_create(&path, 2 << 20).unwrap();
    assert!(matches!((resized.size(), error), (0x20_0000, None)));
    assert_eq!(record_count(&resized), 1000);
}

#[test]
fn a_size_that_is_too_small_for_the_counts_is_not_taken() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("state");
    drop(create_with_uses(&path, 1000));
    let (file, error) = StateFile::open_or_create(&path, 32 << 10).unwrap();
    assert!(matches!(error, Some(ResizeError::TooSmall)));
    assert_eq!(record_count(&file), 1000);
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
}

#[test]
fn a_file_with_other_content_is_never_changed() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("state");
    for content in [&b""[..], b"root", &[b'x'; 100_000]] {
        fs::write(&path, content).unwrap();
        assert!(matches!(StateFile::open_or_create(&path, 1 << 20), Err(Error::Content(_))));
        assert_eq!(fs::read(&path).unwrap(), content);
    }
}

#[test]
fn a_change_through_a_read_only_file_does_not_reach_the_disk() {
    let directory = tempfile::tempdir().unwrap();
    let file = create_with_uses(&directory.path().join("state"), 1);
    let reader = StateFile::open_read_only(file.path()).unwrap();
    assert_eq!(Counts::open(&reader).unwrap().merge(&[use_of(7)]), Ok(vec![]));
    assert_eq!(record_count(&file), 1);
}

#[test]
fn a_file_is_stale_once_it_is_truncated_or_removed() {
    let directory = tempfile::tempdir().unwrap();
    let [truncated, removed] =
        ["a", "b"].map(|name| create_with_uses(&directory.path().join(name), 0));
    assert!(!truncated.is_stale() && !removed.is_stale());
    fs::write(truncated.path(), "").unwrap();
    fs::remove_file(removed.path()).unwrap();
    assert!(truncated.is_stale() && removed.is_stale());
}
