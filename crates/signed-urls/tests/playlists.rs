//! Property tests on generated HLS and DASH playlists. Removing the grants must restore the
//! original, and each grant must be valid for exactly the targets that its URL expands to. The seed
//! is fixed, so a failure is reproducible.

#![allow(clippy::indexing_slicing, clippy::string_slice, clippy::unwrap_used, reason = "a test")]

mod common;
#[path = "common/player.rs"]
mod player;

use std::collections::BTreeSet;

use percent_encoding::percent_decode_str;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use signed_urls_engine::Signing;

use self::player::*;

/// The character that marks where the player fills in a number in a target.
const NUMBER_PLACEHOLDER: char = 'N';
const URL_PREFIX: &str = concat!(
    r"(|||\./|\.\./|\.\./\.\./|%2E%2e/x/|\.\.\\b/|/v/|/v/x/|/w/|//cdn\.example\.com/v/",
    r"|https://CDN\.example\.com:443/v/b/\.\./|http://cdn\.example\.com/v/|https://other\.test/v/)",
    r"([ab]//?)?",
);
const NAME: &str = r"[fg]([12é,]|%20|%66){0,2}(\.ts)?";
const QUERY: &str = r"(\?p=[1a]?(&q=(%2F|\+))?)?";
const TEMPLATE: &str = concat!(
    r"t(1?\$(Number|Time|SubNumber|Number%03d)\$2?_|\$(RepresentationID|Bandwidth|Bandwidth%04d|)\$",
    r"[_/]t){1,3}(\?p=\$(Number|RepresentationID)\$)?",
);
const PATCH: &str = "<PatchLocation ttl='9'>patch.mpp</PatchLocation>";

fn from_regex(parts: &[&str]) -> BoxedStrategy<String> {
    prop::string::string_regex(&parts.concat()).unwrap().boxed()
}

fn url() -> BoxedStrategy<String> {
    from_regex(&[URL_PREFIX, NAME, QUERY])
}

/// A generated playlist, and the targets that a player would fetch for each URL in it.
#[derive(Default)]
struct Playlist {
    text: String,
    urls: Vec<PlaylistUrl>,
}

/// A URL in a generated playlist.
struct PlaylistUrl {
    /// The offset in the playlist at which the URL ends.
    end: usize,
    separator: &'static str,
    targets: Vec<String>,
    is_playlist: bool,
}

impl Playlist {
    /// Appends `url` between `before` and `after`, with each `&` written as `ampersand`. Returns
    /// its index in `urls`.
    fn write(&mut self, [before, url, after]: [&str; 3], ampersand: &'static str) -> usize {
        self.text.extend([before, &url.replace('&', ampersand)]);
        let separator = if url.contains('?') { ampersand } else { "?" };
        self.urls.push(PlaylistUrl {
            end: self.text.len(),
            separator,
            targets: vec![],
            is_playlist: false,
        });
        self.text += after;
        self.urls.len() - 1
    }

    /// Records that a player fetches `target` for the URL at index `number`. A target under a
    /// different rule is ignored, because it gets no grant.
    fn fetch(&mut self, number: usize, target: Option<String>) {
        let is_under_rule = |served_path: String| {
            served_path.starts_with("/v/") && !served_path.starts_with("/v/x/")
        };
        self.urls[number]
            .targets
            .extend(target.filter(|target| is_under_rule(served_path(target))));
    }

    fn check(&self) {
        let (stripped, inserted) = strip_grants(&rewrite(self.text.as_bytes()).unwrap());
        let patch = self.text.find(PATCH).unwrap_or(usize::MAX);
        assert_eq!(String::from_utf8(stripped).unwrap(), self.text.replace(PATCH, ""));

        let granted: Vec<_> = self.urls.iter().filter(|url| !url.targets.is_empty()).collect();
        let offset_after_rewrite =
            |url: &PlaylistUrl| url.end - if url.end > patch { PATCH.len() } else { 0 };
        assert_eq!(
            inserted
                .iter()
                .map(|inserted| (inserted.offset, inserted.separator))
                .collect::<Vec<_>>(),
            granted
                .iter()
                .map(|url| (offset_after_rewrite(url), url.separator))
                .collect::<Vec<_>>(),
            "{}",
            self.text
        );

        let all_targets = granted.iter().flat_map(|url| &url.targets);
        let candidates: BTreeSet<_> = all_targets.flat_map(|target| near_misses(target)).collect();
        let candidates: Vec<_> =
            candidates.iter().map(|target| (target, served_path(target))).collect();
        for (url, InsertedGrant { grant, .. }) in granted.iter().zip(&inserted) {
            let patterns: Vec<_> = url.targets.iter().map(|target| served_path(target)).collect();
            for (target, served_path) in &candidates {
                let is_covered = patterns
                    .iter()
                    .any(|pattern| matches_pattern(pattern.as_bytes(), served_path.as_bytes()));
                let expected = is_covered.then_some(url.is_playlist);
                assert_eq!(
                    request_with_grant(target, grant),
                    expected,
                    "{target} at {}: {}",
                    url.end,
                    self.text
                );
            }
        }
    }
}

