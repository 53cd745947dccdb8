//! Finds members of a JSON object, without allocating on the heap.
//!
//! With serde_json in place of this parser, a request with an HS256 token takes 3.3% more
//! instructions (`bench/instructions.pl jwt`), even when names and values are read as `RawValue`s.
//! serde_json also allocates to unescape a string and to skip a value that is nested two levels
//! deep, and tokens contain both.

use crate::wire::bytes::{Buffer, find, split_at, split_once};
use crate::wire::query::Name;
use crate::wire::reason::{CheckResult, Reason, malformed};
use crate::wire::request::Request;
use crate::wire::time;

/// The maximum nesting of arrays and objects within a member's value.
const MAX_DEPTH: usize = 32;

const REPEATED_MEMBER: Reason = malformed!("a member of the token is given twice");

/// The values of an object's top-level members, for a list of at most `N` names.
pub struct Members<'a, const N: usize> {
    request: &'a dyn Request,
    names: &'a [Name],
    object: Value<'a>,
    values: [Option<Value<'a>>; N],
}

/// The source text of a well-formed JSON value.
#[derive(Clone, Copy)]
pub struct Value<'a>(&'a [u8]);

impl<'a, const N: usize> Members<'a, N> {
    /// Parses the object `json`, and keeps the values of `names`. Fails if any part of it is
    /// malformed, or if one of `names` occurs twice, because parsers differ on which duplicate
    /// counts.
    pub fn read(request: &'a dyn Request, json: &'a [u8], names: &'a [Name]) -> CheckResult<Self> {
        let mut members =
            Self { request, names, object: Value(json.skip_whitespace()), values: [None; N] };
        let mut has_duplicate = false;
        let rest = skip_object(json.skip_whitespace(), MAX_DEPTH, |name, value| {
            let index = name.text(request).and_then(|name| index_of(names, name));
            if let Some(slot) = index.and_then(|index| members.values.get_mut(index)) {
                has_duplicate |= slot.replace(value).is_some();
            }
        });
        let is_utf8 = json.is_ascii() || str::from_utf8(json).is_ok();
        if !rest.is_some_and(|rest| rest.skip_whitespace().is_empty()) || !is_utf8 {
            Err(malformed!("the token's header or payload is not a JSON object in UTF-8"))
        } else if has_duplicate {
            Err(REPEATED_MEMBER)
        } else {
            Ok(members)
        }
    }

    /// Returns the value of the member `name`, which must be one of the names that were passed to
    /// [`Members::read`].
    pub fn get(&self, name: &str) -> Option<Value<'a>> {
        *self.values.get(index_of(self.names, name.as_bytes())?)?
    }

    /// Works like [`Members::get`], but a `name` with dots may also lead into nested objects.
    pub fn get_nested(&self, name: &str) -> CheckResult<Option<Value<'a>>> {
        match self.get(name) {
            None if name.contains('.') => self.find(name),
            found => Ok(found),
        }
    }

    /// Works like [`Members::get_nested`] for any `name`, by parsing the object again.
    pub fn find(&self, name: &str) -> CheckResult<Option<Value<'a>>> {
        self.object.find(self.request, name.as_bytes())
    }

    /// Returns the [text](Value::text) of the member `name`.
    pub fn text(&self, name: &str) -> Option<&'a [u8]> {
        self.get(name)?.text(self.request)
    }
}

impl<'a> Value<'a> {
    /// Returns a string's unescaped content, or the source text of a number, `true` or `false`.
    /// Returns `None` for any other value, and for a string with an unpaired surrogate.
    pub fn text(self, request: &'a dyn Request) -> Option<&'a [u8]> {
        match self.0 {
            [b'"', inside @ .., b'"'] if find(inside, b'\\').is_some() => unescape(request, inside),
            [b'"', inside @ .., b'"'] => Some(inside),
            [b'{' | b'[' | b'n', ..] => None,
            literal => Some(literal),
        }
    }

    /// Returns the value's source text.
    pub fn json(self) -> &'a [u8] {
        self.0
    }

