//! Alibaba Cloud CDN's signing types A, B, C and F. The token is a time and the hex digest of a
//! filled-in signature format, in the query or in the path.

use arrayvec::ArrayVec;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::prelude::*;
use super::{PathShape, SIGN_FIELD, TIME_FIELD};
use crate::crypto::signature::Part;
use crate::token::params::Params;
use crate::token::path_token::{Extent, PathSegment};
use crate::wire::bytes::{split, split_at, split_once};
use crate::wire::encoding::{is_unreserved, percent_decode, percent_encode};
use crate::wire::query;
use crate::wire::url::signable_forms;

pub static SPEC: Spec = Spec {
    keys: SECRETS,
    options: &[
        TYPE,
        TTL,
        HASH,
        SIGN_FIELD,
        TIME_FIELD,
        PATH_FORMAT,
        TIME_FORMAT,
        UTC_OFFSET,
        FORMAT,
    ],
    #[cfg(feature = "tools")]
    hints: hints::HINTS,
    signs_one_path: true,
    ..Spec::new("alibaba", load)
};

const TYPE: OptionSpec = OptionSpec::new(
    "type",
    Kind::Choice(&["a", "b", "c1", "c2", "f1", "f2", "c", "f", "auto"]),
    "The link's form. Default: auto, which tells by the link.",
);
const TTL: OptionSpec = OptionSpec::new(
    "ttl",
    // The maximum is twenty years, which is the limit of Tencent's CDN.
    Kind::Number(0, 630_720_000),
    "Seconds that a link lasts after its time. Default: 1800.",
);
const HASH: OptionSpec = OptionSpec::new(
    "hash",
    Kind::Choice(&["md5", "sha1", "sha256", "sha384", "sha512"]),
    "Default: md5.",
);
const PATH_FORMAT: OptionSpec = OptionSpec::new(
    "pathFormat",
    Kind::Choice(&["TS/SIG", "SIG/TS"]),
    "The order of a path token's segments.",
);
const TIME_FORMAT: OptionSpec = OptionSpec::new(
    "timeFormat",
    Kind::Choice(&["decimal", "hex", "yyyyMMddHHmm"]),
    "How the time is written.",
);
const UTC_OFFSET: OptionSpec = OptionSpec::new(
    "utcOffset",
    Kind::Number(-12, 14),
    "Hours that the signer's clock is ahead of UTC. Default: 8 for type b with a date, else 0.",
);
// Messages hide this option like a secret, because people paste the key in place of [S].
const FORMAT: OptionSpec = OptionSpec::new(
    "signatureFormat",
    Kind::Secret,
    "The signed string, of [S] [T] [P] [Q] [E] [R] [I] and literal text.",
);

const MAX_FORMAT_PIECES: usize = 24;
const DEFAULT_TTL: i64 = 1800;

struct Alibaba {
    keys: Keys<KeyedHash>,
    /// The accepted forms of token, with those in the query first. The signer uses the first form.
    forms: Box<[Form]>,
    /// The query parameters of all the forms.
    params: Box<[Name]>,
    hash: Hash,
    ttl: i64,
    /// True if the policy has `viewer: uid`, and one of the forms signs the user id.
    reads_viewer: bool,
    /// True if the signature format includes the query.
    signs_query: bool,
}

/// One of the signing types, with the policy's options applied.
struct Form {
    position: TokenPosition,
    time_format: TimeFormat,
    format: Box<[Piece]>,
    /// The number of seconds that the signer's clock is ahead of UTC.
    utc_offset: i64,
}

/// A variable or a run of literal text in a signature format.
#[derive(PartialEq)]
enum Piece {
    /// A variable such as `[T]`, identified by the letter between the brackets.
    Variable(u8),
    Literal(Box<[u8]>),
}

enum TokenPosition {
    /// One query parameter, whose value is `time-nonce-user-digest`.
    OneParam([Name; 1]),
    /// Two query parameters: the digest's, and then the time's.
    TwoParams([Name; 2]),
    /// Two path segments, which are the digest and the time.
    Path { time_first: bool },
}

#[derive(Clone, Copy, PartialEq)]
enum TimeFormat {
    Decimal,
    Hex,
    /// A date and time as `yyyyMMddHHmm`.
    Date,
}

