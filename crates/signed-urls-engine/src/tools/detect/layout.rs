//! Works out where the token of a link in an application's own format may be and what it may sign,
//! and writes the nginx configuration that extracts the token.

use super::draft::Draft;
use super::link::{
    Digest, Field, FieldSource, JoinedTime, Link, Time, Token, is_in_future, is_time_of_issue,
};
use super::vendors::GUESSED_TTL;
use crate::algorithms::for_detect::{CUSTOM, SECURE_LINK, SECURE_LINK_PARAMS};
use crate::wire::bytes::{rsplit_once, split_at};
use crate::wire::encoding::{form_decode, percent_decode};
use crate::wire::origin::Origin;
use crate::wire::query::{path_with_query, without};
use crate::wire::time::Format;
use crate::wire::url::{directory, merge_slashes};

const MAX_SIGNATURES: usize = 3;
const MAX_TIMES: usize = 2;
const MAX_PARAMETERS: usize = 5;
const MAX_EXTRAS: usize = 10;

/// One interpretation of a link: which field is the signature, which is the time, and which is the
/// ttl.
pub struct Layout<'a> {
    link: &'a Link<'a>,
    field: &'a Field<'a>,
    token: Token<'a>,
    time: Option<(&'a Field<'a>, Time<'a>)>,
    ttl: Option<&'a Field<'a>>,
    /// How many times less likely this layout is than the most likely one.
    pub odds: u64,
}

/// A value that a template may sign.
#[derive(Clone)]
pub struct Piece {
    /// The piece as a template writes it. It always ends with a variable.
    pub text: String,
    /// The value of the piece for this link.
    pub value: Vec<u8>,
    pub odds: u64,
    pub kind: PieceKind,
    /// The same parameter decoded, if decoding changes its value.
    pub decoded: Option<Box<Piece>>,
}

/// How a piece relates to the query, so that a template does not sign a parameter twice.
#[derive(Clone, Copy, PartialEq)]
pub enum PieceKind {
    /// The piece contains every parameter except the signature.
    WholeQuery,
    Parameter,
    Other,
}

/// A path that contains a token, split into the parts before, in and after the token.
struct SplitPath<'a> {
    head: Vec<u8>,
    token: Vec<&'a Field<'a>>,
    /// The path of the file, without its leading `/`.
    file: Vec<u8>,
    is_token_last: bool,
}

/// Returns the plausible interpretations of `link`.
pub fn layouts<'a>(link: &'a Link<'a>) -> Vec<Layout<'a>> {
    let is_reachable = |field: &Field| field.segment().is_some() || field.variable().is_some();
    let tokens = link.fields.iter().filter(|field| is_reachable(field));
    let tokens = tokens.filter_map(|field| Some((field, field.token()?)));
    let mut layouts = Vec::new();
    for (field, token) in tokens.take(MAX_SIGNATURES) {
        let adjacent = link.adjacent_times(field);
        // A time next to a path token must be checked, or it would be signed as part of the file's
        // name.
        let may_lack_time = token.joined.is_none() && adjacent.is_empty();
        let joined_time = token.joined.map(|joined| (field, joined.time));
        let times = match joined_time {
            Some(time) => vec![time],
            None => adjacent
                .into_iter()
                .chain(link.times())
                .filter(|(field, _)| is_reachable(field))
                .collect(),
        };
        let layout = |time, ttl, odds| Layout { link, field, token, time, ttl, odds };
        let ttl = link.fields.iter().find(|field| field.is_ttl() && field.variable().is_some());
        for (rank, &time) in (1..).zip(times.iter().take(MAX_TIMES)) {
            let ttl = ttl.filter(|_| !time.0.name_suggests_expiry());
            layouts.extend(ttl.map(|ttl| layout(Some(time), Some(ttl), rank)));
            layouts.push(layout(Some(time), None, rank * if ttl.is_some() { 4 } else { 1 }));
        }
        if may_lack_time {
            layouts.push(layout(None, None, if times.is_empty() { 1 } else { 16 }));
        }
    }
    layouts.retain(|layout| layout.split().is_none_or(|split| !split.file.is_empty()));
    layouts
}