    /// Returns a string's unescaped content, and `None` for any other value.
    pub fn string(self, request: &'a dyn Request) -> Option<&'a [u8]> {
        self.text(request).filter(|_| self.0.starts_with(b"\""))
    }

    /// Calls `visit` with each item of an array. Returns `None` for any other value.
    pub fn for_each_item(self, visit: impl FnMut(Self)) -> Option<()> {
        skip_array(self.0, MAX_DEPTH, visit).map(drop)
    }

    /// Calls `visit` with the name and the value of each member of an object. Returns `None` for any
    /// other value.
    pub fn for_each_member(self, visit: impl FnMut(Self, Self)) -> Option<()> {
        skip_object(self.0, MAX_DEPTH, visit).map(drop)
    }

    /// Follows `path`, which is member names with dots between them. A name may contain dots itself,
    /// as a URL does, so the member with the longest name that fits is taken.
    fn find(self, request: &'a dyn Request, path: &[u8]) -> CheckResult<Option<Self>> {
        let (mut best, mut is_repeated) = (None::<(&[u8], Self)>, false);
        self.for_each_member(|name, value| {
            let rest = name.text(request).and_then(|name| path.strip_prefix(name));
            let Some(rest @ ([] | [b'.', ..])) = rest else { return };
            match best {
                Some((shortest, _)) if shortest.len() < rest.len() => {}
                Some((shortest, _)) if shortest.len() == rest.len() => is_repeated = true,
                _ => (best, is_repeated) = (Some((rest, value)), false),
            }
        });
        match best {
            _ if is_repeated => Err(REPEATED_MEMBER),
            Some(([b'.', rest @ ..], object)) => object.find(request, rest),
            found => Ok(found.map(|(_, value)| value)),
        }
    }

    /// Calls `visit` with the value's text, or with the text of each item if the value is an array.
    pub fn for_each_text(self, request: &'a dyn Request, mut visit: impl FnMut(&'a [u8])) {
        let mut visit = |value: Self| value.text(request).into_iter().for_each(&mut visit);
        if skip_array(self.0, MAX_DEPTH, &mut visit).is_none() {
            visit(self);
        }
    }

    /// Converts a number to an integer with `round`, saturating at 0 and at `u64::MAX`. Returns
    /// `None` for any other value.
    pub fn to_integer(self, round: fn(f64) -> f64) -> Option<u64> {
        let from_float = || Some(round(str::from_utf8(self.0).ok()?.parse().ok()?) as u64);
        time::parse_decimal(self.0).or_else(from_float)
    }
}

fn index_of(names: &[Name], name: &[u8]) -> Option<usize> {
    names.iter().position(|known| known.as_bytes() == name)
}

trait SkipWhitespace {
    /// Removes leading JSON whitespace. `trim_ascii_start` would also remove a form feed, which
    /// JSON does not allow.
    fn skip_whitespace(&self) -> &Self;
}

impl SkipWhitespace for [u8] {
    fn skip_whitespace(&self) -> &Self {
        let mut text = self;
        while let [b' ' | b'\t' | b'\n' | b'\r', rest @ ..] = text {
            text = rest;
        }
        text
    }
}

// Each of the following functions checks the JSON element at the start of `text`, and returns the
// text after that element, or `None` if the element is malformed.

fn parse_value(text: &[u8], depth: usize) -> Option<(Value<'_>, &[u8])> {
    let rest = match text.first()? {
        b'"' => skip_string(text)?,
        b'{' => skip_object(text, depth.checked_sub(1)?, |_, _| {})?,
        b'[' => skip_array(text, depth.checked_sub(1)?, |_| {})?,
        b't' => text.strip_prefix(b"true")?,
        b'f' => text.strip_prefix(b"false")?,
        b'n' => text.strip_prefix(b"null")?,
        _ => skip_number(text)?,
    };
    Some(split_value(text, rest))
}

fn skip_object<'a>(
    text: &'a [u8],
    depth: usize,
    mut visit: impl FnMut(Value<'a>, Value<'a>),
) -> Option<&'a [u8]> {
    skip_sequence(text.strip_prefix(b"{")?, b'}', |text| {
        let (name, rest) = split_value(text, skip_string(text)?);
        let (value, rest) =
            parse_value(rest.skip_whitespace().strip_prefix(b":")?.skip_whitespace(), depth)?;
        visit(name, value);
        Some(rest)
    })
}

fn skip_array<'a>(
    text: &'a [u8],
    depth: usize,
    mut visit: impl FnMut(Value<'a>),
) -> Option<&'a [u8]> {
    skip_sequence(text.strip_prefix(b"[")?, b']', |text| {
        let (item, rest) = parse_value(text, depth)?;
        visit(item);
        Some(rest)
    })
}

/// Skips comma-separated items, and then the bracket `close`.
fn skip_sequence<'a>(
    mut text: &'a [u8],
    close: u8,
    mut item: impl FnMut(&'a [u8]) -> Option<&'a [u8]>,
) -> Option<&'a [u8]> {
    if let Some(rest) = text.skip_whitespace().strip_prefix(&[close]) {
        return Some(rest);
    }
    loop {
        match item(text.skip_whitespace())?.skip_whitespace() {
            [b',', rest @ ..] => text = rest,
            rest => return rest.strip_prefix(&[close]),
        }
    }
}

