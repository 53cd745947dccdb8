//! The form in which a snapshot passes through shared memory. Only processes that were forked from
//! the same one read it, so it needs no version number.
//!
//! A snapshot is a sequence of parts. The first has the plain files and the paths of the key
//! directories, and each further part has one shard of a directory. A reader decodes only the shards
//! that differ from those it has, so a change to one of 100,000 keys allocates little.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;
use zeroize::Zeroizing;

use super::snapshot::{DirectoryCopy, FileCopy, Snapshot};
use crate::document::key_files::{KeyFile, KeyFiles, SHARD_COUNT, Shard};
use crate::document::stamp::Revision;

/// One part of an encoded snapshot.
pub type Part = Zeroizing<Vec<u8>>;

#[derive(Serialize, Deserialize)]
struct FirstPart<'s> {
    #[serde(borrow)]
    files: Vec<EncodedFile<'s>>,
    directories: Vec<Cow<'s, OsStr>>,
}

#[derive(Serialize, Deserialize)]
struct EncodedFile<'s> {
    name: Cow<'s, OsStr>,
    revision: Revision,
    #[serde(borrow)]
    content: Result<&'s Bytes, &'s str>,
}

/// Returns the parts of a good version's snapshot, each of which is made when it is asked for.
pub fn encode(snapshot: &Snapshot) -> impl Iterator<Item = Part> + Clone {
    let files = snapshot.files.iter().map(|(path, FileCopy { revision, content })| {
        EncodedFile::new(path, *revision, content.as_ref().map(|bytes| bytes.as_slice()))
    });
    let paths = snapshot.directories.keys().map(Into::into).collect();
    let shards = snapshot.directories.values().flat_map(|DirectoryCopy { files, .. }| {
        (0..SHARD_COUNT).map(|index| encode_shard(&files.shard(index)))
    });
    std::iter::once(to_part(&FirstPart { files: files.collect(), directories: paths }))
        .chain(shards)
}

/// Decodes a snapshot, which shares all unchanged files with `earlier`. Returns `None` if the
/// parts are not those of a snapshot.
pub fn decode(parts: &mut dyn Iterator<Item = Part>, earlier: &Snapshot) -> Option<Snapshot> {
    let first = parts.next()?;
    let FirstPart { files, directories } = postcard::from_bytes(&first).ok()?;
    let mut snapshot = Snapshot::default();
    for file in files {
        let content = file.content().map(Arc::new);
        let known = earlier.files.get(&*file.name).filter(|known| known.content == content);
        let content = known.map_or(content, |known| known.content.clone());
        snapshot
            .files
            .insert(file.name.into_owned(), FileCopy { revision: file.revision, content });
    }
    for path in directories {
        let known = earlier.directories.get(&*path).map(|copy| copy.files.clone());
        let known = known.unwrap_or_default();
        let files = KeyFiles::try_from_shards(|index| decode_shard(&parts.next()?, &known, index))?;
        snapshot.directories.insert(path.into_owned(), DirectoryCopy { files, fault: None });
    }
    Some(snapshot)
}

fn encode_shard(shard: &Shard) -> Part {
    let files = shard.iter().map(|file| {
        EncodedFile::new(
            &file.name,
            file.revision,
            file.content.as_ref().map(|bytes| bytes.as_slice()),
        )
    });
    to_part(&files.collect::<Vec<_>>())
}

fn decode_shard(part: &Part, known: &KeyFiles, index: usize) -> Option<Shard> {
    let known_shard = known.shard(index);
    if *part == encode_shard(&known_shard) {
        return Some(known_shard);
    }
    let decode = |file: EncodedFile| {
        let file = KeyFile {
            revision: file.revision,
            content: file.content(),
            name: file.name.into_owned(),
        };
        known
            .get(&file.name)
            .filter(|&known| **known == file)
            .cloned()
            .unwrap_or_else(|| file.into())
    };
    Some(postcard::from_bytes::<Vec<_>>(part).ok()?.into_iter().map(decode).collect())
}

/// Serializing these types cannot fail. If it did, the empty part would not decode.
fn to_part(value: &impl Serialize) -> Part {
    postcard::to_stdvec(value).unwrap_or_default().into()
}

impl<'s> EncodedFile<'s> {
    fn new(name: &'s OsStr, revision: Revision, content: Result<&'s [u8], &'s String>) -> Self {
        Self {
            name: name.into(),
            revision,
            content: content.map(Bytes::new).map_err(String::as_str),
        }
    }

    fn content(&self) -> Result<Zeroizing<Vec<u8>>, String> {
        self.content.map(|bytes| bytes.to_vec().into()).map_err(String::from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::document::key_files::tests::{count_unshared, numbered};

    fn with_tenants(count: usize) -> Snapshot {
        let copy =
            FileCopy { revision: Revision::UNKNOWN, content: Ok(Arc::new(vec![0, 255].into())) };
        Snapshot {
            files: [("/policy".into(), copy)].into(),
            directories: [("/keys".into(), DirectoryCopy { files: numbered(count), fault: None })]
                .into(),
        }
    }

    fn keys(snapshot: &Snapshot) -> &KeyFiles {
        &snapshot.directories.values().next().unwrap().files
    }

    #[test]
    fn a_decoded_snapshot_is_equal_and_shares_what_the_reader_has() {
        let (old, new) = (with_tenants(2000), with_tenants(2001));
        let decoded = decode(&mut encode(&new), &old).unwrap();
        assert!(decoded.has_same_content(&new));
        assert_eq!(count_unshared(keys(&decoded), keys(&old)), (1, 1));
    }

    #[test]
    fn a_snapshot_that_lacks_a_part_does_not_decode() {
        assert!(
            decode(&mut encode(&with_tenants(1)).take(SHARD_COUNT), &Snapshot::default()).is_none()
        );
    }
}