#[derive(Clone, Copy, Default)]
struct Token<'a> {
    digest: &'a [u8],
    time: &'a [u8],
    nonce: &'a [u8],
    user: &'a [u8],
}

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    let kind = section.choice(&TYPE).unwrap_or("auto");
    let kinds: &[&str] = match kind {
        "auto" => &["a", "c2", "f2", "b", "c1"],
        "c" => &["c2", "c1"],
        "f" => &["f2", "f1"],
        _ => &[kind],
    };
    let format = section.text(&FORMAT).inspect(|format| check_format(section, format));
    let forms: Box<[Form]> = kinds.iter().map(|kind| read_form(section, kind, format)).collect();
    let has =
        |position: fn(&TokenPosition) -> bool| forms.iter().any(|form| position(&form.position));
    for (option, used) in [
        (&SIGN_FIELD, has(|position| !matches!(position, TokenPosition::Path { .. }))),
        (&TIME_FIELD, has(|position| matches!(position, TokenPosition::TwoParams(_)))),
        (&PATH_FORMAT, has(|position| matches!(position, TokenPosition::Path { .. }))),
    ] {
        if !used {
            section.warn_no_effect(option, format_args!("with type {kind}"));
        }
    }

    let hash = section.choice(&HASH).and_then(Hash::named).unwrap_or(Hash::Md5);
    let ttl = section.number(&TTL).unwrap_or(DEFAULT_TTL);
    let keys = section.secrets_with(hash, |&hash, secret| {
        match secret.iter().filter(|b| b.leading_ones() != 1).count() {
            6..=128 => Ok(KeyedHash::new(hash, secret)),
            _ => Err("must have from 6 to 128 characters"),
        }
    })?;
    let params = forms.iter().flat_map(Form::params).cloned().collect();
    let reads_viewer = section.text(&VIEWER) == Some("uid") && forms.iter().any(Form::signs_user);
    let signs_query = forms.iter().any(Form::signs_query);
    Some(Box::new(Alibaba { keys, forms, params, hash, ttl, reads_viewer, signs_query }))
}

fn read_form(section: &Section, kind: &str, custom_format: Option<&str>) -> Form {
    let two_params = |sign, time| {
        TokenPosition::TwoParams(section.names((&SIGN_FIELD, sign), (&TIME_FIELD, time)))
    };
    let path = |default| TokenPosition::Path {
        time_first: section.choice(&PATH_FORMAT).unwrap_or(default) == "TS/SIG",
    };
    let (position, time_format, format) = match kind {
        "a" => (
            TokenPosition::OneParam([section.name(&SIGN_FIELD, "auth_key")]),
            TimeFormat::Decimal,
            "[P]-[T]-[R]-[I]-[S]",
        ),
        "b" => (path("TS/SIG"), TimeFormat::Date, "[S][T][P]"),
        "c2" => (two_params("KEY1", "KEY2"), TimeFormat::Hex, "[S][P][T]"),
        "f2" => (two_params("sign", "time"), TimeFormat::Hex, "[S][P][T]"),
        _ => (path("SIG/TS"), TimeFormat::Hex, "[S][P][T]"),
    };
    let time_format = section.choice(&TIME_FORMAT).map_or(time_format, |name| match name {
        "decimal" => TimeFormat::Decimal,
        "hex" => TimeFormat::Hex,
        _ => TimeFormat::Date,
    });
    let hours = section
        .number(&UTC_OFFSET)
        .unwrap_or(if kind == "b" && time_format == TimeFormat::Date { 8 } else { 0 });
    let format = parse_format(custom_format.unwrap_or(format)).take(MAX_FORMAT_PIECES).collect();
    Form { position, time_format, format, utc_offset: hours * 3600 }
}

fn check_format(section: &Section, format: &str) {
    if !format.contains("[S]") {
        section.report_error(&FORMAT, "must hold [S], or anyone could sign");
    }
    if parse_format(format).count() > MAX_FORMAT_PIECES {
        section.report_error(
            &FORMAT,
            format_args!("may have at most {MAX_FORMAT_PIECES} variables and runs of text"),
        );
    }
    if !format.contains("[T]") {
        section.warn(&FORMAT, "has no [T], so a client can change a link's time");
    }
    if !["[P]", "[Q]", "[E]"].iter().any(|path| format.contains(path)) {
        section.warn(&FORMAT, "has no [P], [Q] or [E], so one link opens every path");
    }
}