/// Returns `target` with its numbers filled in, and several targets that differ slightly from it.
fn near_misses(target: &str) -> Vec<String> {
    let mut all =
        ["7", "00123", "", "7a"].map(|number| target.replace(NUMBER_PLACEHOLDER, number)).to_vec();
    let (path, query) = all[0].split_at(all[0].find('?').unwrap_or(all[0].len()));
    let more = [format!("{path}1{query}"), format!("/v{path}{query}"), path.into()];
    all.extend(more.into_iter().chain([all[0].replace("2_", "3_"), format!("{}&z", all[0])]));
    all
}

/// Returns `target` percent-decoded, with repeated slashes merged.
fn served_path(target: &str) -> String {
    let mut decoded: Vec<_> = percent_decode_str(target).decode_utf8().unwrap().chars().collect();
    decoded.dedup_by(|left, right| [*left, *right] == ['/'; 2]);
    decoded.into_iter().collect()
}

/// Returns true if `text` equals `pattern` with one or more digits for each [`NUMBER_PLACEHOLDER`].
fn matches_pattern(pattern: &[u8], text: &[u8]) -> bool {
    match pattern {
        [] => text.is_empty(),
        [first, rest @ ..] if char::from(*first) == NUMBER_PLACEHOLDER => {
            let digits = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
            (1..=digits).any(|len| matches_pattern(rest, &text[len..]))
        }
        [first, rest @ ..] => text.first() == Some(first) && matches_pattern(rest, &text[1..]),
    }
}

/// The text before and after a URL in HLS, and whether the URL refers to a playlist. None marks a
/// URL that gets no grant.
const HLS_LINES: &[(&str, &str, Option<bool>)] = &[
    ("#EXTINF:4,\n", "", Some(false)),
    (" ", "#t=1 \t", Some(false)),
    ("#EXT-X-STREAM-INF:BANDWIDTH=1\n#\n", " ", Some(true)),
    ("#EXT-X-MEDIA:NAME=\"a,URI=\",URI=\"", "\",DEFAULT=YES", Some(true)),
    ("#EXT-X-KEY:METHOD=AES-128,URI=\"", "#f\"", Some(false)),
    ("#EXT-X-PART:URI=\"", "\"", Some(false)),
    ("#EXT-X-DATERANGE:X-ASSET-URI=\"", "\"", Some(true)),
    ("#EXT-X-RENDITION-REPORT:URI=\"", "\"", None),
    ("# ", "", None),
];

fn hls() -> impl Strategy<Value = Playlist> {
    let lines = vec((select(HLS_LINES), url(), select(&["\n", "\r\n", "\n\n"][..]), 0..4), 1..8);
    (select(&["", "\u{FEFF}"][..]), lines).prop_map(|(bom, lines)| {
        let mut playlist = Playlist { text: format!("{bom}#EXTM3U"), urls: Vec::new() };
        for (index, ((before, after, is_playlist), url, end, variant)) in
            lines.into_iter().enumerate()
        {
            playlist.text += end;
            let mut written = url.clone();
            if variant == 0 {
                let (value, query) = url.split_at(url.find('?').unwrap_or(url.len()));
                playlist.text += &format!("#EXT-X-DEFINE:NAME=\"v{index}\",VALUE=\"{value}\"{end}");
                written = format!("{{$v{index}}}{query}");
            }
            let number = playlist.write([before, &written, after], "&");
            playlist.urls[number].is_playlist = is_playlist == Some(true);
            playlist.fetch(number, is_playlist.and(resolve(Some(PLAYLIST_PATH), &url)));
        }
        playlist
    })
}

