use std::fs;

use super::*;
use crate::revocation::CREATED_MARKER;
use crate::revocation::testing::{Process, Scratch, TestMemory, id, lines, listed, marked, shared};

/// A follower of a list, on a clock that moves a tenth of a second with each look.
struct Watch {
    file: Scratch,
    follower: Follower<TestMemory>,
    process_id: u32,
    now: Instant,
    news: Vec<String>,
}

impl Watch {
    fn of(text: &str) -> Self {
        let file = Scratch::with(text);
        let opened = fs::File::options().write(true).open(&file.path).unwrap();
        opened.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        let follower = start(&file);
        let mut watch =
            Self { file, follower, process_id: 1, now: Instant::now(), news: Vec::new() };
        watch.after(1);
        watch
    }

    /// The links that are revoked after so many looks.
    fn after(&mut self, looks: usize) -> Vec<u64> {
        for _ in 0..looks {
            self.now += Duration::from_millis(100);
            let host = Process::new(self.process_id);
            self.follower.poll(self.now, &host);
            self.news.extend(host.log.take());
        }
        listed(&self.follower.table, 0..100)
    }

    /// Goes on in another process, and returns the follower of the one that was stopped.
    fn change_process(&mut self) -> Follower<TestMemory> {
        self.process_id += 1;
        let successor = Follower::new(self.file.path.clone(), Arc::clone(&self.follower.table));
        std::mem::replace(&mut self.follower, successor)
    }
}

fn start(file: &Scratch) -> Follower<TestMemory> {
    let follower = Follower::new(file.path.clone(), shared());
    follower.load().unwrap();
    follower
}

#[test]
fn an_appended_line_holds_at_the_next_look_with_or_without_its_end() {
    let mut watch = Watch::of(&lines([1]));
    watch.file.append(lines([2]).trim_end());
    assert_eq!(watch.after(1), [1, 2]);
    watch.file.append(format!("\n{}", lines([3])));
    assert_eq!((watch.after(1), watch.news), (vec![1, 2, 3], vec![]));
}

#[test]
fn the_start_of_a_line_does_not_outlast_the_rest() {
    let mut watch = Watch::of("viewer an");
    watch.file.append("n\n");
    watch.after(3);
    assert_eq!((watch.follower.table.count(), watch.follower.history.rewritten), (1, None));
    watch.file.append(format!("link {} 1", id(1)));
    watch.after(1);
    watch.file.append("x\n");
    assert_eq!(watch.after(3), [0; 0]);
}

#[test]
fn an_edit_or_a_new_file_holds_once_it_rests() {
    let mut watch = Watch::of(&lines([1, 2]));
    watch.file.write(&lines([1, 3]));
    assert_eq!([watch.after(2), watch.after(1)], [[1, 2], [1, 3]]);
    fs::rename(&Scratch::with(&lines([4, 3])).path, &watch.file.path).unwrap();
    assert_eq!([watch.after(2), watch.after(1)], [[1, 3], [3, 4]]);
}

#[test]
fn a_file_that_is_being_saved_lets_nothing_in() {
    let mut watch = Watch::of(&lines([1, 2, 3]));
    watch.file.write("");
    assert_eq!(watch.after(6), [1, 2, 3]);
    for number in [4, 3, 2, 1] {
        watch.file.append(lines([number]));
        assert_eq!(watch.after(1), [1, 2, 3, 4]);
    }
    assert_eq!(watch.after(9), [1, 2, 3, 4]);
    watch.file.write("");
    assert_eq!(watch.after(7), [0; 0]);
}

#[test]
fn a_removed_line_goes_within_a_second_although_others_keep_coming() {
    let mut watch = Watch::of(&lines([1, 2]));
    watch.file.write(&lines([2]));
    for number in 10..19 {
        watch.file.append(lines([number]));
        let revoked = watch.after(1);
        assert!(revoked.contains(&2) && (number < 14 || revoked.contains(&number)));
    }
    assert_eq!(watch.after(0), [2].into_iter().chain(10..19).collect::<Vec<_>>());
}

#[test]
fn a_file_that_is_rewritten_without_a_pause_only_adds() {
    let mut watch = Watch::of(&lines([1]));
    for round in 0..20 {
        watch.file.write(&format!("#{}\n{}", "-".repeat(round), lines([2])));
        assert_eq!(watch.after(1), if round < 4 { vec![1] } else { vec![1, 2] });
    }
    assert_eq!(watch.after(5), [2]);
}

#[test]
fn a_failure_is_told_once_and_the_last_list_stays() {
    let mut watch = Watch::of(&lines([1]));
    fs::remove_file(&watch.file.path).unwrap();
    watch.follower.table.read_at().store(7, Relaxed);
    assert_eq!(watch.after(20), [1]);
    watch.file.write(&"\n".repeat(12_000_001));
    assert_eq!((watch.after(12), watch.follower.table.read_at().load(Relaxed)), (vec![1], 7));
    assert_eq!(watch.news, ["no such file or directory", crate::revocation::file::TOO_LARGE]);
    watch.file.write(&lines([2]));
    assert_eq!((watch.after(6), watch.news.len()), (vec![2], 2));
    assert!(watch.follower.table.read_at().load(Relaxed) > 7);
}

#[test]
fn a_faulty_line_is_told_once_with_its_number() {
    let mut watch = Watch::of(&lines([1]));
    watch.file.append(format!("oops\n{}", lines([2])));
    assert_eq!((watch.after(30), watch.news.len()), (vec![1, 2], 1));
    assert!(watch.news[0].starts_with("list:2: "));
}

