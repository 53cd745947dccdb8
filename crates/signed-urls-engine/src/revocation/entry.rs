//! Parses and formats one line of a revocation list: `link ID [UNTIL] [tenant=NAME]`, or the same
//! with `viewer`.

use std::fmt;
use std::ops::RangeInclusive;

use percent_encoding::{AsciiSet, utf8_percent_encode};

use crate::token::link::{LinkId, Viewer};
use crate::wire::tenant::{TenantName, TenantNameBuf};
use crate::wire::time::parse_decimal;

/// The start of the word that limits an entry to one tenant.
const TENANT_PREFIX: &str = "tenant=";
/// Characters that someone may have typed instead of a space between a viewer's id and a time.
const SEPARATORS: &[u8] = b",;:|=";
/// Opening and closing characters that people put around an id. They cause a warning, whereas
/// double quotes make the line invalid.
const QUOTE_PAIRS: [(u8, u8); 3] = [(b'\'', b'\''), (b'`', b'`'), (b'<', b'>')];
/// The Unix times of the years 2020 to 2039. A number in this range at the end of a viewer's id is
/// probably a misplaced `UNTIL`. The range is narrow because many ids end in a long number.
const MISPLACED_UNTIL_RANGE: RangeInclusive<u64> = 1_577_836_800..=2_208_988_799;

/// One entry of a revocation list: what is revoked, and until when.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The link or viewer that is revoked.
    pub target: Target,
    /// The last second of the revocation, in Unix time. `None` means forever.
    pub until: Option<u64>,
}

/// What an entry revokes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// A link, and every session that was started with it.
    Link(LinkId),
    /// All links that were made for the viewer with this name. The name is percent-decoded.
    Viewer(Vec<u8>),
    /// A link or a viewer, for the requests of one tenant only. The box keeps the other variants
    /// small, because `sync` has every target of a list in memory.
    ForTenant(Box<(Target, TenantNameBuf)>),
}

/// A message that explains why a valid line probably does not do what its author meant.
pub type Warning = &'static str;

impl Entry {
    /// The smallest plausible `until`, in September 2001. A smaller value is taken to be a duration
    /// or a date such as 20270101 that was written by mistake, rather than a time in the past.
    pub const MIN_UNTIL: u64 = 1_000_000_000;

    /// Parses a line, given without its line ending. Returns `None` for a blank line or a comment.
    /// An error never quotes the line, because someone may have pasted a signed link into it.
    pub fn parse(line: &[u8]) -> Result<Option<Self>, &'static str> {
        Ok(Self::parse_with_warning(line)?.map(|(entry, _)| entry))
    }

    /// Parses a line like [`Entry::parse`], and also returns a warning about any likely mistake.
    /// The entry takes effect despite the warning.
    pub fn parse_with_warning(
        line: &[u8],
    ) -> Result<Option<(Self, Option<Warning>)>, &'static str> {
        let words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let mut words = words.take_while(|word| !word.starts_with(b"#"));
        let Some(kind) = words.next() else { return Ok(None) };
        let id = words.next().unwrap_or_default();
        let target = Target::parse(kind, id)?;
        if matches!(target, Target::Viewer(_)) {
            check_paste_artifacts(id)?;
        }
        let mut words = words.peekable();
        let until = words.next_if(|word| tenant_in(word).is_none()).map(|word| {
            parse_decimal(word)
                .ok_or("the time must be Unix seconds; write a space in a viewer's id as %20")
        });
        let tenant = words.next().map(|word| {
            TenantName::parse(tenant_in(word).ok_or(
                "there are more than three words, and the fourth is not tenant=NAME; write a \
                space in a viewer's id as %20",
            )?)
        });
        let tenant = tenant.transpose()?;
        if words.next().is_some() {
            return Err("tenant=NAME must be the last word, after any time, and name one tenant");
        }
        let entry = Self { target: target.for_tenant(tenant), until: until.transpose()? };
        let warning = entry.check_until().err().or_else(|| entry.target.warning(id));
        Ok(Some((entry, warning)))
    }

    /// Fails if `until` is too small to have been meant as a Unix time.
    pub fn check_until(&self) -> Result<(), Warning> {
        if self.until.is_some_and(|until| until < Self::MIN_UNTIL) {
            return Err("the time must be Unix seconds, such as 1900000000, not a duration or a \
                date; leave it out to revoke for good");
        }
        Ok(())
    }
}

