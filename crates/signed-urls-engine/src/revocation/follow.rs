//! Keeps a table true to its file.
//!
//! Lines that are added hold at once. Any other change may be an editor half-way through saving,
//! so nothing is let in again until the file has been left alone for a moment.

use std::fs::Metadata;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use super::file::{List, Progress, Report};
use super::table::Revocations;

/// A file that has not changed for so long is taken to be whole.
const STILL: Duration = Duration::from_millis(150);
/// Likewise for an empty one, which is how saving in place begins.
const STILL_EMPTY: Duration = Duration::from_millis(550);
/// How long new entries wait for that.
const PATIENCE: Duration = Duration::from_millis(350);
/// A file's times are coarse, so one that changed this recently may change again unseen.
const RECENT: Duration = Duration::from_secs(2);
/// How often such a file is looked at all the same, and one that could not be read.
const AGAIN: Duration = Duration::from_millis(500);

/// The one writer of a table.
#[derive(Clone)]
pub struct Follower {
    path: PathBuf,
    table: Arc<Revocations>,
    /// What the table holds of the file. None if that is not known.
    progress: Option<Progress>,
    /// The file's last stamp, and since when it has had that.
    seen: (Option<Stamp>, Instant),
    /// When the file must be looked at although its stamp is the same.
    due: Option<Instant>,
    /// Since when the file has been known to differ from `progress`.
    rewritten: Option<Instant>,
    /// Since when the table has held entries that the file may have lost.
    merged: Option<Instant>,
    /// Why the last look failed.
    failure: Option<String>,
}

/// What changes when a file does.
#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    len: u64,
    modified: Option<SystemTime>,
    /// Its device and inode, and when that last changed.
    identity: (u64, u64, i64, i64),
}

impl Follower {
    /// Fills `table` from the list at `path`. The error is its cause, in words. If the file has
    /// only just changed, this waits for up to half a second.
    pub fn start(path: PathBuf, table: Arc<Revocations>) -> Result<(Self, Report), String> {
        let (mut report, now) = (Report::default(), Instant::now());
        let mut stamp = Stamp::of(&path);
        let progress = table.read_afresh(&mut List::open(&path)?, &mut report, |_, _| Ok(true))?;
        let mut follower = Self {
            path,
            table,
            progress,
            seen: (None, now),
            due: None,
            rewritten: None,
            merged: None,
            failure: None,
        };
        // It may be half saved, and a new table has no last list to keep in force.
        for _ in 0..3 {
            let is_still = |stamp: Stamp| !stamp.is_younger_than(stamp.rest());
            if stamp == Stamp::of(&follower.path) && stamp.is_some_and(is_still) {
                break;
            }
            std::thread::sleep(STILL);
            stamp = Stamp::of(&follower.path);
            let mut list = List::open(&follower.path)?;
            if !follower.read_on(&mut list, &mut report)? {
                report = Report::default();
                follower.merge(&mut list, Instant::now(), &mut report)?;
            }
        }
        follower.note_truth();
        Ok((follower, report))
    }

    /// For a follower that takes over a table which another may have changed.
    pub fn forget(&mut self) {
        (self.progress, self.seen.0) = (None, None);
    }

    /// Looks at the file, which is to be done every tenth of a second. After an error the table has
    /// lost nothing. A cause is given once, however long it lasts.
    pub fn look(&mut self, now: Instant) -> Result<Report, String> {
        let stamp = Stamp::of(&self.path);
        let has_changed = stamp != self.seen.0;
        if has_changed {
            self.seen = (stamp, now);
        }
        let is_busy = self.failure.is_none() && self.rewritten.or(self.merged).is_some();
        let mut report = Report::default();
        if has_changed || is_busy || stamp.is_none() || self.due.is_some_and(|due| due <= now) {
            let outcome = self.catch_up(now, &mut report);
            let is_recent = stamp.is_some_and(|stamp| stamp.is_younger_than(RECENT));
            self.due = (is_recent || outcome.is_err()).then_some(now + AGAIN);
            let before = std::mem::replace(&mut self.failure, outcome.clone().err());
            if before != self.failure {
                outcome?;
            }
        }
        if self.failure.is_none() && self.rewritten.is_none() {
            self.note_truth();
        }
        Ok(report)
    }

    /// The list's file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The table that it writes.
    pub fn table(&self) -> &Arc<Revocations> {
        &self.table
    }

    fn catch_up(&mut self, now: Instant, report: &mut Report) -> Result<(), String> {
        let mut list = List::open(&self.path)?;
        if self.read_on(&mut list, report)? {
            self.rewritten = None;
            return match self.merged {
                Some(since) if now - since >= PATIENCE => {
                    self.replace(&mut list, &mut Report::default())
                }
                _ => Ok(()),
            };
        }
        let since = *self.rewritten.get_or_insert(now);
        let (Some(stamp), changed) = self.seen else { return Ok(()) };
        if now - changed >= stamp.rest() {
            self.replace(&mut list, report)?;
        }
        if self.rewritten.is_some() && now - since >= PATIENCE && stamp.len > 0 {
            self.merge(&mut list, now, report)?;
        }
        Ok(())
    }

