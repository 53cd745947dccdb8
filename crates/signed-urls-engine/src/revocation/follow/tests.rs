//! Tests of how a follower applies changes of its file to the table.

use std::fs;

use super::*;
use crate::revocation::CREATED_MARKER;
use crate::revocation::testing::{
    TempFile, TestHost, TestMemory, id, lines, marked_list, new_shared_table, revoked_among,
};

/// A list's file and its follower, with a simulated clock that advances 100 ms for each poll.
struct Fixture {
    file: TempFile,
    follower: Follower<TestMemory>,
    process_id: u32,
    now: Instant,
    log: Vec<String>,
}

impl Fixture {
    fn new(text: &str) -> Self {
        let file = TempFile::with_content(text);
        let opened = fs::File::options().write(true).open(&file.path).unwrap();
        opened.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        let follower = load_follower(&file);
        let mut fixture =
            Self { file, follower, process_id: 1, now: Instant::now(), log: Vec::new() };
        fixture.poll_times(1);
        fixture
    }

    /// Polls the given number of times, and returns the links that are then revoked.
    fn poll_times(&mut self, polls: usize) -> Vec<u64> {
        for _ in 0..polls {
            self.now += Duration::from_millis(100);
            let host = TestHost::new(self.process_id);
            self.follower.poll(self.now, &host);
            self.log.extend(host.log.take());
        }
        revoked_among(&self.follower.table, 0..100)
    }

    /// Switches to a follower in another simulated process, and returns the previous follower,
    /// which acts as a stopped process while it is kept.
    fn change_process(&mut self) -> Follower<TestMemory> {
        self.process_id += 1;
        let successor = Follower::new(self.file.path.clone(), Arc::clone(&self.follower.table));
        std::mem::replace(&mut self.follower, successor)
    }
}

fn load_follower(file: &TempFile) -> Follower<TestMemory> {
    let follower = Follower::new(file.path.clone(), new_shared_table());
    follower.load().unwrap();
    follower
}

#[test]
fn an_appended_line_takes_effect_at_the_next_poll_with_or_without_a_line_ending() {
    let mut fixture = Fixture::new(&lines([1]));
    fixture.file.append(lines([2]).trim_end());
    assert_eq!(fixture.poll_times(1), [1, 2]);
    fixture.file.append(format!("\n{}", lines([3])));
    assert_eq!((fixture.poll_times(1), fixture.log), (vec![1, 2, 3], vec![]));
}

#[test]
fn the_entry_of_a_partial_line_is_removed_when_the_line_is_completed() {
    let mut fixture = Fixture::new("viewer an");
    fixture.file.append("n\n");
    fixture.poll_times(3);
    assert_eq!(
        (fixture.follower.table.count(), fixture.follower.history.rewritten_since),
        (1, None)
    );
    fixture.file.append(format!("link {} 1", id(1)));
    fixture.poll_times(1);
    fixture.file.append("x\n");
    assert_eq!(fixture.poll_times(3), [0; 0]);
}

#[test]
fn an_edited_or_replaced_file_takes_effect_once_it_has_settled() {
    let mut fixture = Fixture::new(&lines([1, 2]));
    fixture.file.write(&lines([1, 3]));
    assert_eq!([fixture.poll_times(2), fixture.poll_times(1)], [[1, 2], [1, 3]]);
    fs::rename(&TempFile::with_content(&lines([4, 3])).path, &fixture.file.path).unwrap();
    assert_eq!([fixture.poll_times(2), fixture.poll_times(1)], [[1, 3], [3, 4]]);
}

#[test]
fn a_file_that_is_being_saved_lifts_no_revocation() {
    let mut fixture = Fixture::new(&lines([1, 2, 3]));
    fixture.file.write("");
    assert_eq!(fixture.poll_times(6), [1, 2, 3]);
    for number in [4, 3, 2, 1] {
        fixture.file.append(lines([number]));
        assert_eq!(fixture.poll_times(1), [1, 2, 3, 4]);
    }
    assert_eq!(fixture.poll_times(9), [1, 2, 3, 4]);
    fixture.file.write("");
    assert_eq!(fixture.poll_times(7), [0; 0]);
}

#[test]
fn a_removed_entry_is_lifted_within_a_second_despite_constant_appends() {
    let mut fixture = Fixture::new(&lines([1, 2]));
    fixture.file.write(&lines([2]));
    for number in 10..19 {
        fixture.file.append(lines([number]));
        let revoked = fixture.poll_times(1);
        assert!(revoked.contains(&2) && (number < 14 || revoked.contains(&number)));
    }
    assert_eq!(fixture.poll_times(0), [2].into_iter().chain(10..19).collect::<Vec<_>>());
}