impl Target {
    /// Parses the first two words of a line. `kind` is `link` or `viewer`, and a viewer's `id` may
    /// be percent-encoded.
    pub fn parse(kind: &[u8], id: &[u8]) -> Result<Self, &'static str> {
        if kind.eq_ignore_ascii_case(b"link") {
            LinkId::parse(id).map(Self::Link)
        } else if !kind.eq_ignore_ascii_case(b"viewer") {
            Err("an entry starts with link or viewer")
        } else if id.is_empty() {
            Err("the viewer's id is missing")
        } else {
            Ok(Self::Viewer(percent_encoding::percent_decode(id).collect()))
        }
    }

    /// Limits a link or a viewer to the requests of `tenant`. With `None`, it is for all tenants.
    #[must_use]
    pub fn for_tenant(self, tenant: Option<TenantName>) -> Self {
        match (self, tenant) {
            (Self::ForTenant(limited), _) => limited.0.for_tenant(tenant),
            (target, Some(tenant)) => Self::ForTenant(Box::new((target, tenant.into()))),
            (target, None) => target,
        }
    }

    /// Returns the tenant to which this target is limited, if any.
    pub fn tenant(&self) -> Option<TenantName<'_>> {
        match self {
            Self::ForTenant(limited) => Some(limited.1.as_name()),
            _ => None,
        }
    }

    /// Returns `link` or `viewer`, the first word of this target's line.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Link(_) => "link",
            Self::Viewer(_) => "viewer",
            Self::ForTenant(limited) => limited.0.kind(),
        }
    }

    /// Returns a warning if `id`, the text that this target was parsed from, has a likely mistake.
    pub fn warning(&self, id: &[u8]) -> Option<Warning> {
        match self {
            Self::Link(_) => None,
            Self::Viewer(_) => viewer_warning(id),
            Self::ForTenant(limited) => limited.0.warning(id),
        }
    }

    /// Returns the id as one word, encoded so that [`Target::parse`] accepts it and it causes no
    /// warning.
    pub fn id(&self) -> String {
        match self {
            Self::Link(id) => id.to_string(),
            Self::ForTenant(limited) => limited.0.id(),
            Self::Viewer(name) => {
                const PUNCTUATION: &AsciiSet = &AsciiSet::EMPTY
                    .add(b',')
                    .add(b';')
                    .add(b':')
                    .add(b'|')
                    .add(b'=')
                    .add(b'\'')
                    .add(b'`')
                    .add(b'<');
                let word = Viewer::new(name).map(Viewer::percent_encoded).unwrap_or_default();
                match viewer_warning(word.as_bytes()) {
                    Some(_) => utf8_percent_encode(&word, PUNCTUATION).to_string(),
                    None => word,
                }
            }
        }
    }

    /// Returns the key under which the table stores this target. A viewer's name is hashed to the
    /// size of a link id. Two spellings of one target have the same key.
    pub fn key(&self) -> LinkId {
        match self {
            Self::Link(id) => *id,
            Self::Viewer(name) => Viewer::new(name).map_or(LinkId([0; 12]), Viewer::key),
            Self::ForTenant(limited) => limited.0.key().for_tenant(limited.1.as_name()),
        }
    }
}

/// Returns the name in a word that starts with `tenant=`, in any letter case.
fn tenant_in(word: &[u8]) -> Option<&[u8]> {
    let (start, name) = word.split_at_checked(TENANT_PREFIX.len())?;
    start.eq_ignore_ascii_case(TENANT_PREFIX.as_bytes()).then_some(name)
}