/// The MPD, a period, an adaptation set or a representation.
#[derive(Clone, Debug)]
struct Level {
    /// The `BaseURL` values, each with a flag that is true if it is written as CDATA.
    bases: Vec<(String, bool)>,
    /// A template's `media` and `initialization`, and a `SegmentURL`.
    segments: [Option<String>; 3],
    id: String,
    bandwidth: u32,
    children: Vec<Level>,
}

/// The URLs that a level inherits from its ancestors. Each `usize` is an index into
/// `Playlist::urls`.
#[derive(Clone)]
struct Inherited {
    /// The resolved target of each base, and the index of its `BaseURL`.
    bases: Vec<(Option<String>, Option<usize>)>,
    segments: [Option<(String, usize)>; 3],
}

fn level(depth: usize) -> BoxedStrategy<Level> {
    let base = prop_oneof![from_regex(&[URL_PREFIX, "d/", QUERY]), url()];
    let bases = prop_oneof![Just(vec![]), vec((base, any::<bool>()), 1..3)];
    let optional = |url| prop::option::weighted(0.25, url);
    let segments =
        [from_regex(&[URL_PREFIX, TEMPLATE]), from_regex(&[URL_PREFIX, TEMPLATE]), url()]
            .map(optional);
    let children =
        if depth == 3 { Just(vec![]).boxed() } else { vec(level(depth + 1), 1..3).boxed() };
    (bases, segments, "r[12a]{0,2}", 1..20_000_u32, children)
        .prop_map(|(bases, segments, id, bandwidth, children)| Level {
            bases,
            segments,
            id,
            bandwidth,
            children,
        })
        .boxed()
}

impl Level {
    fn write(&self, playlist: &mut Playlist, depth: usize, mut inherited: Inherited) {
        let name = ["MPD", "Period", "AdaptationSet", "Representation"][depth];
        playlist.text += &format!("\r\n<{name} id='{}' bandwidth='{}'>", self.id, self.bandwidth);
        let mut bases = Vec::new();
        for (url, is_cdata) in &self.bases {
            let number = match is_cdata {
                true => playlist.write(["<BaseURL> <![CDATA[", url, "]]></BaseURL>"], "&"),
                false => playlist.write(["<BaseURL>\n", url, "\n</BaseURL>"], "&amp;"),
            };
            let resolve_against = |(above, _): &(Option<String>, _)| resolve(above.as_deref(), url);
            bases
                .extend(inherited.bases.iter().map(|above| (resolve_against(above), Some(number))));
        }
        inherited.bases = if bases.is_empty() { inherited.bases } else { bases };

        let around = [
            ["<SegmentTemplate media=\"", "\"/>"],
            ["<p:SegmentTemplate initialization='", "#f'/>"],
            ["<SegmentList><SegmentURL media='", "'/></SegmentList>"],
        ];
        for (kind, [before, after]) in around.into_iter().enumerate() {
            let Some(url) = &self.segments[kind] else { continue };
            let number = playlist.write([before, url, after], "&amp;");
            inherited.segments[kind] = Some((url.clone(), number));
        }
        self.children.iter().for_each(|level| level.write(playlist, depth + 1, inherited.clone()));
        if depth == 3 {
            self.record_fetches(playlist, &inherited);
        }
        if depth > 0 {
            playlist.text += &format!("</{name}>");
        }
    }

    /// Records the targets that a player fetches for this representation.
    fn record_fetches(&self, playlist: &mut Playlist, inherited: &Inherited) {
        for (base, base_number) in &inherited.bases {
            for (url, number) in inherited.segments.iter().flatten() {
                playlist.fetch(*number, resolve(base.as_deref(), &self.expand(url)));
            }
            if let ([None, _, None], Some(number)) = (&inherited.segments, base_number) {
                let is_file = |base: &String| !base.split('?').next().unwrap().ends_with('/');
                playlist.fetch(*number, base.clone().filter(is_file));
            }
        }
    }

    fn expand(&self, template: &str) -> String {
        let expand = |(index, piece): (usize, &str)| match piece {
            _ if index % 2 == 0 => piece.into(),
            "" => "$".into(),
            "RepresentationID" => self.id.clone(),
            "Bandwidth" => self.bandwidth.to_string(),
            "Bandwidth%04d" => format!("{:04}", self.bandwidth),
            _ => NUMBER_PLACEHOLDER.to_string(),
        };
        template.split('$').enumerate().map(expand).collect()
    }
}

