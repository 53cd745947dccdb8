//! The operations that bring a file's entries into its table: append, merge and replace. The
//! `follow` module chooses between them.

use super::file::{Cursor, LineReport, ListFile, Progress};
use super::host::{Event, Host};
use super::marker::CreationId;
use super::shared::SharedMemory;
use super::table::{FileState, Layout};
use super::writer::Writer;

/// An update of the table from one opening of the list's file.
pub(super) struct Update<'u, M: SharedMemory> {
    pub list: ListFile<'u>,
    pub writer: &'u mut Writer<M>,
    pub host: &'u dyn Host,
    pub report: &'u mut LineReport,
}

impl<M: SharedMemory> Update<'_, M> {
    /// Adds the entries of the lines that were appended since the last read. Returns false, and
    /// adds nothing, if the file has changed in any other way.
    pub fn append(&mut self) -> Result<bool, String> {
        let state = self.writer.table().state();
        let Some(progress) = state.progress else { return Ok(false) };
        let Some(cursor) = self.list.resume(progress)? else { return Ok(false) };
        self.insert_from(cursor, state).map(|()| true)
    }

    /// Adds all of the file's entries, and removes none.
    pub fn merge(&mut self) -> Result<(), String> {
        let state = self.writer.table().state();
        let has_extra_entries = state.has_extra_entries || self.writer.table().listed_len() > 0;
        self.insert_from(Cursor::default(), FileState { has_extra_entries, ..state })
    }

    /// Merges the file into the live table as far as possible, and then fails with `cause`. When no
    /// new table can be built, the file's entries may still fit into the live one.
    pub fn merge_and_fail<T>(&mut self, cause: String) -> Result<T, String> {
        drop(self.merge());
        Err(cause)
    }

    /// Inserts the entries after `cursor` into the live table, and then stores `state` with the new
    /// progress.
    fn insert_from(&mut self, cursor: Cursor, state: FileState) -> Result<(), String> {
        let Self { list, writer, host, report } = self;
        let mut lines_left = list.count_lines(&cursor)?;
        // Set the flag while inserting. If the read stops halfway, the table has entries that its
        // recorded progress does not cover.
        writer.table().set_state(FileState { has_extra_entries: true, ..state });
        let progress = list.read_from(cursor, report, |entry| {
            writer.insert(&entry, lines_left, *host)?;
            lines_left = lines_left.saturating_sub(1);
            Ok(())
        })?;
        writer.table().set_state(FileState { progress: Some(progress), ..state });
        Ok(())
    }

    /// Publishes a new table whose retained set contains every entry of the live table, so that
    /// those entries stay in force whatever the recreated file contains.
    pub fn retain_all(&mut self, creation_id: Option<CreationId>) -> Result<(), String> {
        let retained = self.writer.table().count();
        let layout = Layout::for_entries(self.list.count_lines(&Cursor::default())?, retained);
        self.writer.rebuild(layout, self.host, |old, new| {
            let progress = Some(Progress::default());
            new.set_state(FileState { progress, has_extra_entries: false, creation_id });
            new.retain_all_of(old, self.host).map(|()| true)
        })?;
        Ok(())
    }

    /// Publishes a new table that lists exactly the file's entries. If the file is still the one
    /// that `revoke` or `sync` created, the retained entries that it lacks are kept. Otherwise they
    /// are lifted, and the host is told. Returns false, and publishes nothing, if the file was
    /// rewritten during the read.
    pub fn replace(
        &mut self,
        creation_id: Option<CreationId>,
        is_unchanged: impl Fn() -> bool,
    ) -> Result<bool, String> {
        let Self { list, writer, host, report } = self;
        let is_same_list =
            creation_id.is_some() && creation_id == writer.table().state().creation_id;
        let retained = if is_same_list { writer.table().retained_len() } else { 0 };
        let mut lifted = 0;
        let layout = Layout::for_entries(list.count_lines(&Cursor::default())?, retained);
        let is_replaced = writer.rebuild(layout, *host, |old, new| {
            let new_progress =
                match list.read_from(Cursor::default(), report, |entry| new.insert(&entry)) {
                    Err(_) if !is_unchanged() => return Ok(false),
                    new_progress => new_progress?,
                };
            if is_same_list {
                new.retain_unrestored_of(old, *host)?;
            } else {
                lifted = old.count_retained_missing_from(new, *host)?;
            }
            new.set_state(FileState {
                progress: Some(new_progress),
                has_extra_entries: false,
                creation_id,
            });
            if is_unchanged() {
                return Ok(true);
            }
            // A file that is appended to constantly is never unchanged. Accept it if it still
            // starts with both what the old table read and what the new table read.
            let Some(old_progress) = old.state().progress else { return Ok(false) };
            Ok(list.resume(old_progress)?.is_some() && list.resume(new_progress)?.is_some())
        })?;
        if !is_replaced {
            **report = LineReport::default();
            return Ok(false);
        }
        if creation_id.is_some() && !is_same_list {
            host.report(Event::PutBack);
        }
        if lifted > 0 {
            host.report(Event::RetainedLifted { count: lifted as u64 });
        }
        Ok(true)
    }
}