    /// Adds the lines that are new. False if the file has changed in another way.
    fn read_on(&mut self, list: &mut List, report: &mut Report) -> Result<bool, String> {
        let Some(progress) = &mut self.progress else { return Ok(false) };
        let continues = list.continues(progress)?;
        if continues {
            self.table.read_on(list, progress, report)?;
        }
        Ok(continues)
    }

    /// For a file that does not rest: what it says holds beside what it said.
    fn merge(&mut self, list: &mut List, now: Instant, report: &mut Report) -> Result<(), String> {
        // If this fails half-way, the table is true to neither.
        (self.progress, self.merged) = (None, Some(now));
        let mut progress = Progress::default();
        self.table.read_on(list, &mut progress, report)?;
        (self.progress, self.rewritten) = (Some(progress), None);
        Ok(())
    }

    /// Makes the table hold just what `list` does, unless that is rewritten meanwhile.
    fn replace(&mut self, list: &mut List, report: &mut Report) -> Result<(), String> {
        let is_whole = |list: &mut List, read: &Progress| match (
            Stamp::of(&self.path) == self.seen.0,
            &self.progress,
        ) {
            (true, _) => Ok(true),
            // It may be added to all the time.
            (false, Some(before)) if self.merged.is_some() => {
                Ok(list.continues(before)? && list.continues(read)?)
            }
            (false, _) => Ok(false),
        };
        match self.table.read_afresh(list, report, is_whole)? {
            Some(progress) => {
                (self.progress, self.rewritten, self.merged) = (Some(progress), None, None)
            }
            None => *report = Report::default(),
        }
        Ok(())
    }

    fn note_truth(&self) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.table.read_at().store(now.as_secs(), Relaxed);
    }
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        let about = path.metadata().ok()?;
        Some(Self { len: about.len(), modified: about.modified().ok(), identity: identity(&about) })
    }

    /// For how long the file must stay like this to be taken as whole.
    fn rest(self) -> Duration {
        if self.len == 0 { STILL_EMPTY } else { STILL }
    }

    fn is_younger_than(self, age: Duration) -> bool {
        self.modified.and_then(|time| time.elapsed().ok()).is_some_and(|own| own < age)
    }
}

#[cfg(unix)]
fn identity(about: &Metadata) -> (u64, u64, i64, i64) {
    use std::os::unix::fs::MetadataExt;
    (about.dev(), about.ino(), about.ctime(), about.ctime_nsec())
}

#[cfg(not(unix))]
fn identity(_: &Metadata) -> (u64, u64, i64, i64) {
    Default::default()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::revocation::testing::{Scratch, id, lines, listed};

    /// A follower of a list, on a clock that moves a tenth of a second with each look.
    struct Watch {
        file: Scratch,
        follower: Follower,
        now: Instant,
        news: Vec<String>,
    }

    impl Watch {
        fn of(text: &str) -> Self {
            let file = Scratch::with(text);
            let opened = fs::File::options().write(true).open(&file.path).unwrap();
            opened.set_modified(SystemTime::UNIX_EPOCH).unwrap();
            let follower = start(&file);
            let mut watch = Self { file, follower, now: Instant::now(), news: Vec::new() };
            watch.after(1);
            watch
        }

        /// The links that are revoked after so many looks.
        fn after(&mut self, looks: usize) -> Vec<u64> {
            for _ in 0..looks {
                self.now += Duration::from_millis(100);
                let news = self.follower.look(self.now).map(|it| it.warnings(Path::new("list")));
                self.news.extend(news.unwrap_or_else(|cause| vec![cause]));
            }
            listed(self.follower.table(), 0..100)
        }
    }

    fn start(file: &Scratch) -> Follower {
        Follower::start(file.path.clone(), Revocations::for_tests(1000).into()).unwrap().0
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
        assert_eq!((watch.follower.table().count(), watch.follower.rewritten), (1, None));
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
        watch.follower.table().read_at().store(7, Relaxed);
        assert_eq!(watch.after(20), [1]);
        watch.file.write(&"\n".repeat(12_000_001));
        assert_eq!((watch.after(12), watch.follower.table().read_at().load(Relaxed)), (vec![1], 7));
        assert_eq!(watch.news, ["no such file or directory", crate::revocation::file::TOO_LARGE]);
        watch.file.write(&lines([2]));
        assert_eq!((watch.after(6), watch.news.len()), (vec![2], 2));
        assert!(watch.follower.table().read_at().load(Relaxed) > 7);
    }

    #[test]
    fn a_faulty_line_is_told_once_with_its_number() {
        let mut watch = Watch::of(&lines([1]));
        watch.file.append(format!("oops\n{}", lines([2])));
        assert_eq!((watch.after(30), watch.news.len()), (vec![1, 2], 1));
        assert!(watch.news[0].starts_with("list:2: "));
    }

    #[test]
    fn one_that_takes_over_undoes_what_another_has_added() {
        let mut watch = Watch::of(&lines([1]));
        let mut heir = watch.follower.clone();
        watch.file.append(lines([2]));
        assert_eq!(watch.after(1), [1, 2]);
        watch.file.write(&lines([1]));
        heir.forget();
        watch.follower = heir;
        assert_eq!(watch.after(3), [1]);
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
        assert_eq!(listed(follower.table(), 0..9), [1]);
    }
}