impl Algorithm for Alibaba {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        let (request, params) = (view.request, &view.params);
        if let Some(form) =
            self.forms.iter().find(|form| params.has_token() && form.params() == params.names)
        {
            return self.verify_token(
                view,
                form,
                form.token_from_params(request, params)?,
                view.url.path,
            );
        }
        let segments = view.path_token.ok_or(Reason::NoToken)?;
        let in_path = |form| Some((form, self.parse_path_token(request, form, segments.text)?));
        let (form, token) = self.forms.iter().find_map(in_path).ok_or(Reason::NoToken)?;
        self.verify_token(view, form, token, split_at(view.url.path, segments.at).1)
    }

    fn params(&self) -> &[Name] {
        &self.params
    }

    /// Chooses the first form that is present and well formed, or else the last that is present.
    /// Presence is not enough, because two forms may use the same parameter name.
    fn params_for(&self, request: &dyn Request, query: &[u8]) -> &[Name] {
        let is_well_formed = |form: &Form| {
            let token =
                form.token_from_params(request, &Params::find(request, query, form.params()));
            token.and_then(|token| self.parse(form, token)).is_ok()
        };
        let mut present = self.forms.iter().filter(|form| form.is_in_query(query)).peekable();
        while let Some(form) = present.next() {
            if present.peek().is_none() || is_well_formed(form) {
                return form.params();
            }
        }
        &[]
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let Some(form) = self.forms.first() else { return sign_error("it has no type") };
        let to_token_time = |unix: u64| unix.cast_signed() - self.ttl + form.utc_offset;
        let mut time = to_token_time(signing.expires);
        // A date has no seconds, so the expiry is rounded down, unless the link would then be
        // expired already.
        if form.time_format == TimeFormat::Date
            && signing.now <= signing.expires
            && time - time % 60 <= to_token_time(signing.now)
        {
            time += 59;
        }
        let Some(time) = form.time_format.format_time(time) else {
            return sign_error("its timeFormat cannot hold that time");
        };
        let user = signing.viewer().filter(|_| self.reads_viewer).unwrap_or("0");
        if user.contains('-') {
            return sign_error("its uid cannot hold a -, which separates the token's fields");
        }
        let token =
            Token { time: time.as_bytes(), nonce: b"0", user: user.as_bytes(), digest: b"" };
        let message = form.message(
            signing.request,
            token,
            [signing.path.as_bytes(); 2],
            signing.query.as_bytes(),
        );
        let digest = signing.key(&self.keys)?.material.sign(&message).hex();
        Ok(match &form.position {
            TokenPosition::OneParam([name]) => {
                signing.with_params(format_args!("{name}={time}-0-{}-{digest}", query_value(user)))
            }
            TokenPosition::TwoParams([sign, time_name]) => {
                signing.with_params(format_args!("{sign}={digest}&{time_name}={time}"))
            }
            TokenPosition::Path { time_first: true } => {
                signing.with_segments(format_args!("{time}/{digest}"))
            }
            TokenPosition::Path { time_first: false } => {
                signing.with_segments(format_args!("{digest}/{time}"))
            }
        })
    }

    fn capabilities(&self) -> Capabilities {
        let in_path =
            self.forms.iter().any(|form| matches!(form.position, TokenPosition::Path { .. }));
        Capabilities {
            forms: self.forms.iter().map(|form| form.params().to_vec()).collect(),
            path_shape: in_path.then_some(PathShape {
                segments: 2,
                min_len: self.hash.size() * 2,
                after_rule_path: true,
                matcher: match_segment,
            }),
            reads_viewer: self.reads_viewer,
            ttl: self.ttl.try_into().unwrap_or(0),
            #[cfg(feature = "tools")]
            time_zone_option: self
                .forms
                .iter()
                .any(|form| form.time_format == TimeFormat::Date || form.utc_offset != 0)
                .then_some(&UTC_OFFSET),
            ..Capabilities::signing_query(self.signs_query)
        }
    }

    fn is_path_token(&self, request: &dyn Request, segments: &[u8], query: &[u8]) -> bool {
        self.forms.iter().any(|form| self.parse_path_token(request, form, segments).is_some())
            && !self.forms.iter().any(|form| form.is_in_query(query))
    }
}

impl Alibaba {
    /// Parses the token's time and digest.
    fn parse(&self, form: &Form, token: Token) -> CheckResult<(i64, Signature)> {
        Ok((form.time_format.parse(token.time)?, Signature::from_hex(token.digest, self.hash)?))
    }