fn dash() -> impl Strategy<Value = Playlist> {
    (level(0), url(), select(&["", PATCH][..])).prop_map(|(top, location, patch)| {
        let mut playlist = Playlist { text: "<?xml version='1.0'?>".into(), urls: Vec::new() };
        let root = Inherited {
            bases: vec![(Some(PLAYLIST_PATH.into()), None)],
            segments: [None, None, None],
        };
        top.write(&mut playlist, 0, root);
        playlist.text += patch;
        let number = playlist.write(["<Location>", &location, "</Location></MPD>"], "&amp;");
        playlist.urls[number].is_playlist = true;
        playlist.fetch(number, resolve(Some(PLAYLIST_PATH), &location));
        playlist
    })
}

impl std::fmt::Debug for Playlist {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.text.fmt(f)
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn each_hls_grant_covers_exactly_its_url(playlist in hls()) {
        playlist.check();
    }

    #[test]
    fn each_dash_grant_covers_exactly_the_expansions_of_its_url(playlist in dash()) {
        playlist.check();
    }

    /// Runs the fuzz target's checks on generated playlists with random edits.
    #[test]
    fn rewriting_a_corrupted_playlist_preserves_its_bytes(
        playlist in prop_oneof![hls(), dash()],
        edits in vec((any::<Index>(), 0..3_usize, r#"[<>&;#?$%"'/\\:. \r\n\té]{0,3}"#), 1..4),
    ) {
        let mut body = playlist.text.into_bytes();
        for (index, len, inserted) in edits {
            let index = index.index(body.len());
            body.splice(index..body.len().min(index + len), inserted.bytes());
        }
        check_rewrite_invariants(&body);
    }
}

/// Runs the fuzz target's checks on its seeds for the formats other than HLS and DASH.
#[test]
fn each_url_in_a_json_document_or_storyboard_gets_a_valid_grant() {
    for (document, seed, grant_count) in [
        (Document::AssetList, "asset-list", 2),
        (Document::SteeringManifest, "steering-manifest", 1),
        (Document::Storyboard, "storyboard", 3),
    ] {
        let path = format!("{}/../../fuzz/seeds/playlist/{seed}", env!("CARGO_MANIFEST_DIR"));
        let body = std::fs::read(path).unwrap();
        assert_eq!(check_document_invariants(document, &body), grant_count, "{seed}");
    }
}

#[test]
fn no_algorithm_rewrites_a_storyboard_for_a_link_that_also_opens_other_files() {
    use self::common::*;
    let mut rewritten_counts = [0, 0];
    for protection in protections() {
        let secret = if protection.starts_with("edgecdnx") { "" } else { "secret: b," };
        let session = format!("session: {{ {secret} carrier: playlist, entries: [vtt] }}");
        let text = format!("default: {{ {}, {session} }}", with_key(protection));
        let policy = policy(&text);
        let mut signing = Signing::until(EXPIRES).with_private_key(KEY_PAIR[0].as_bytes()).unwrap();
        if protection.contains("bindClientIp") {
            signing = signing.with_client_ip(CLIENT.parse().unwrap());
        }
        let url = format!("{BASE}/v/a/t.vtt");
        let for_file = policy.sign(&url, &signing, NOW).ok();
        let for_prefix = policy.sign(&url, &signing.with_prefix("/v/"), NOW).ok();
        for link in for_file.into_iter().chain(for_prefix) {
            let target = link.url().strip_prefix(BASE).unwrap();
            let sibling = request(target.replacen("/a/t.vtt", "/a/u.vtt", 1), link.cookie());
            let request = request_for(&link);
            let verdict = policy.judge(&request, NOW);
            // An `edgecdnx` link opens its prefix through the cookie that it is issued.
            let is_for_one_file =
                !status(&policy, &sibling, NOW).passes() && verdict.set_cookie().is_none();
            let is_rewritten = verdict.is_playlist();
            assert_eq!(is_rewritten, is_for_one_file, "{protection}: {target}");
            rewritten_counts[usize::from(is_rewritten)] += 1;
        }
    }
    assert!(rewritten_counts.iter().all(|&count| count > 5), "{rewritten_counts:?}");
}