impl<'a> Layout<'a> {
    pub fn digest(&self) -> Digest<'a> {
        self.token.digest
    }

    /// Returns the pieces for the time and the ttl. One that is a [`Kind::Parameter`] is also
    /// signed as part of the query.
    pub fn times(&self) -> Vec<Piece> {
        let kind = |field: &Field| match field.source {
            FieldSource::Query if self.token.joined.is_none() => PieceKind::Parameter,
            _ => PieceKind::Other,
        };
        let time = self.time.map(|(field, time)| Piece {
            kind: kind(field),
            ..Piece::new(&self.time_variable(), time.text.as_bytes(), 1)
        });
        let ttl = self.ttl.and_then(|field| {
            Some(Piece {
                kind: kind(field),
                ..Piece::new(&field.variable()?, field.text.as_bytes(), 1)
            })
        });
        time.into_iter().chain(ttl).collect()
    }

    /// Returns the pieces that could identify the link's file. A template has at most one of them.
    pub fn resources(&self) -> Vec<Piece> {
        let Link { request, url, .. } = *self.link;
        let variables = self.variables();
        let known = |name: &str| match name {
            "uri" => Some(url.served.to_vec()),
            "path" => Some(url.path.to_vec()),
            "directory" => Some(directory(url.served).to_vec()),
            "request_uri" => Some(path_with_query(request, url.path, self.query()?).to_vec()),
            "base_url" => Some(self.origin()?.text.to_vec()),
            "host" => Some(self.origin()?.lower_case_host(request).to_vec()),
            _ => variables.iter().find(|(known, _)| *known == name).map(|(_, value)| value.clone()),
        };
        let forms: &[(&str, u64)] = match self.split() {
            None => &[
                ("$uri", 1),
                ("$path", 1),
                ("$request_uri", 1),
                ("$directory", 2),
                ("$base_url$uri", 2),
                ("$base_url$path", 2),
                ("$base_url$request_uri", 2),
                ("$host$uri", 4),
                ("$host$path", 4),
                ("$host$request_uri", 4),
                ("$link_file", 6),
                ("$link_parent", 6),
                ("$link_name", 8),
            ],
            Some(_) => &[
                ("$link_head/$link_file", 1),
                ("/$link_file", 1),
                ("$link_head/$link_sent", 2),
                ("/$link_sent", 2),
                ("$link_file", 2),
                ("$link_sent", 2),
                ("$link_head/$link_folder", 3),
                ("/$link_folder", 3),
                ("$base_url$link_head/$link_file", 4),
                ("$base_url/$link_file", 4),
                ("$link_parent", 6),
                ("$link_name", 8),
            ],
        };
        let mut pieces: Vec<Piece> = Vec::new();
        for &(text, odds) in forms {
            let fill = |run: &str| {
                let name = run.trim_end_matches('/');
                Some([known(name)?, split_at(run.as_bytes(), name.len()).1.into()].concat())
            };
            let mut runs = text.split('$');
            let start = runs.next().map(|start| start.as_bytes().to_vec());
            let value: Option<Vec<_>> = std::iter::once(start).chain(runs.map(fill)).collect();
            let Some(value) = value.map(|runs| runs.concat()) else { continue };
            if !value.is_empty() && pieces.iter().all(|earlier| earlier.value != value) {
                let kind = if text.ends_with("request_uri") {
                    PieceKind::WholeQuery
                } else {
                    PieceKind::Other
                };
                pieces.push(Piece { kind, ..Piece::new(text, &value, odds) });
            }
        }
        // A template of the whole URL also accepts the root's URL signed without its `/`.
        if let (b"/", Some(origin), Some(query)) = (url.path, self.origin(), self.query()) {
            let value = [origin.text, path_with_query(request, b"", query)].concat();
            let piece = Piece::new("$base_url$request_uri", &value, 2);
            pieces.push(Piece { kind: PieceKind::WholeQuery, ..piece });
        }
        pieces
    }

    /// Returns the other pieces that a link may sign. A value that the user supplied explicitly
    /// counts as more likely.
    pub fn extras(&self) -> Vec<Piece> {
        let request = self.link.request;
        let pieces_from = |source, odds, kind| {
            let fields = self.link.fields_from(source).filter(|field| self.may_sign_field(field));
            fields.filter_map(move |field| {
                Some(Piece { kind, ..Piece::new(&field.variable()?, field.sent, odds) })
            })
        };
        let client = request.client_ip().map(|address| address.to_canonical().to_string());
        let mut pieces =
            Vec::from_iter(client.map(|address| Piece::new("$remote_addr", address.as_bytes(), 1)));
        pieces.extend(pieces_from(FieldSource::Variable, 1, PieceKind::Other).take(2));
        pieces.extend(pieces_from(FieldSource::Header, 1, PieceKind::Other).take(2));
        pieces
            .extend(pieces_from(FieldSource::Query, 1, PieceKind::Parameter).take(MAX_PARAMETERS));
        pieces.push(Piece::new("$request_method", request.method(), 2));
        let origin = self.origin();
        pieces.extend(origin.map(|origin| Piece::new("$host", origin.lower_case_host(request), 3)));
        let query = self.query().filter(|query| !query.is_empty());
        pieces.extend(
            query.map(|query| Piece {
                kind: PieceKind::WholeQuery,
                ..Piece::new("$args", query, 3)
            }),
        );
        pieces.extend(pieces_from(FieldSource::Cookie, 2, PieceKind::Other).take(2));
        pieces.extend(origin.map(|origin| Piece::new("$base_url", origin.text, 8)));
        pieces.retain(|piece| !piece.value.is_empty());
        pieces.truncate(MAX_EXTRAS);
        for field in self.link.fields_from(FieldSource::Query) {
            let decoded = form_decode(request, field.sent);
            let variable = field.variable();
            let raw = pieces.iter_mut().find(|piece| Some(&piece.text) == variable.as_ref());
            if let Some(raw) = raw.filter(|raw| raw.value == field.sent && raw.value != decoded) {
                let text = format!("${{decoded:arg_{}}}", field.name);
                raw.decoded = Some(Box::new(Piece { text, value: decoded.into(), ..raw.clone() }));
            }
        }
        pieces
    }

    /// Builds the policy and the nginx configuration for `template`.
    pub fn draft(&self, template: &str, is_hmac: bool, now: u64) -> Draft {
        let Digest { hash_name, is_hex, text, .. } = self.digest();
        let is_secure_link = !is_hmac && hash_name == "md5";
        let mut draft = Draft::new(if is_secure_link { &SECURE_LINK } else { &CUSTOM });
        if !is_secure_link {
            draft.set("hash", &format!("{}{hash_name}", if is_hmac { "hmac-" } else { "" }));
        }
        draft.set("template", template);
        draft.set("signature", &self.signature_variable());
        self.set_times(&mut draft, now);
        let names = (draft.get("signature"), draft.get("expires"));
        let [signature, expires] = SECURE_LINK_PARAMS.map(|name| format!("$arg_{name}"));
        if is_secure_link && names == (Some(&signature), Some(&expires)) {
            draft.options.retain(|(name, _)| !["signature", "expires"].contains(name));
            draft.set("template", &template.replace(&expires, "$secure_link_expires"));
        }
        if is_hex {
            draft.set("encoding", "hex");
        } else if text.contains(['+', '/', '=']) && !text.contains(['-', '_']) {
            draft.set("encoding", "base64");
        }
        self.write_nginx_lines(&mut draft, template);
        draft.variables = self.variables();
        draft
    }

    fn set_times(&self, draft: &mut Draft, now: u64) {
        let Some((field, time)) = self.time else {
            draft.set("requireExpiry", "false");
            return;
        };
        let variable = self.time_variable();
        if let Some(ttl) = self.ttl.and_then(Field::variable) {
            draft.set("issued", &variable);
            draft.set("ttl", &ttl);
        } else if self.is_hash_comma_expiry() {
            // No option is needed, because the policy reads an expiry after a comma by default.
        } else if is_time_of_issue(field, time.seconds, now) {
            draft.set("issued", &variable);
            draft.set("ttl", GUESSED_TTL);
            let comment = "The link's time looks like its time of issue. If it is its end, write \
                expires here, and remove ttl.";
            draft.add_comment("issued", comment);
        } else {
            draft.set("expires", &variable);
            if !is_in_future(time.seconds, now) && !field.name_suggests_expiry() {
                let comment = "The link's time is past, and is taken for its end. If it is its time \
                    of issue, write issued here, and add a ttl in seconds.";
                draft.add_comment("expires", comment);
            }
        }
        if time.format != Format::Decimal {
            draft.set("timeFormat", time.format_name);
        }
    }

    /// Returns true if the token is `HASH,EXPIRY` in a field that has a variable, which a policy
    /// can read directly.
    fn is_hash_comma_expiry(&self) -> bool {
        let is_comma = |joined: JoinedTime| joined.separator == ',' && !joined.is_time_first;
        self.token.joined.is_some_and(is_comma)
            && self.field.segment().is_none()
            && self.ttl.is_none()
    }

    fn signature_variable(&self) -> String {
        let is_whole = self.token.joined.is_none() || self.is_hash_comma_expiry();
        self.field.variable().filter(|_| is_whole).unwrap_or_else(|| "$link_hash".into())
    }

    fn time_variable(&self) -> String {
        let separate_time = self.time.filter(|_| self.token.joined.is_none());
        match separate_time.and_then(|(field, _)| field.variable()) {
            Some(variable) => variable,
            None if self.is_hash_comma_expiry() => "$secure_link_expires".into(),
            None => "$link_time".into(),
        }
    }

    fn origin(&self) -> Option<Origin<'a>> {
        Origin::parse(self.link.request.base_url())
    }

    /// Returns true if a template may sign `field` as an ordinary value. The token's own fields are
    /// excluded. If this layout has no time, so is every field with a time, because the link would
    /// then never expire.
    fn may_sign_field(&self, field: &Field) -> bool {
        let token_fields = [Some(self.field), self.time.map(|(field, _)| field), self.ttl];
        !token_fields
            .into_iter()
            .flatten()
            .any(|token_field| token_field.source == field.source && token_field.name == field.name)
            && (self.time.is_some() || Time::read(&field.text).is_none())
    }

    /// Returns the value of `$args`, if a template can use it.
    fn query(&self) -> Option<&'a [u8]> {
        let Link { request, url, .. } = *self.link;
        let mut parameters = self.link.fields_from(FieldSource::Query);
        if self.time.is_none() && parameters.any(|field| Time::read(&field.text).is_some()) {
            return None;
        }
        match self.field.source {
            FieldSource::Query if self.signature_variable() == "$link_hash" => None,
            FieldSource::Query => {
                Some(without(request, url.query, &[self.field.name.as_str().into()]))
            }
            _ => Some(url.query),
        }
    }

    /// Splits the path around the token, if the token is in the path.
    fn split(&self) -> Option<SplitPath<'a>> {
        let index = self.field.segment()?;
        let time = self.time.and_then(|(field, _)| field.segment()).unwrap_or(index);
        let segments: Vec<_> = self.link.segments().collect();
        let (before, rest) = segments.split_at_checked(index.min(time))?;
        let (token, after) = rest.split_at_checked(index.abs_diff(time) + 1)?;
        let join = |fields: &[&Field]| {
            fields.iter().flat_map(|field| [b"/", field.sent].concat()).collect::<Vec<_>>()
        };
        let is_token_last = after.is_empty();
        let (head, file) = if is_token_last { (&[][..], before) } else { (before, after) };
        let file = split_at(&join(file), 1).1.to_vec();
        Some(SplitPath { head: join(head), token: token.to_vec(), file, is_token_last })
    }

    fn served(&self, sent: &[u8]) -> Vec<u8> {
        let request = self.link.request;
        merge_slashes(request, percent_decode(request, sent)).to_vec()
    }

    /// Returns every variable that [`Layout::write_nginx_lines`] may define, with its value for
    /// this link.
    fn variables(&self) -> Vec<(&'static str, Vec<u8>)> {
        let mut variables = vec![("link_hash", self.digest().text.into())];
        variables.extend(self.time.map(|(_, time)| ("link_time", time.text.into())));
        let (head, file) = match self.split() {
            Some(SplitPath { head, file, .. }) => {
                let served = (self.served(&head), self.served(&file));
                variables
                    .extend([("link_folder", directory(&served.1).into()), ("link_sent", file)]);
                served
            }
            None => (Vec::new(), split_at(self.link.url.served, 1).1.into()),
        };
        let uri = [&head[..], b"/", &file].concat();
        let (parent, name) = rsplit_once(&uri, b'/').unwrap_or_default();
        variables.extend([("link_parent", parent.into()), ("link_name", name.into())]);
        variables.push(("link_file", file));
        variables.extend((!head.is_empty()).then_some(("link_head", head)));
        variables
    }

    /// Adds the `map` and `location` blocks that define the `$link_` variables.
    fn write_nginx_lines(&self, draft: &mut Draft, template: &str) {
        let mut map = |source: &str, name: &str, pattern: &str| {
            draft.http_lines.push(format!("map {source} ${name} {{ \"~{pattern}\" $1; }}"));
        };
        let split = self.split();
        for (name, pattern) in [
            ("link_parent", "(?s)^(.*)/"),
            ("link_name", "/([^/]+)\\z"),
            ("link_file", "(?s)^/(.+)"),
        ] {
            if template.contains(name) && (name != "link_file" || split.is_none()) {
                map("$uri", name, pattern);
            }
        }
        let Some(SplitPath { head, token, is_token_last, .. }) = split else {
            if self.signature_variable() == "$link_hash" {
                // nginx has no variable for a parameter with a `-` or a `.` in its name.
                let (source, start, end) =
                    match self.field.variable().filter(|variable| !variable.contains('{')) {
                        Some(variable) => (variable, "^".into(), "$"),
                        None => {
                            let name = literal_pattern(self.field.name.as_bytes());
                            ("$args".into(), format!("(?:^|&){name}="), "(?:&|$)")
                        }
                    };
                for (name, group_starts) in
                    [("link_hash", ["(", "(?:"]), ("link_time", ["(?:", "("])]
                {
                    map(
                        &source,
                        name,
                        &format!("{start}{}{end}", self.pattern(self.field, group_starts, true)),
                    );
                }
            }
            return;
        };

        let token = |group_starts, is_sent| {
            let segments = token.iter().map(|field| self.pattern(field, group_starts, is_sent));
            segments.collect::<Vec<_>>().join("/")
        };
        if template.contains("link_sent") {
            // The pattern must be as strict as the location's, or an encoded `/` could make the two
            // see different files.
            let token = token(["(?:"; 2], true);
            let pattern = match is_token_last {
                true => format!("^/([^?]+)/{token}(?:\\?|$)"),
                false => format!("^{}/{token}/([^?]+)", literal_pattern(&head)),
            };
            map("$request_uri", "link_sent", &pattern);
        }
        let token = token(["(?<link_hash>", "(?<link_time>"], false);
        let file = match template.contains("link_folder") {
            true => "(?<link_file>(?<link_folder>(?:.*/)?)[^/]+)",
            false => "(?<link_file>.+)",
        };
        // If the part before the token is signed, it may be anything. Otherwise it must be the same
        // as in this link.
        let is_signed = template.contains("link_head") && !template.contains("link_sent");
        let (start, variable) = match head.is_empty() {
            true => (String::new(), ""),
            false if is_signed => ("(?<link_head>/.+?)".into(), "$link_head"),
            false => {
                (format!("(?<link_head>{})", literal_pattern(&self.served(&head))), "$link_head")
            }
        };
        let pattern = match is_token_last {
            true => format!("^/{file}/{token}$"),
            false => format!("^{start}/{token}/{file}$"),
        };
        draft.server_lines.extend([
            format!("location ~ \"{pattern}\" {{"),
            "    # Serves the path without its token. Add your root or proxy_pass.".into(),
            format!("    rewrite ^ {variable}/$link_file break;"),
            "}".into(),
        ]);
    }

    /// Returns a regular expression for one of the token's fields. `hash` and `time` are the texts
    /// that open their capture groups. If `is_sent` is true, the field may be percent-encoded.
    fn pattern(&self, field: &Field, [hash, time]: [&str; 2], is_sent: bool) -> String {
        let digest = self.digest();
        let len = digest.text.trim_end_matches('=').len();
        let hash = match (digest.is_hex, is_sent) {
            (true, _) => format!("{hash}[0-9A-Fa-f]{{{len}}})"),
            (false, false) => format!("{hash}[\\w+/-]{{{len}}}=*)"),
            (false, true) => format!("{hash}(?:[\\w+/-]|%2[BbFf]){{{len}}}(?:=|%3[Dd])*)"),
        };
        let time = match self.time.map(|(_, time)| time.format) {
            Some(Format::Hex) => format!("{time}[0-9A-Fa-f]{{8}})"),
            Some(Format::Iso8601) if is_sent => format!("{time}(?:[\\dTZ:.+-]|%3[Aa]|%2[Bb])+)"),
            Some(Format::Iso8601) => format!("{time}[\\dTZ:.+-]+)"),
            _ => format!("{time}\\d+)"),
        };
        let Some(JoinedTime { separator, is_time_first, .. }) = self.token.joined else {
            return if field.source == self.field.source { hash } else { time };
        };
        let separator = match is_sent && ",:~|".contains(separator) {
            true => format!("(?:[{separator}]|(?i:%{:X}))", u32::from(separator)),
            false => format!("[{separator}]"),
        };
        if is_time_first { time + &separator + &hash } else { hash + &separator + &time }
    }
}

impl Piece {
    fn new(text: &str, value: &[u8], odds: u64) -> Self {
        Self { text: text.into(), value: value.into(), odds, kind: PieceKind::Other, decoded: None }
    }
}

/// Returns a regular expression that matches exactly `text`, and has no character that is special
/// to nginx's configuration parser.
fn literal_pattern(text: &[u8]) -> String {
    let escape = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"/_-".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("\\x{byte:02X}"),
    };
    text.iter().map(escape).collect()
}
