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

/// A response whose body is arriving.
struct Response<'b> {
    exchange: Exchange,
    parts: std::vec::IntoIter<BodyPart<'b>>,
    /// What the client would get if there were no cache.
    expected: Vec<u8>,
}

impl<'b> Response<'b> {
    fn start(
        cache: &Rc<PlaylistCache>,
        policy: &'static Policy,
        body: &'b [u8],
        fetch: &Fetch,
    ) -> Self {
        // The viewers' grant headers differ in length, and so in how they end in base64.
        let countries = format!("token_countries_blocked={}", "X".repeat(fetch.viewer));
        let mut exchange = Exchange::get(&[], &link(PATHS[fetch.path], &countries));
        exchange.server.policies.push(policy);
        exchange.server.base_url = HOSTS[fetch.host];
        exchange.server.playlist_cache = Rc::clone(cache);

        let request = FakeRequest {
            base_url: HOSTS[fetch.host],
            country: "GB",
            ..FakeRequest::get(exchange.server.target)
        };
        let uncached = policy.rewrite_playlist(&policy.judge(&request, NOW), body);
        let expected = uncached.map_or(body.into(), |playlist| playlist.bytes);

        exchange.access(FIRST_POLICY);
        exchange.admit();
        let content_length = fetch.has_length.then_some(body.len());
        let head = Head { status: 200, content_length, ..Head::default() };
        assert_eq!(exchange.respond_with(&head), ResponseAction::Buffer);
        let parts = body
            .chunks(fetch.part_len)
            .map(BodyPart::Bytes)
            .chain([BodyPart::End { content_length }]);
        Self { exchange, parts: Vec::from_iter(parts).into_iter(), expected }
    }

    /// Receives the next part. After the last one, checks what the client gets, and returns false.
    fn receive_part(&mut self) -> bool {
        let part = self.parts.next().unwrap();
        let action =
            self.exchange.event(|request, server, effects| request.on_body(server, effects, part));
        let BufferedBodyAction::Send { buffer_len } = action else {
            assert_eq!(action, BufferedBodyAction::Wait);
            return true;
        };
        let (mut buffer, mut sent) = (vec![0; buffer_len], Vec::new());
        while self.exchange.lifecycle.state() == State::Writing {
            let piece = self.exchange.lifecycle.write_body(&mut buffer).unwrap();
            sent.extend_from_slice(&buffer[..piece.len]);
        }
        assert!(sent == self.expected, "the cache has changed a response");
        false
    }
}

// Without a cache, no viewer, host, rule or policy can affect another's grants.
proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn each_response_is_what_it_would_be_without_a_cache(
        fetches in fetches(),
        limit in prop_oneof![Just(256 << 10), Just(256 << 20)],
    ) {
        let (policies, bodies) = (policies(), bodies());
        let cache = Rc::new(PlaylistCache::new(limit));
        for fetch in &fetches {
            let body = bodies[fetch.body].as_bytes();
            let mut response = Response::start(&cache, policies[fetch.policy], body, fetch);
            while response.receive_part() {
                prop_assert!(cache.used() <= limit);
            }
        }
    }

    #[test]
    fn responses_for_one_path_that_arrive_together_do_not_mix(fetches in fetches()) {
        let (policy, bodies) = (policies()[0], bodies());
        let (cache, mut arriving) = (Rc::new(PlaylistCache::new(256 << 20)), Vec::new());
        for batch in fetches.chunks(12) {
            for fetch in batch {
                let fetch = Fetch { path: 0, part_len: 1 + fetch.part_len % 700, ..*fetch };
                arriving.push(Response::start(&cache, policy, bodies[fetch.body].as_bytes(), &fetch));
            }
            arriving.retain_mut(Response::receive_part);
        }
        while !arriving.is_empty() {
            arriving.retain_mut(Response::receive_part);
        }
    }
}
