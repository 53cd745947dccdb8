//! The file in which `sync` records which `unrevoke` items of the stream it has applied to a list.
//!
//! The record is written after the list. If `sync` dies in between, or the record is lost, an item
//! is applied again. That is safe, since the list is then newer than the item: see the `age` module.

use std::collections::HashMap;
use std::fmt::{self, Write as _};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write as _};
use std::path::{Path, PathBuf};

use signed_urls_engine::revocation::{Entry, Target, TargetKey};

use super::age::Prefix;
use super::list::follow_symlinks;
use crate::server::Id;

/// The first line, which ends in the format's version.
const HEADER: &str = "signed-urls sync record 1";

#[derive(Debug, Default, PartialEq)]
pub struct Record {
    /// The list as it was when `sync` last had nothing left to apply.
    pub checkpoint: Prefix,
    pub applied: HashMap<TargetKey, Vec<Applied>>,
}

/// An `unrevoke` item that has been applied.
#[derive(Debug, PartialEq)]
pub struct Applied {
    pub id: Id,
    /// The id of the stream's first item at the time. It tells that stream from a later one.
    pub first_id: Id,
    /// In Unix seconds.
    pub applied_at: u64,
    pub target: Target,
}

/// Returns the path of the record for the list at `list`.
pub fn path_for(list: &Path) -> PathBuf {
    let list = follow_symlinks(list);
    let name = list.file_name().unwrap_or_default().display();
    list.with_file_name(format!(".{name}.signed-urls-sync"))
}

impl Record {
    /// Reads the record. A missing one is empty.
    pub fn load(path: &Path) -> io::Result<Self> {
        match fs::read_to_string(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            text => Self::parse(&text?)
                .ok_or_else(|| io::Error::other("it is damaged, or from a newer release")),
        }
    }

    /// Replaces the file at `path` in one step.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        let temp_path = path.with_extension("signed-urls-sync-new");
        // A process that was killed while saving may have left its temporary file behind.
        let _ = fs::remove_file(&temp_path);
        let saved = File::create_new(&temp_path).and_then(|mut file| {
            // The record names viewers, and only `sync` needs to read it.
            #[cfg(unix)]
            file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
            // Do not retry a short write: at the file size limit, that would cause SIGXFSZ.
            let text = self.to_string();
            if file.write(text.as_bytes())? < text.len() {
                return Err(ErrorKind::StorageFull.into());
            }
            file.sync_data()?;
            fs::rename(&temp_path, path)
        });
        saved.inspect_err(|_| drop(fs::remove_file(&temp_path)))
    }

    pub fn insert(&mut self, applied: Applied) {
        self.applied.entry(applied.target.key()).or_default().push(applied);
    }

    pub fn applied_to(&self, key: TargetKey) -> &[Applied] {
        self.applied.get(&key).map_or(&[], Vec::as_slice)
    }

    fn parse(text: &str) -> Option<Self> {
        let mut lines = text.strip_prefix(HEADER)?.strip_prefix('\n')?.lines();
        let mut words = lines.next()?.strip_prefix("list ")?.split(' ').map(str::parse);
        let mut number = || words.next()?.ok();
        let checkpoint = Prefix { len: number()?, fingerprint: number()?, changed_at: number()? };
        let mut record = Self { checkpoint, ..Self::default() };
        for line in lines {
            let mut words = line.strip_prefix("unrevoked ")?.splitn(4, ' ');
            record.insert(Applied {
                id: Id::parse(words.next()?.as_bytes())?,
                first_id: Id::parse(words.next()?.as_bytes())?,
                applied_at: words.next()?.parse().ok()?,
                target: Entry::parse(words.next()?.as_bytes()).ok()??.target,
            });
        }
        Some(record)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Prefix { len, fingerprint, changed_at } = self.checkpoint;
        write!(f, "{HEADER}\nlist {len} {fingerprint} {changed_at}")?;
        let mut all = Vec::from_iter(self.applied.values().flatten());
        all.sort_by_key(|applied| applied.id);
        for Applied { id, first_id, applied_at, target } in all {
            let entry = Entry { target: target.clone(), until: None };
            write!(f, "\nunrevoked {id} {first_id} {applied_at} {entry}")?;
        }
        f.write_char('\n')
    }
}

#[cfg(test)]
mod tests {
    use signed_urls_engine::TenantName;

    use super::*;

    /// Machines have records of this version on disk, so these bytes must stay readable.
    const VERSION_1: &str = "signed-urls sync record 1
list 4096 1234567890123456789 1800000000123
unrevoked 1800000001000-0 1700000000000-2 1800000001 viewer Ann%20Lee
unrevoked 1800000002000-7 1700000000000-2 1800000003 link 00112233445566778899aabb tenant=acme
";

    #[test]
    fn version_1_keeps_its_bytes() {
        let checkpoint =
            Prefix { len: 4096, fingerprint: 1234567890123456789, changed_at: 1800000000123 };
        let mut record = Record { checkpoint, ..Record::default() };
        let link = Target::parse(b"link", b"00112233445566778899aabb").unwrap();
        for (id, applied_at, target) in [
            (1800000001000 << 64, 1800000001, Target::Viewer("Ann Lee".into())),
            (1800000002000 << 64 | 7, 1800000003, link.for_tenant(TenantName::parse(b"acme").ok())),
        ] {
            let first_id = Id(1700000000000 << 64 | 2);
            record.insert(Applied { id: Id(id), first_id, applied_at, target });
        }
        assert_eq!(record.to_string(), VERSION_1);
        assert_eq!(Record::parse(VERSION_1), Some(record));
    }

    #[test]
    fn another_version_and_a_damaged_line_are_refused() {
        for (from, to) in [("record 1", "record 12"), ("list 4096", "list"), ("viewer", "user")] {
            assert_eq!(Record::parse(&VERSION_1.replace(from, to)), None, "{to}");
        }
    }
}