fn skip_string(text: &[u8]) -> Option<&[u8]> {
    let mut text = text.strip_prefix(b"\"")?;
    loop {
        let at = text.iter().position(|&byte| matches!(byte, b'"' | b'\\' | ..b' '))?;
        text = match text.get(at..)? {
            [b'"', rest @ ..] => return Some(rest),
            [b'\\', rest @ ..] => parse_escape(rest)?.1,
            _ => return None,
        };
    }
}

fn skip_number(text: &[u8]) -> Option<&[u8]> {
    fn skip_digits(text: &[u8]) -> Option<&[u8]> {
        let count = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
        text.get(count..).filter(|_| count > 0)
    }
    let text = text.strip_prefix(b"-").unwrap_or(text);
    let text = text.strip_prefix(b"0").or_else(|| skip_digits(text))?;
    match text.strip_prefix(b".").map_or(Some(text), skip_digits)? {
        [b'e' | b'E', b'+' | b'-', rest @ ..] | [b'e' | b'E', rest @ ..] => skip_digits(rest),
        rest => Some(rest),
    }
}

/// Parses the part of an escape sequence after its backslash, into a UTF-16 code unit.
fn parse_escape(text: &[u8]) -> Option<(u16, &[u8])> {
    let (&letter, rest) = text.split_first()?;
    let byte = match letter {
        b'"' | b'\\' | b'/' => letter,
        b'b' => 8,
        b'f' => 12,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'u' => {
            let (digits, rest) = rest.split_first_chunk::<4>()?;
            let add = |unit: u32, &digit| Some(unit << 4 | char::from(digit).to_digit(16)?);
            return Some((digits.iter().try_fold(0, add)?.try_into().ok()?, rest));
        }
        _ => return None,
    };
    Some((byte.into(), rest))
}

/// Splits `text` into the value at its start and `rest`, which must be a suffix of `text`.
fn split_value<'a>(text: &'a [u8], rest: &'a [u8]) -> (Value<'a>, &'a [u8]) {
    (Value(split_at(text, text.len() - rest.len()).0), rest)
}

/// Decodes a string's escape sequences into the request's arena. A buffer of the same length is
/// enough, because no character is longer in UTF-8 than its escape sequence.
fn unescape<'a>(request: &'a dyn Request, mut text: &[u8]) -> Option<&'a [u8]> {
    let mut unescaped = Buffer::new(request, text.len());
    while let Some((before, escaped)) = split_once(text, b'\\') {
        let (unit, mut rest) = parse_escape(escaped)?;
        let mut second = None;
        if (0xD800..0xDC00).contains(&unit) {
            let (unit, after) = parse_escape(rest.strip_prefix(b"\\")?)?;
            (second, rest) = (Some(unit), after);
        }
        let character = char::decode_utf16([unit].into_iter().chain(second)).next()?.ok()?;
        unescaped.push(before);
        unescaped.push(character.encode_utf8(&mut [0; 4]).as_bytes());
        text = rest;
    }
    unescaped.push(text);
    Some(unescaped.finish())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::value::RawValue;

    use super::*;
    use crate::wire::query::names;
    use crate::wire::testing::FakeRequest;

    const PIECES: &str = r#"([\[\]{},: \t\x0C"]|"a":|"[a\n]?"|\[\]|\{\}|true|null|nul|-?[01]{1,2}(\.1?)?([eE][+-]?1?)?){1,6}"#;
    const STRING: &str = r#"([aé/"\x01\x7F]|\\["\\/bfnrtx]|\\u(00e9|0000|20AC|d83d|DE00|0x41|12)|\\ud83d\\ude00){0,5}"#;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 30_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn accepts_the_same_objects_as_serde_json(pieces in PIECES, context in 0..3_usize) {
            let (open, close) = [("", ""), (r#"{"a":"#, "}"), (r#" {"a":[{"b":"#, "}]} ")][context];
            let json = format!("{open}{pieces}{close}");
            let expected = serde_json::from_str::<&RawValue>(&json).is_ok_and(|raw| raw.get().starts_with('{'));
            prop_assert_eq!(Members::<0>::read(&FakeRequest::default(), json.as_bytes(), &[]).is_ok(), expected);
        }

        #[test]
        fn reads_a_string_as_serde_json_does(inside in STRING) {
            let (request, names, json) = (FakeRequest::default(), names(["a"]), format!(r#"{{"\u0061":"{inside}"}}"#));
            let actual = Members::<1>::read(&request, json.as_bytes(), &names).ok().and_then(|members| members.text("a"));
            let expected = serde_json::from_str::<String>(&format!(r#""{inside}""#)).ok();
            prop_assert_eq!(actual, expected.as_deref().map(str::as_bytes));
        }
    }
}
