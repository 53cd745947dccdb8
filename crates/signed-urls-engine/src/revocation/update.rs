//! The ways in which a file's entries get into its table. `follow.rs` chooses between them.

use super::file::{Cursor, LineReport, ListFile, Progress};
use super::host::{Event, Host};
use super::marker::CreationId;
use super::shared::SharedMemory;
use super::table::{FileState, Layout};
use super::writer::Writer;

/// One read of the file.
pub(super) struct Update<'u, M: SharedMemory> {
    pub list: ListFile<'u>,
    pub writer: &'u mut Writer<M>,
    pub host: &'u dyn Host,
    pub report: &'u mut LineReport,
}

impl<M: SharedMemory> Update<'_, M> {
    /// Adds the lines that are new. Returns false if the file has changed in another way.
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

    /// When no new table can be built, the file's entries may still fit into the live one.
    pub fn merge_and_fail<T>(&mut self, cause: String) -> Result<T, String> {
        drop(self.merge());
        Err(cause)
    }

    fn insert_from(&mut self, cursor: Cursor, state: FileState) -> Result<(), String> {
        let Self { list, writer, host, report } = self;
        let mut lines_left = list.count_lines(&cursor)?;
        // If this ends half-way, the table has entries that its progress does not account for.
        writer.table().set_state(FileState { has_extra_entries: true, ..state });
        let progress = list.read_from(cursor, report, |entry| {
            writer.insert(&entry, lines_left, *host)?;
            lines_left = lines_left.saturating_sub(1);
            Ok(())
        })?;
        writer.table().set_state(FileState { progress: Some(progress), ..state });
        Ok(())
    }

    /// Keeps all that is in force now, whatever the newly created file goes on to say.
    pub fn retain_all(&mut self, creation_id: Option<CreationId>) -> Result<(), String> {
        let retained = self.writer.table().count();
        let layout = Layout::for_entries(self.list.count_lines(&Cursor::default())?, retained);
        self.writer.rebuild(layout, self.host, |old, new| {
            let progress = Some(Progress::default());
            new.set_state(FileState { progress, has_extra_entries: false, creation_id });
            new.retain_all_of(old, self.host).map(|()| true)
        })?;
        self.host.report(Event::Recreated { retained: retained as u64 });
        Ok(())
    }

    /// Makes the table list just what the file does. Only a file that a command has created keeps
    /// the retained entries. Returns false if the file was rewritten meanwhile.
    pub fn replace(
        &mut self,
        creation_id: Option<CreationId>,
        is_unchanged: impl Fn() -> bool,
    ) -> Result<bool, String> {
        let Self { list, writer, host, report } = self;
        let retained = if creation_id.is_some() { writer.table().retained_len() } else { 0 };
        let layout = Layout::for_entries(list.count_lines(&Cursor::default())?, retained);
        let is_replaced = writer.rebuild(layout, *host, |old, new| {
            if retained > 0 {
                new.copy_retained_from(old, *host)?;
            }
            let new_progress =
                match list.read_from(Cursor::default(), report, |entry| new.insert(&entry)) {
                    Err(_) if !is_unchanged() => return Ok(false),
                    new_progress => new_progress?,
                };
            new.set_state(FileState {
                progress: Some(new_progress),
                has_extra_entries: false,
                creation_id,
            });
            if is_unchanged() {
                return Ok(true);
            }
            // A file that is appended to all the time is never unchanged.
            let Some(old_progress) = old.state().progress else { return Ok(false) };
            Ok(list.resume(old_progress)?.is_some() && list.resume(new_progress)?.is_some())
        })?;
        if !is_replaced {
            **report = LineReport::default();
        }
        Ok(is_replaced)
    }
}