/// Rejects a viewer's id that has the marks of copying and pasting: double quotes, invisible
/// characters, or the `\xHH` escapes of nginx's log. An id may be any text, so without this check
/// the entry would be accepted and silently match nobody.
fn check_paste_artifacts(id: &[u8]) -> Result<(), &'static str> {
    let text = std::str::from_utf8(id).unwrap_or_default();
    let is_invisible = |c: char| c.is_whitespace() || "\u{200B}\u{2060}\u{FEFF}".contains(c);
    let is_log_escape = |bytes: &[u8]| {
        matches!(bytes, [b'\\', b'x', b'0'..=b'9' | b'A'..=b'F', b'0'..=b'9' | b'A'..=b'F'])
    };
    if text.starts_with(['"', '\u{201C}']) && text.ends_with(['"', '\u{201D}']) {
        Err("a viewer's id has no quotes around it; write one that belongs to it as %22")
    } else if text.contains(is_invisible) {
        Err("the viewer's id has a character that does not show; remove or percent-encode it")
    } else if id.windows(4).any(is_log_escape) {
        Err(r"the viewer's id has an escape of nginx's log; write \xC3 as %C3, or a plain \ as %5C")
    } else {
        Ok(())
    }
}

/// Looks for punctuation that was probably not meant as part of a viewer's id. The result is only a
/// warning, because an id may contain any character. Percent-encoded punctuation is taken to be
/// deliberate.
fn viewer_warning(id: &[u8]) -> Option<Warning> {
    let is_separator = |byte: &u8| SEPARATORS.contains(byte);
    let last_field = id.rsplit(is_separator).next().filter(|field| field.len() < id.len());
    let ends_in_time = last_field
        .and_then(parse_decimal)
        .is_some_and(|time| MISPLACED_UNTIL_RANGE.contains(&time));
    // Commas are usual in an LDAP name, such as `cn=ann,dc=example`, and `=` pads base64.
    let looks_like_list = id.iter().any(|byte| b",;".contains(byte)) && !id.contains(&b'=');
    let has_stray_separator = id.first().is_some_and(is_separator)
        || id.last().is_some_and(|byte| is_separator(byte) && *byte != b'=');
    if ends_in_time || looks_like_list || has_stray_separator {
        Some(
            "the viewer's id seems to include a separator, but only a space separates the words of \
            a line; if the character belongs to the id, write ',' as %2C, ';' as %3B, ':' as %3A, \
            '|' as %7C and '=' as %3D",
        )
    } else if matches!(id, [first, .., last] if QUOTE_PAIRS.contains(&(*first, *last))) {
        Some(
            "the viewer's id seems to include quotes or brackets; remove them, or if they belong \
            to the id, write ' as %27, ` as %60 and < as %3C",
        )
    } else if tenant_in(id).is_some() {
        Some(
            "the viewer's id seems to be missing, so tenant=NAME counts as the id; if it is the \
            id, write '=' as %3D",
        )
    } else {
        None
    }
}

