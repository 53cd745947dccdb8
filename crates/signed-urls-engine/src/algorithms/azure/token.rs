//! Reads the fields of a service SAS, and builds the string that it signs.

use crate::algorithms::prelude::*;
use crate::wire::bytes::{Buffer, concat};
use crate::wire::encoding::{form_decode, is_unreserved, percent_decode, percent_encode};
use crate::wire::query::{name_and_value, pairs, retain};

/// The token's parameters. The commonest come first, because those are found fastest.
pub const PARAMS: [&str; 15] = [
    "sig", "sv", "se", "sp", "sr", "st", "spr", "sip", "sdd", "ses", "rscc", "rscd", "rsce",
    "rscl", "rsct",
];
/// The last of [`PARAMS`], which are for response headers, in the order in which they are signed.
pub const RESPONSE_PARAMS: [&str; 5] = ["rscc", "rscd", "rsce", "rscl", "rsct"];

// Versions are dates, so they can be compared as text.
const OLDEST_VERSION: &[u8] = b"2015-04-05";
/// The first version that signs `sr`, and a snapshot's time or a version's id.
pub const SIGNS_RESOURCE_TYPE: &[u8] = b"2018-11-09";
/// The first version that has links for directories.
pub const HAS_DIRECTORIES: &[u8] = b"2020-02-10";
/// The first version that signs `ses`.
pub const SIGNS_ENCRYPTION_SCOPE: &[u8] = b"2020-12-06";

/// The fields of a token, percent-decoded. An absent field is empty, as it is in the signed string.
#[derive(Default)]
pub struct Token<'a> {
    pub signature: &'a [u8],
    pub version: &'a [u8],
    pub expiry: &'a [u8],
    pub permissions: &'a [u8],
    pub resource_type: &'a [u8],
    pub start: &'a [u8],
    pub protocols: &'a [u8],
    pub addresses: &'a [u8],
    /// The number of segments between the container and the end of a directory. It is not signed.
    pub depth: &'a [u8],
    pub encryption_scope: &'a [u8],
    /// The value of each of [`RESPONSE_PARAMS`].
    pub response_fields: [&'a [u8]; 5],
    /// The values of `snapshot` and `versionid`. They say what is requested, so they stay in the URL.
    pub snapshot: Option<&'a [u8]>,
    pub version_id: Option<&'a [u8]>,
}

impl<'a> Token<'a> {
    /// Reads the request's token. Fails if it is not a service SAS of a supported version.
    pub fn read(view: &View<'a>) -> CheckResult<Self> {
        let sent: [_; PARAMS.len()] = view.params.sent()?;
        let [
            signature,
            version,
            expiry,
            permissions,
            resource_type,
            start,
            protocols,
            addresses,
            depth,
            encryption_scope,
            response_fields @ ..,
        ] = sent.map(|value| value.map_or(&[][..], |value| view.decode(value)));
        // Other formats have a parameter named `sig` too.
        if version.is_empty() && expiry.is_empty() && permissions.is_empty() {
            return Err(Reason::NoToken);
        }
        let mut token = Self {
            signature,
            version,
            expiry,
            permissions,
            resource_type,
            start,
            protocols,
            addresses,
            depth,
            encryption_scope,
            response_fields,
            ..Self::default()
        };
        token.read_other_params(view.request, view.params.rest)?;
        if !matches!(version, [_, _, _, _, b'-', _, _, b'-', _, _])
            || version.iter().filter(|byte| byte.is_ascii_digit()).count() != 8
            || version < OLDEST_VERSION
        {
            return Err(malformed!("sv is not a version from 2015-04-05 on"));
        }
        if !encryption_scope.is_empty() && version < SIGNS_ENCRYPTION_SCOPE {
            return Err(malformed!("ses is not signed before sv 2020-12-06"));
        }
        Ok(token)
    }

    /// Reads the parameters outside the token that mean something to Azure. An upstream may decode
    /// their names and ignore case, so this does both.
    pub fn read_other_params(&mut self, request: &'a dyn Request, query: &'a [u8]) -> CheckResult {
        for (name, value) in pairs(query).filter(|pair| !pair.is_empty()).map(name_and_value) {
            let name = percent_decode(request, name);
            let mut buffer = [0; "deletetype".len()];
            let Some(lower_case) = buffer.get_mut(..name.len()) else { continue };
            lower_case.copy_from_slice(name);
            lower_case.make_ascii_lowercase();
            let field = match &*lower_case {
                b"snapshot" => &mut self.snapshot,
                b"versionid" => &mut self.version_id,
                other => {
                    refuse_unsupported(other)?;
                    continue;
                }
            };
            if field.replace(percent_decode(request, value)).is_some() {
                return Err(Reason::RepeatedSignedParam);
            }
        }
        Ok(())
    }