#[test]
fn a_successor_reads_on_from_where_its_predecessor_was() {
    let mut watch = Watch::of(&format!("oops\n{}", lines([1])));
    watch.file.append(lines([2]));
    watch.after(1);
    let _stopped = watch.change_process();
    watch.file.append(format!("{}oops\n", lines([3])));
    assert_eq!(watch.after(1), [1, 2, 3]);
    watch.after(10);
    assert_eq!(watch.news.len(), 1);
    assert!(watch.news[0].starts_with("list:5: "));
}

#[test]
fn a_successor_lifts_what_its_predecessor_had_only_merged() {
    let mut watch = Watch::of(&lines([1]));
    for round in 0..5 {
        watch.file.write(&format!("#{}\n{}", "-".repeat(round), lines([2])));
        watch.after(1);
    }
    let _stopped = watch.change_process();
    assert_eq!(watch.after(1), [1, 2]);
    assert_eq!(watch.after(5), [2]);
}

#[test]
fn a_follower_that_was_stopped_while_it_read_an_older_file_changes_nothing() {
    let mut watch = Watch::of(&lines([1]));
    watch.file.append(lines([2]));
    let (mut stopped, now) = (watch.change_process(), watch.now);
    let (table, path) = (Arc::clone(&stopped.table), watch.file.path.clone());
    let host = Process::new(1).on_pause(move || {
        fs::rename(&Scratch::with(&lines([3])).path, &path).unwrap();
        let mut successor = Follower::new(path, table);
        successor.poll(now, &Process::new(3));
        successor.poll(now + STILL, &Process::new(3));
    });
    stopped.poll(now, &host);
    assert_eq!(watch.after(0), [3]);
    assert!(!stopped.has_caught_up());
    assert_eq!(host.log.take(), [""; 0]);
}

#[test]
fn new_entries_take_effect_even_with_no_memory_for_a_new_table() {
    let mut watch = Watch::of(&lines([1]));
    watch.follower.table.memory.is_exhausted.store(true, Relaxed);
    watch.file.write(&lines([2]));
    assert_eq!(watch.after(20), [1, 2]);
    assert_eq!(watch.news, ["no memory for its table: out of memory"]);
    watch.follower.table.memory.is_exhausted.store(false, Relaxed);
    assert_eq!(watch.after(10), [2]);
}

#[test]
fn a_created_list_adds_and_only_its_own_lines_can_be_lifted() {
    let mut watch = Watch::of(&lines([1, 2]));
    watch.file.write(&marked(1, [2, 3]));
    assert_eq!(watch.after(1), [1, 2, 3]);
    watch.file.append(lines([4]));
    assert_eq!(watch.after(1), [1, 2, 3, 4]);
    watch.file.write(&marked(1, [4]));
    assert_eq!(watch.after(10), [1, 2, 4]);
    assert_eq!(watch.news, ["2 retained"]);
}

#[test]
fn each_creation_retains_all_before_it_until_an_unmarked_list_comes() {
    let mut watch = Watch::of(&lines([1]));
    watch.file.write(&marked(1, [2]));
    watch.after(1);
    watch.file.write(&marked(2, [3, 4]));
    assert_eq!(watch.after(10), [1, 2, 3, 4]);
    assert_eq!(watch.news, ["1 retained", "2 retained"]);
    watch.file.write(&lines([5]));
    assert_eq!(watch.after(3), [5]);
}

#[test]
fn a_marked_list_that_was_there_at_the_start_is_an_ordinary_one() {
    let mut watch = Watch::of(&marked(1, [1, 2]));
    // Some editors move the file away before they write the new one.
    fs::remove_file(&watch.file.path).unwrap();
    watch.after(1);
    watch.file.write(&marked(1, [2]));
    assert_eq!(watch.after(10), [2]);
    assert_eq!(watch.news, ["no such file or directory"]);
}

#[test]
fn a_marked_list_with_no_id_is_new_once_it_has_been_missing() {
    let text = |numbers: &[u64]| format!("{CREATED_MARKER}\n{}", lines(numbers.to_vec()));
    let mut watch = Watch::of(&text(&[1, 2]));
    watch.file.write(&text(&[2]));
    assert_eq!(watch.after(3), [2]);
    fs::remove_file(&watch.file.path).unwrap();
    watch.after(1);
    watch.file.write(&text(&[3]));
    assert_eq!(watch.after(10), [2, 3]);
}

#[test]
fn retained_entries_outlast_a_takeover_and_the_growth_of_the_table() {
    let mut watch = Watch::of(&lines([1]));
    watch.file.write(&marked(1, [2]));
    watch.after(1);
    let _stopped = watch.change_process();
    watch.file.append(lines(1000..2000));
    assert_eq!(watch.after(1), [1, 2]);
    assert_eq!(watch.follower.table.count(), 1002);
    watch.file.write(&marked(1, [3]));
    assert_eq!(watch.after(10), [1, 3]);
    assert_eq!(watch.news, ["1 retained"]);
}

#[test]
fn a_start_waits_for_a_file_that_is_being_saved() {
    let file = Scratch::with("");
    let follower = std::thread::scope(|scope| {
        let starting = scope.spawn(|| start(&file));
        std::thread::sleep(Duration::from_millis(20));
        file.append(lines([1]));
        starting.join().unwrap()
    });
    assert_eq!(listed(&follower.table, 0..9), [1]);
}
