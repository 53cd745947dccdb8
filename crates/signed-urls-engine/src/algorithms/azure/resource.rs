//! Works out which blob, directory or container a token must have signed to open the request's path.

use super::token::{HAS_DIRECTORIES, SIGNS_RESOURCE_TYPE, Token};
use crate::algorithms::prelude::*;
use crate::token::claims::SessionScope;
use crate::wire::bytes::{split, split_at};

/// The resource that a token signs, if it is valid for the request.
pub struct Resource<'a> {
    /// The decoded path, which starts with the container.
    pub path: &'a [u8],
    /// A directory's path with a final `/`. The SDKs sign that if they are given it.
    pub path_with_slash: Option<&'a [u8]>,
    /// The time of the snapshot or the id of the version, which is empty for other resources.
    pub snapshot: &'a [u8],
    /// False if the request is for the container or directory itself, and not for a blob in it.
    pub contains_request: bool,
    /// The session that a link for this resource may start.
    pub session_scope: SessionScope<'a>,
}

impl<'a> Resource<'a> {
    pub fn of(view: &View<'a>, token: &Token<'a>) -> CheckResult<Self> {
        let path = view.url.decoded;
        // Where `sr` is not signed, a client could pass a container off as a blob.
        let contains_request = token.version >= SIGNS_RESOURCE_TYPE
            || split(path, b'/').filter(|segment| !segment.is_empty()).nth(1).is_some();
        let blob = |snapshot: &'a [u8]| Self {
            path,
            path_with_slash: None,
            snapshot,
            contains_request,
            session_scope: match snapshot {
                b"" => SessionScope::Directory,
                _ => SessionScope::Restricted(
                    "the link is for one snapshot or version, which a grant cannot hold",
                ),
            },
        };
        match (token.resource_type, token.snapshot, token.version_id) {
            (b"b", None, None) => Ok(blob(b"")),
            (b"c", None, None) => Ok(Self { path_with_slash: None, ..Self::folder(path, 0)? }),
            // A client could otherwise turn an old link for a blob into one for a directory of that
            // name, since those versions do not sign `sr`.
            (b"d", ..) if token.version < HAS_DIRECTORIES => {
                Err(malformed!("sr=d needs sv 2020-02-10 or later"))
            }
            (b"d", None, None) => {
                let depth = time::parse_decimal(token.depth).and_then(|it| it.try_into().ok());
                Self::folder(path, depth.ok_or(malformed!("sr=d needs a number in sdd"))?)
            }
            (b"bs" | b"bv", ..) if token.version < SIGNS_RESOURCE_TYPE => {
                Err(malformed!("sr=bs and sr=bv need sv 2018-11-09 or later"))
            }
            (b"bs", Some(id @ [_, ..]), None) | (b"bv", None, Some(id @ [_, ..])) => Ok(blob(id)),
            (b"b" | b"c" | b"d" | b"bs" | b"bv", ..) => {
                Err(malformed!("snapshot goes with sr=bs only, and versionid with sr=bv only"))
            }
            _ => Err(malformed!("sr is not b, bs, bv, c or d")),
        }
    }

    /// Returns the folder that is `depth` segments below the container.
    ///
    /// The path is split after it is decoded, as nginx does, so `%2F` cannot make a blob's name pass
    /// for one segment. Its slashes are not merged, so the folder is the same whether or not the
    /// server merges them. A path with a dot segment has been refused already.
    fn folder(path: &'a [u8], depth: usize) -> CheckResult<Self> {
        if path.starts_with(b"//") {
            return Err(malformed!("the path does not start with the name of a container"));
        }
        let end = memchr::memchr_iter(b'/', path).skip(1).nth(depth).unwrap_or(path.len());
        let (folder, rest) = split_at(path, end);
        // Azure reads a backslash as a slash.
        if rest.split(|byte| matches!(byte, b'/' | b'\\')).any(|segment| segment == b"..") {
            return Err(Reason::DotSegment);
        }
        // A grant is for the path with its slashes merged, which would be another folder.
        let has_empty_segment = split(folder, b'/').skip(1).any(<[u8]>::is_empty);
        Ok(Self {
            session_scope: match has_empty_segment {
                true => SessionScope::Restricted("the link's folder has a doubled slash"),
                false => SessionScope::Folder,
            },
            path: folder,
            path_with_slash: path.get(..=end),
            snapshot: b"",
            contains_request: rest.iter().any(|&byte| byte != b'/'),
        })
    }
}