/// Formats the entry as a line of the list, without a line ending.
impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.target.kind(), self.target.id())?;
        self.until.map_or(Ok(()), |until| write!(f, " {until}"))?;
        self.target.tenant().map_or(Ok(()), |tenant| write!(f, " {TENANT_PREFIX}{tenant}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "00112233445566778899aabb";

    fn normalize(line: &str) -> Result<Option<String>, &'static str> {
        Ok(Entry::parse(line.as_bytes())?.map(|entry| entry.to_string()))
    }

    #[test]
    fn letter_case_spaces_and_comments_do_not_matter() {
        let line = format!(" \tLINK  {}\t17 # why", ID.to_uppercase());
        assert_eq!(normalize(&line), Ok(Some(format!("link {ID} 17"))));
        assert_eq!(normalize("Viewer A#%62 #c"), Ok(Some("viewer A%23b".into())));
        for line in ["", " \t", "# link", " #viewer a"] {
            assert_eq!(normalize(line), Ok(None));
        }
    }

    #[test]
    fn a_tenant_comes_last_and_keeps_its_letter_case() {
        assert_eq!(normalize("viewer a\tTENANT=Ab #c"), Ok(Some("viewer a tenant=Ab".into())));
        let line = format!("link {ID} 17 tenant=a.example");
        assert_eq!(normalize(&line), Ok(Some(line)));
    }

    #[test]
    fn the_longest_entry_fits_in_a_line_of_utf_16() {
        let tenant = "t".repeat(253);
        let target =
            Target::Viewer(vec![0xFF; 9000]).for_tenant(TenantName::parse(tenant.as_bytes()).ok());
        let line = format!("{}\r\n", Entry { target, until: Some(u64::MAX) });
        assert!(line.contains(&tenant) && 2 * line.len() <= crate::revocation::MAX_LINE_LEN);
    }

    #[test]
    fn an_invalid_line_is_rejected_with_its_cause() {
        for (line, cause) in [
            (ID, "starts with link or viewer"),
            ("link", "24 hex digits"),
            ("link 0x112233445566778899aabb", "24 hex digits"),
            ("link https://cdn.example.com/a?mac=b", "24 hex digits"),
            ("viewer #12", "id is missing"),
            ("viewer ann lee", "%20"),
            ("viewer ann 2027-01-01", "Unix seconds"),
            ("viewer ann -1", "Unix seconds"),
            ("viewer ann 1 2", "more than three words"),
            ("viewer ann 1 tenant:a", "not tenant=NAME"),
            ("viewer ann tenant=", "from 1 to 253"),
            ("viewer ann tenant=a,b", "only letters"),
            ("viewer ann tenant=a 1900000000", "last word"),
            ("viewer ann tenant=a tenant=b", "one tenant"),
            ("viewer ann lee tenant=a", "%20"),
            ("link tenant=a", "24 hex digits"),
            ("viewer \"ann\"", "%22"),
            ("viewer \u{201C}ann\u{201D}", "%22"),
            ("viewer ann\u{A0}", "percent-encode"),
            ("viewer \u{200B}ann", "percent-encode"),
            (r"viewer Jos\xC3\xA9", "%C3"),
        ] {
            assert!(normalize(line).unwrap_err().contains(cause), "{line}");
        }
    }

    fn warning(line: &str) -> Option<Warning> {
        Entry::parse_with_warning(line.as_bytes()).unwrap().unwrap().1
    }

    #[test]
    fn a_duration_or_a_date_causes_a_warning_and_an_expired_time_does_not() {
        for target in ["viewer u1".to_owned(), format!("link {ID}")] {
            for until in ["0", "86400", "315360000", "20270101"] {
                let line = format!("{target} {until}");
                assert!(warning(&line).unwrap().contains("not a duration or a date"), "{line}");
            }
            assert_eq!(warning(&format!("{target} 1500000000")), None);
        }
    }

    #[test]
    fn stray_punctuation_causes_a_warning_and_stays_in_the_id() {
        for id in [
            "u1,1900000000",
            "u1;1900000000",
            "u1:1900000000",
            "u1|1900000000",
            "u1=1900000000",
            "u1,until=1900000000",
            "u1,86400",
            "u1,2027-01-01",
            "u1,u2",
            "u1,",
            "u1:",
            "=u1",
            "'u1'",
            "`u1`",
            "<u1>",
            "tenant=acme",
        ] {
            let line = format!("viewer {id}");
            assert!(warning(&line).is_some(), "{line}");
            let entry = Entry::parse(line.as_bytes()).unwrap().unwrap();
            assert_eq!(entry.target, Target::Viewer(id.into()));
            let written = entry.to_string();
            assert_eq!(Entry::parse_with_warning(written.as_bytes()), Ok(Some((entry, None))));
        }
    }

    #[test]
    fn common_id_formats_cause_no_warning_and_are_written_unchanged() {
        for id in [
            "1900000000",
            "user-1900000000",
            "tenant:42",
            "tg:5123456789",
            "google-oauth2|103547991597142817347",
            "cn=ann,dc=example",
            "YW5uMQ==",
            "o'brien@example.com",
        ] {
            let line = format!("viewer {id}");
            assert_eq!((warning(&line), normalize(&line)), (None, Ok(Some(line))));
        }
    }

    #[test]
    fn any_viewer_name_survives_formatting_and_parsing() {
        let special_names =
            ["\"a\"", "\u{201C}a\u{201D}", "a\u{A0}", r"\xC3", "%41"].map(Vec::from);
        for name in (0..=255).map(|byte| vec![byte; 3]).chain(special_names) {
            let entry = Entry { target: Target::Viewer(name), until: Some(5) };
            assert_eq!(Entry::parse(entry.to_string().as_bytes()), Ok(Some(entry)));
        }
    }
}