    /// Verifies `token`. `path` is the part of the request's path that the token signs, as it was
    /// sent.
    fn verify_token<'a>(
        &'a self,
        view: &View<'a>,
        form: &Form,
        token: Token<'a>,
        path: &'a [u8],
    ) -> VerifyResult<'a> {
        let (time, digest) = self.parse(form, token)?;
        let decoded = if form.signs(b'P') { view.decode(path) } else { path };
        let claims = any(signable_forms(path, decoded), |signed_path| {
            let message = form.message(view.request, token, [signed_path, path], view.params.rest);
            self.keys.verify(view, &message, &digest)
        })?;
        let is_viewer = self.reads_viewer && form.signs_user();
        let claims = claims.with_viewer(is_viewer.then_some(token.user));
        let signed_query = if self.signs_query { view.params.rest } else { b"" };
        let expires = u64::try_from(time + self.ttl - form.utc_offset).unwrap_or(0);
        Ok(claims.for_signed_path().with_signed_query(signed_query).valid_through(view, expires))
    }

    fn parse_path_token<'a>(
        &self,
        request: &'a dyn Request,
        form: &Form,
        segments: &'a [u8],
    ) -> Option<Token<'a>> {
        let TokenPosition::Path { time_first } = form.position else { return None };
        let (first, second) = split_once(segments, b'/')?;
        let (time, digest) = if time_first { (first, second) } else { (second, first) };
        let (time, digest) = (percent_decode(request, time), percent_decode(request, digest));
        let is_digest =
            digest.len() == self.hash.size() * 2 && digest.iter().all(u8::is_ascii_hexdigit);
        (is_digest && form.time_format.has_shape(time)).then_some(Token {
            digest,
            time,
            ..Token::default()
        })
    }
}

impl Form {
    fn signs(&self, variable: u8) -> bool {
        self.format.contains(&Piece::Variable(variable))
    }

    fn signs_query(&self) -> bool {
        self.signs(b'Q') || self.signs(b'E')
    }

    fn signs_user(&self) -> bool {
        matches!(self.position, TokenPosition::OneParam(_)) && self.signs(b'I')
    }

    /// Fills in the signature format. `path` is the form of the path for `[P]`, and `sent` is the
    /// path as it was sent, for `[Q]` and `[E]`.
    fn message<'m>(
        &'m self,
        request: &'m dyn Request,
        token: Token<'m>,
        [path, sent]: [&'m [u8]; 2],
        query: &'m [u8],
    ) -> ArrayVec<Part<'m>, MAX_FORMAT_PIECES> {
        let target = || query::path_with_query(request, sent, query);
        let fill = |piece: &'m Piece| match piece {
            Piece::Variable(b'T') => Text(token.time),
            Piece::Variable(b'P') => Text(path),
            Piece::Variable(b'Q') => Text(target()),
            Piece::Variable(b'E') => Text(percent_encode(request, target(), is_unreserved)),
            Piece::Variable(b'R') => Text(token.nonce),
            Piece::Variable(b'I') => Text(token.user),
            Piece::Variable(_) => Secret,
            Piece::Literal(text) => Text(text),
        };
        self.format.iter().map(fill).collect()
    }

    fn params(&self) -> &[Name] {
        match &self.position {
            TokenPosition::OneParam(name) => name,
            TokenPosition::TwoParams(names) => names,
            TokenPosition::Path { .. } => &[],
        }
    }

    /// Reads the token from `params`, which must be the parameters of this form.
    fn token_from_params<'a>(
        &self,
        request: &'a dyn Request,
        params: &Params<'a>,
    ) -> CheckResult<Token<'a>> {
        let [first, second] = params.decoded(request)?;
        if matches!(self.position, TokenPosition::TwoParams(_)) {
            return Ok(Token { digest: first, time: second, ..Token::default() });
        }
        let mut fields = split(first, b'-');
        match std::array::from_fn(|_| fields.next()) {
            [Some(time), Some(nonce), Some(user), Some(digest), None] => {
                Ok(Token { digest, time, nonce, user })
            }
            _ => Err(malformed!("the token is not time-nonce-user-digest")),
        }
    }

    fn is_in_query(&self, query: &[u8]) -> bool {
        self.params().first().is_some_and(|signature| query::has(query, signature))
    }
}

/// Recognizes a path token by its shape, which is a hex digest in the segment next to a time.
fn match_segment(segment: &PathSegment) -> Option<Extent> {
    let is_digest = matches!(segment.text.len(), 32 | 40 | 64 | 96 | 128)
        && segment.text.iter().all(u8::is_ascii_hexdigit);
    // Without the last test, a folder named 20300101 would be read as a hex time before 1996.
    let is_time = |text: &[u8]| {
        TimeFormat::Decimal.has_shape(text)
            || TimeFormat::Date.has_shape(text)
            || TimeFormat::Hex.has_shape(text) && text.first() >= Some(&b'3')
    };
    if !is_digest {
        None
    } else if is_time(segment.previous) {
        Some(Extent::WithPrevious)
    } else {
        segment.next.is_some_and(is_time).then_some(Extent::WithNext)
    }
}