#[test]
fn a_file_that_is_rewritten_constantly_only_adds_entries() {
    let mut fixture = Fixture::new(&lines([1]));
    for round in 0..20 {
        fixture.file.write(&format!("#{}\n{}", "-".repeat(round), lines([2])));
        assert_eq!(fixture.poll_times(1), if round < 4 { vec![1] } else { vec![1, 2] });
    }
    assert_eq!(fixture.poll_times(5), [2]);
}

#[test]
fn a_failure_is_reported_once_and_the_last_list_stays_in_force() {
    let mut fixture = Fixture::new(&lines([1]));
    fs::remove_file(&fixture.file.path).unwrap();
    fixture.follower.table.read_at().store(7, Relaxed);
    assert_eq!(fixture.poll_times(20), [1]);
    fixture.file.write(&"\n".repeat(12_000_001));
    assert_eq!(
        (fixture.poll_times(12), fixture.follower.table.read_at().load(Relaxed)),
        (vec![1], 7)
    );
    assert_eq!(fixture.log, ["no such file or directory", crate::revocation::file::TOO_LARGE]);
    fixture.file.write(&lines([2]));
    assert_eq!((fixture.poll_times(6), fixture.log.len()), (vec![2], 2));
    assert!(fixture.follower.table.read_at().load(Relaxed) > 7);
}

#[test]
fn an_invalid_line_is_reported_once_with_its_number() {
    let mut fixture = Fixture::new(&lines([1]));
    fixture.file.append(format!("oops\n{}", lines([2])));
    assert_eq!((fixture.poll_times(30), fixture.log.len()), (vec![1, 2], 1));
    assert!(fixture.log[0].starts_with("list:2: "));
}

#[test]
fn a_successor_resumes_reading_where_its_predecessor_stopped() {
    let mut fixture = Fixture::new(&format!("oops\n{}", lines([1])));
    fixture.file.append(lines([2]));
    fixture.poll_times(1);
    let _stopped = fixture.change_process();
    fixture.file.append(format!("{}oops\n", lines([3])));
    assert_eq!(fixture.poll_times(1), [1, 2, 3]);
    fixture.poll_times(10);
    assert_eq!(fixture.log.len(), 1);
    assert!(fixture.log[0].starts_with("list:5: "));
}

#[test]
fn a_successor_removes_the_extra_entries_that_a_merge_left_in_the_table() {
    let mut fixture = Fixture::new(&lines([1]));
    for round in 0..5 {
        fixture.file.write(&format!("#{}\n{}", "-".repeat(round), lines([2])));
        fixture.poll_times(1);
    }
    let _stopped = fixture.change_process();
    assert_eq!(fixture.poll_times(1), [1, 2]);
    assert_eq!(fixture.poll_times(5), [2]);
}

#[test]
fn a_follower_that_was_stopped_while_it_read_an_older_file_changes_nothing() {
    let mut fixture = Fixture::new(&lines([1]));
    fixture.file.append(lines([2]));
    let (mut stopped, now) = (fixture.change_process(), fixture.now);
    let (table, path) = (Arc::clone(&stopped.table), fixture.file.path.clone());
    let host = TestHost::new(1).on_pause(move || {
        fs::rename(&TempFile::with_content(&lines([3])).path, &path).unwrap();
        let mut successor = Follower::new(path, table);
        successor.poll(now, &TestHost::new(3));
        successor.poll(now + SETTLE_TIME, &TestHost::new(3));
    });
    stopped.poll(now, &host);
    assert_eq!(fixture.poll_times(0), [3]);
    assert!(!stopped.has_caught_up());
    assert_eq!(host.log.take(), [""; 0]);
}

#[test]
fn new_entries_take_effect_even_with_no_memory_for_a_new_table() {
    let mut fixture = Fixture::new(&lines([1]));
    fixture.follower.table.memory.is_exhausted.store(true, Relaxed);
    fixture.file.write(&lines([2]));
    assert_eq!(fixture.poll_times(20), [1, 2]);
    assert_eq!(fixture.log, ["no memory for its table: out of memory"]);
    fixture.follower.table.memory.is_exhausted.store(false, Relaxed);
    assert_eq!(fixture.poll_times(10), [2]);
}