    /// Returns the start, if there is one, and the expiry, in Unix seconds.
    pub fn period(&self) -> CheckResult<(Option<u64>, u64)> {
        let start = (!self.start.is_empty()).then(|| {
            time::parse_iso8601_as_utc(self.start)
                .ok_or(malformed!("st is not a date, or a time such as 2030-01-01T00:00:00Z"))
        });
        let expiry = time::parse_iso8601_as_utc(self.expiry)
            .ok_or(malformed!("se is not a date, or a time such as 2030-01-01T00:00:00Z"))?;
        Ok((start.transpose()?, expiry))
    }

    /// Returns the signed string for the resource whose name is `root` and `path`.
    pub fn string_to_sign(
        &self,
        request: &'a dyn Request,
        root: &str,
        path: &[u8],
        snapshot: &[u8],
    ) -> CheckResult<&'a [u8]> {
        // The empty line after the path is for `si`, which is never accepted.
        let before = [self.permissions, self.start, self.expiry];
        let after = [path, b"", self.addresses, self.protocols, self.version];
        let newer = [self.resource_type, snapshot, self.encryption_scope];
        let newer_count = match self.version {
            version if version >= SIGNS_ENCRYPTION_SCOPE => 3,
            version if version >= SIGNS_RESOURCE_TYPE => 2,
            _ => 0,
        };
        let lines = (before.iter().chain(&after))
            .chain(newer.iter().take(newer_count))
            .chain(&self.response_fields);

        let len = root.len() + lines.clone().map(|line| line.len() + 1).sum::<usize>();
        let (mut message, mut separators) = (Buffer::new(request, len), 0);
        for (index, line) in lines.enumerate() {
            if index > 0 {
                message.push(b"\n");
                separators += 1;
            }
            if index == before.len() {
                message.push(root.as_bytes());
            }
            if !line.is_empty() {
                message.push(line);
            }
        }
        // With a newline inside a value, the same string could be read as other fields.
        let message = message.finish();
        match memchr::memchr_iter(b'\n', message).count() == separators {
            true => Ok(message),
            false => Err(malformed!("the path or a field of the token contains a newline")),
        }
    }

    /// Decodes the fields for response headers again, as form data. Returns true if that has
    /// changed any.
    #[cold]
    pub fn read_plus_as_space(&mut self, view: &View<'a>) -> bool {
        let sent = view.params.values().skip(PARAMS.len() - RESPONSE_PARAMS.len());
        let mut has_changed = false;
        for (field, sent) in self.response_fields.iter_mut().zip(sent) {
            if let Some(sent) = sent.filter(|sent| sent.contains(&b'+')) {
                (*field, has_changed) = (form_decode(view.request, sent), true);
            }
        }
        has_changed
    }

    /// Returns the fields for response headers as a query. The client's own query cannot serve,
    /// because it may also have these names in another encoding, and those are not signed.
    pub fn signed_query(&self, request: &'a dyn Request) -> &'a [u8] {
        let fields = RESPONSE_PARAMS.iter().zip(self.response_fields);
        fields.filter(|(_, value)| !value.is_empty()).fold(b"", |query, (name, value)| {
            let separator: &[u8] = if query.is_empty() { b"" } else { b"&" };
            let value = percent_encode(request, value, is_unreserved);
            concat(request, &[query, separator, name.as_bytes(), b"=", value])
        })
    }
}

/// Returns `query` without other spellings of [`RESPONSE_PARAMS`], such as `RSCT`, if it has any.
/// They are not signed, and an upstream might obey them.
pub fn without_unsigned_response_params<'a>(
    request: &'a dyn Request,
    query: &'a [u8],
) -> Option<&'a [u8]> {
    let is_response_param = |pair: &[u8]| {
        let name = percent_decode(request, name_and_value(pair).0);
        RESPONSE_PARAMS.iter().any(|other| name.eq_ignore_ascii_case(other.as_bytes()))
    };
    (!query.is_empty() && pairs(query).any(is_response_param))
        .then(|| retain(request, query, |pair| !is_response_param(pair)))
}

/// Fails if the parameter `name` belongs to another kind of SAS, or selects another operation than
/// reading, writing or deleting a blob.
fn refuse_unsupported(name: &[u8]) -> CheckResult {
    Err(match name {
        b"si" => malformed!("si names a stored access policy, which only Azure can read"),
        b"ss" | b"srt" => malformed!("ss and srt belong to an account SAS, which is not supported"),
        b"skoid" | b"sktid" | b"skt" | b"ske" | b"sks" | b"skv" | b"skdutid" => {
            malformed!("skoid and its like belong to a user delegation SAS, which is not supported")
        }
        b"saoid" | b"suoid" | b"scid" | b"sduoid" | b"srh" | b"srq" => {
            malformed!("a service SAS does not sign saoid, suoid, scid, sduoid, srh or srq")
        }
        b"comp" | b"restype" => {
            malformed!("comp and restype select an operation that is not supported")
        }
        b"action" | b"resource" | b"recursive" | b"deletetype" => malformed!(
            "action, resource, recursive and deletetype select an operation that is not supported"
        ),
        _ => return Ok(()),
    })
}