/// Splits a format into its variables and the runs of text between them.
fn parse_format(format: &str) -> impl Iterator<Item = Piece> {
    let mut rest = format.as_bytes();
    std::iter::from_fn(move || {
        let is_variable = |window: &[u8]| {
            matches!(window, [b'[', b'S' | b'T' | b'P' | b'Q' | b'E' | b'R' | b'I', b']'])
        };
        let next = rest.windows(3).position(is_variable).unwrap_or(rest.len());
        let piece;
        (piece, rest) = split_at(rest, if next == 0 { 3 } else { next });
        match piece {
            [] => None,
            [_, letter, _] if next == 0 => Some(Piece::Variable(*letter)),
            text => Some(Piece::Literal(text.into())),
        }
    })
}

impl TimeFormat {
    /// Returns true if `text` has this format's length and digits. The length is fixed because
    /// nothing separates the time from the path in the signed message.
    fn has_shape(self, text: &[u8]) -> bool {
        match self {
            Self::Decimal => text.len() == 10 && text.iter().all(u8::is_ascii_digit),
            Self::Hex => text.len() == 8 && text.iter().all(u8::is_ascii_hexdigit),
            Self::Date => text.len() == 12 && text.iter().all(u8::is_ascii_digit),
        }
    }

    fn parse(self, text: &[u8]) -> CheckResult<i64> {
        let text_if_well_formed =
            || std::str::from_utf8(text).ok().filter(|_| self.has_shape(text));
        match self {
            Self::Decimal => time::parse_ten_digits(text).map(u64::cast_signed),
            Self::Hex => text_if_well_formed()
                .and_then(|hex| i64::from_str_radix(hex, 16).ok())
                .ok_or(malformed!("the time is not 8 hex digits")),
            Self::Date => text_if_well_formed()
                .and_then(parse_date)
                .ok_or(malformed!("the time is not a date as yyyyMMddHHmm")),
        }
    }

    #[cfg(feature = "tools")]
    fn format_time(self, time: i64) -> Option<String> {
        let text = match self {
            Self::Decimal => time.to_string(),
            Self::Hex => format!("{time:08X}"),
            Self::Date => {
                jiff::Timestamp::from_second(time).ok()?.strftime("%Y%m%d%H%M").to_string()
            }
        };
        self.has_shape(text.as_bytes()).then_some(text)
    }
}

fn parse_date(text: &str) -> Option<i64> {
    let two_digits = |at: usize| text.get(at..at + 2)?.parse().ok();
    let date = DateTime::new(
        text.get(..4)?.parse().ok()?,
        two_digits(4)?,
        two_digits(6)?,
        two_digits(8)?,
        two_digits(10)?,
        0,
        0,
    )
    .ok()?;
    Some(Offset::UTC.to_timestamp(date).ok()?.as_second())
}

/// What the `detect` and `verify` commands need to know about Alibaba's links.
#[cfg(feature = "tools")]
mod hints {
    use super::*;
    use crate::token::algorithm::hints::DetectedPolicy;

    /// The signature formats with `[E]`, for which a `custom` template has no equivalent.
    const FORMATS: &[&str] =
        &["[S][E][T]", "[S][T][E]", "[E][S][T]", "[E][T][S]", "[T][S][E]", "[T][E][S]"];

    pub const HINTS: Hints = Hints {
        time_field_options: &[TIME_FIELD.name],
        guesses: &[(FORMAT.name, FORMATS)],
        complete_policy,
        ..Hints::DEFAULT
    };

    /// Guesses `ttl` and `utcOffset`, which the signature does not depend on.
    fn complete_policy(policy: &mut dyn DetectedPolicy) {
        let expires = policy.trial(None).and_then(|trial| trial.expires);
        let time = expires.and_then(|expires| expires.checked_sub(DEFAULT_TTL.unsigned_abs()));
        let comment = if policy.looks_like_expiry(time, policy.get(&TIME_FIELD)) {
            policy.set(&TTL, "0");
            "The link's time is taken for its end. If links last beyond it, give the seconds."
        } else {
            policy.set(&TTL, &DEFAULT_TTL.to_string());
            "A guess: the seconds that a link lasts after its time, or 0 if that is its end."
        };
        policy.comment(Some(&TTL), comment);

        let is_type_b = policy.get(&TYPE) == Some("b");
        if policy.get(&TIME_FORMAT).map_or(is_type_b, |format| format == "yyyyMMddHHmm") {
            policy.set(&UTC_OFFSET, if is_type_b { "8" } else { "0" });
            let comment = "A guess: the hours that the signer's clock is ahead of UTC.";
            policy.comment(Some(&UTC_OFFSET), comment);
        }
    }
}