#[test]
fn a_recreated_list_retains_earlier_entries_and_only_its_own_can_be_lifted() {
    let mut fixture = Fixture::new(&lines([1, 2]));
    fixture.file.write(&marked_list(1, [2, 3]));
    assert_eq!(fixture.poll_times(1), [1, 2, 3]);
    fixture.file.append(lines([4]));
    assert_eq!(fixture.poll_times(1), [1, 2, 3, 4]);
    fixture.file.write(&marked_list(1, [4]));
    assert_eq!(fixture.poll_times(10), [1, 2, 4]);
    assert_eq!(fixture.log, ["1 retained"]);
}

#[test]
fn a_retained_entry_can_be_lifted_once_the_file_has_listed_it() {
    let mut fixture = Fixture::new(&lines([1, 2, 3]));
    fixture.file.write(&marked_list(1, [1]));
    assert_eq!(fixture.poll_times(5), [1, 2, 3]);
    fixture.file.append(lines([2]));
    fixture.poll_times(1);
    let _stopped = fixture.change_process();
    assert_eq!(fixture.poll_times(5), [1, 2, 3]);
    assert!(!fixture.follower.has_pending_work());
    assert_eq!(fixture.follower.table.retained_count(), 1);
    fixture.file.write(&marked_list(1, []));
    assert_eq!(fixture.poll_times(10), [3]);
    assert_eq!(fixture.log, ["2 retained"]);
}

#[test]
fn a_marked_list_that_was_in_force_before_replaces_the_current_one() {
    let mut fixture = Fixture::new(&marked_list(1, [1, 2]));
    fixture.file.write(&marked_list(2, [3]));
    assert_eq!(fixture.poll_times(10), [1, 2, 3]);
    let _stopped = fixture.change_process();
    fixture.file.write(&marked_list(1, [1]));
    assert_eq!(fixture.poll_times(10), [1]);
    assert_eq!(fixture.log, ["2 retained", "put back", "1 lifted"]);

    // The second list never had the earlier entries, so it only adds to the table.
    fixture.file.write(&marked_list(2, [3]));
    assert_eq!(fixture.poll_times(10), [1, 3]);
}

#[test]
fn each_recreation_retains_all_earlier_entries_until_an_unmarked_list_replaces_them() {
    let mut fixture = Fixture::new(&lines([1]));
    fixture.file.write(&marked_list(1, [2]));
    fixture.poll_times(1);
    fixture.file.write(&marked_list(2, [3, 4]));
    assert_eq!(fixture.poll_times(10), [1, 2, 3, 4]);
    assert_eq!(fixture.log, ["1 retained", "2 retained"]);
    fixture.file.write(&lines([5]));
    assert_eq!(fixture.poll_times(3), [5]);
}

#[test]
fn a_marked_list_that_existed_at_startup_retains_nothing() {
    let mut fixture = Fixture::new(&marked_list(1, [1, 2]));
    // Some editors move the file away before they write the new one.
    fs::remove_file(&fixture.file.path).unwrap();
    fixture.poll_times(1);
    fixture.file.write(&marked_list(1, [2]));
    assert_eq!(fixture.poll_times(10), [2]);
    assert_eq!(fixture.log, ["no such file or directory"]);
}

#[test]
fn a_marked_list_with_no_id_counts_as_recreated_once_it_has_been_missing() {
    let text = |numbers: &[u64]| format!("{CREATED_MARKER}\n{}", lines(numbers.to_vec()));
    let mut fixture = Fixture::new(&text(&[1, 2]));
    fixture.file.write(&text(&[2]));
    assert_eq!(fixture.poll_times(3), [2]);
    fs::remove_file(&fixture.file.path).unwrap();
    fixture.poll_times(1);
    fixture.file.write(&text(&[3]));
    assert_eq!(fixture.poll_times(10), [2, 3]);
}

#[test]
fn retained_entries_survive_a_takeover_and_the_growth_of_the_table() {
    let mut fixture = Fixture::new(&lines([1]));
    fixture.file.write(&marked_list(1, [2]));
    fixture.poll_times(1);
    let _stopped = fixture.change_process();
    fixture.file.append(lines(1000..2000));
    assert_eq!(fixture.poll_times(1), [1, 2]);
    assert_eq!(fixture.follower.table.count(), 1002);
    fixture.file.write(&marked_list(1, [3]));
    assert_eq!(fixture.poll_times(10), [1, 3]);
    assert_eq!(fixture.log, ["1 retained"]);
}

#[test]
fn the_initial_load_waits_for_a_file_that_is_being_saved() {
    let file = TempFile::with_content("");
    let follower = std::thread::scope(|scope| {
        let loading = scope.spawn(|| load_follower(&file));
        std::thread::sleep(Duration::from_millis(20));
        file.append(lines([1]));
        loading.join().unwrap()
    });
    assert_eq!(revoked_among(&follower.table, 0..9), [1]);
}
