//! Works out which blob, directory or container a token must have signed to open the request's path.

use super::token::{HAS_DIRECTORIES, SIGNS_RESOURCE_TYPE, Token};
use crate::algorithms::prelude::*;
use crate::wire::bytes::split_at;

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
}

impl<'a> Resource<'a> {
    pub fn of(view: &View<'a>, token: &Token<'a>) -> CheckResult<Self> {
        let path = view.url.decoded;
        let blob =
            |snapshot| Self { path, path_with_slash: None, snapshot, contains_request: true };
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
        Ok(Self {
            path: folder,
            path_with_slash: path.get(..=end),
            snapshot: b"",
            contains_request: rest.iter().any(|&byte| byte != b'/'),
        })
    }
}
