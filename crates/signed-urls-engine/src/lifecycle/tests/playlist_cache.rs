//! Many responses that share one worker's cache of parsed playlists.

use std::rc::Rc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::policy::Policy;
use crate::session::playlist::PlaylistCache;
use crate::wire::testing::FakeRequest;

const HOSTS: [&str; 4] = ["https://a.test", "https://b.test", "https://c.test", "https://d.test"];
const PATHS: [&str; 3] = ["/v/main.m3u8", "/v/x/main.m3u8", "/w/main.m3u8"];

/// One request, and the way in which its response's body arrives.
#[derive(Clone, Debug)]
struct Fetch {
    policy: usize,
    host: usize,
    path: usize,
    viewer: usize,
    body: usize,
    has_length: bool,
    part_len: usize,
}

/// Two versions of a policy, which differ only in whether `/v/x/` has a rule of its own.
fn policies() -> [&'static Policy; 2] {
    let first = with_session("playlist").replace("default:", "default: &all");
    let second = first.replace("exceptions: [", "exceptions: [{ <<: *all, path: /v/x/ }, ");
    [policy(&first), policy(&second)]
}

/// Bodies that are equal in length or start alike. The longest need several pieces.
fn bodies() -> Vec<String> {
    let hls = |count, last| format!("#EXTM3U\n{}{last}\n", "x/1.ts\n../w/2.ts?a=1\n".repeat(count));
    let template = "<SegmentTemplate media='$RepresentationID$/$Number$.m4s'/>";
    let representations =
        "<Representation id='a'/><Representation id='x'/><Representation id='bb'/>";
    vec![
        hls(1, "//a.test/v/3.ts"),
        hls(1, "//b.test/v/3.ts"),
        hls(1, "3.ts"),
        hls(1, "3.ts\n#EXT-X-STREAM-INF:BANDWIDTH=1\n4.ts"),
        hls(400, "3.ts"),
        hls(400, "4.ts"),
        format!(
            "<MPD><Period><AdaptationSet>{template}{representations}</AdaptationSet></Period></MPD>"
        ),
        "not a playlist".into(),
        String::new(),
    ]
}

fn fetches() -> impl Strategy<Value = Vec<Fetch>> {
    let fields = (
        0..2_usize,
        0..HOSTS.len(),
        0..PATHS.len(),
        1..4_usize,
        0..bodies().len(),
        any::<bool>(),
        1..9000_usize,
    );
    let fetch = fields.prop_map(|(policy, host, path, viewer, body, has_length, part_len)| Fetch {
        policy,
        host,
        path,
        viewer,
        body,
        has_length,
        part_len,
    });
    prop::collection::vec(fetch, 1..60)
}

/// Takes one request through the state machine, and returns the body that the client gets.
fn respond(mut exchange: Exchange, body: &[u8], fetch: &Fetch) -> Vec<u8> {
    exchange.access(FIRST_POLICY);
    exchange.admit();
    let content_length = fetch.has_length.then_some(body.len());
    let head = Head { status: 200, content_length, ..Head::default() };
    assert_eq!(exchange.respond_with(&head), ResponseAction::Buffer);
    let parts =
        body.chunks(fetch.part_len).map(BodyPart::Bytes).chain([BodyPart::End { content_length }]);
    let actions = parts.map(|part| {
        exchange.event(|request, server, effects| request.on_body(server, effects, part))
    });
    let Some(BufferedBodyAction::Send { buffer_len }) = actions.collect::<Vec<_>>().pop() else {
        panic!("the body is not sent")
    };
    let (mut buffer, mut sent) = (vec![0; buffer_len], Vec::new());
    while exchange.lifecycle.state() == State::Writing {
        let piece = exchange.lifecycle.write_body(&mut buffer).unwrap();
        sent.extend(&buffer[..piece.len]);
    }
    sent
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    /// Without a cache, no viewer, host, rule or policy can affect another's grants.
    #[test]
    fn each_response_is_what_it_would_be_without_a_cache(
        fetches in fetches(),
        limit in prop_oneof![Just(256 << 10), Just(256 << 20)],
    ) {
        let (policies, bodies) = (policies(), bodies());
        let cache = Rc::new(PlaylistCache::new(limit));
        for fetch in &fetches {
            let (policy, body) = (policies[fetch.policy], bodies[fetch.body].as_bytes());
            // The viewers' grant headers differ in length, and so in how they end in base64.
            let countries = format!("token_countries_blocked={}", "X".repeat(fetch.viewer));
            let target = link(PATHS[fetch.path], &countries);
            let mut exchange = Exchange::get(&[], &target);
            exchange.server.policies.push(policy);
            exchange.server.base_url = HOSTS[fetch.host];
            exchange.server.playlist_cache = Rc::clone(&cache);

            let request = FakeRequest { base_url: HOSTS[fetch.host], country: "GB", ..FakeRequest::get(exchange.server.target) };
            let uncached = policy.rewrite_playlist(&policy.judge(&request, exchange.server.now), body);
            prop_assert_eq!(respond(exchange, body, fetch), uncached.map_or(body.into(), |playlist| playlist.bytes));
            prop_assert!(cache.used() <= limit);
        }
    }
}
