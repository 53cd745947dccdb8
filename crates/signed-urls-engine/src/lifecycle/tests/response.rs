//! Grants, signed headers, rate limits and playlists in the response.

use super::*;

const PLAYLIST: &[u8] = b"#EXTM3U\n#EXTINF:4,\n1.ts\n";

fn admitted(policy: &str, link: &str) -> Exchange {
    let mut exchange = Exchange::get(&[policy], link);
    assert_eq!(exchange.access(FIRST_POLICY), Access::Allow);
    assert_eq!(exchange.admit(), Admission::Continue);
    exchange
}

fn admitted_playlist() -> Exchange {
    admitted(&with_session("playlist"), &link("/v/main.m3u8", ""))
}

fn buffering() -> Exchange {
    let mut exchange = admitted_playlist();
    assert_eq!(exchange.respond(200), ResponseAction::Buffer);
    exchange
}

fn send_body(exchange: &mut Exchange, bytes: &[u8], is_complete: bool) -> BufferedBodyAction {
    let mut report =
        |part| exchange.event(|request, server, effects| request.on_body(server, effects, part));
    match report(BodyPart::Bytes(bytes)) {
        BufferedBodyAction::Wait if is_complete => {
            report(BodyPart::End { content_length: Some(PLAYLIST.len()) })
        }
        action => action,
    }
}

/// Returns the new body, which must fit in one piece.
fn new_body(exchange: &mut Exchange, action: BufferedBodyAction) -> String {
    let BufferedBodyAction::Send { buffer_len } = action else {
        panic!("the action is {action:?}")
    };
    assert_eq!(exchange.lifecycle.state(), State::Writing);
    let mut buffer = vec![0; buffer_len];
    assert_eq!(
        exchange.lifecycle.write_body(&mut buffer),
        Some(Piece { len: buffer_len, is_last: true })
    );
    assert_eq!(exchange.lifecycle.state(), State::Admitted);
    String::from_utf8(buffer).unwrap()
}

fn finish_request(exchange: &mut Exchange, status: usize) -> Option<u16> {
    exchange.event(|request, server, effects| request.on_done(server, effects, status, false))
}

#[test]
fn a_response_that_starts_a_session_sets_a_cookie_and_is_private() {
    let mut exchange = admitted(&with_session("cookie"), &link("/v/main.m3u8", ""));
    assert_eq!(exchange.event(Lifecycle::on_content), Admission::Continue);
    assert_eq!(exchange.respond(200), ResponseAction::Send);
    assert!(exchange.header("Set-Cookie").unwrap().starts_with("ex-sec-session="));
    assert_eq!(exchange.header("Cache-Control"), Some("private, no-cache"));
}

#[test]
fn a_session_in_the_path_starts_with_a_redirect() {
    let mut exchange = admitted(&with_session("path"), &link("/v/main.m3u8", ""));
    assert_eq!(exchange.event(Lifecycle::on_content), Admission::Respond(302));
    exchange.respond(302);
    assert!(exchange.header("Location").unwrap().starts_with("/su-grant-"));
    assert_eq!(exchange.header("Cache-Control"), Some("no-store"));
}

#[test]
fn signed_headers_are_withdrawn_when_an_error_replaces_the_response() {
    let link = link("/a", "response-content-language=de");
    let mut exchange = admitted(&bunny("responseHeaders: true"), &link);
    for (status, header) in [(200, Some("de")), (416, None), (304, Some("de"))] {
        exchange.respond(status);
        assert_eq!(exchange.header("Content-Language"), header, "{status}");
    }
}

#[test]
fn a_links_rate_is_announced_in_the_access_phase_and_enforced_on_the_response() {
    let mut exchange = Exchange::get(&[&bunny("")], &link("/a", "limit=20"));
    exchange.access(FIRST_POLICY);
    assert!(exchange.effects.contains(&"announce rate 20000".into()));
    exchange.respond(200);
    assert_eq!(exchange.effects, ["limit rate 20000"]);
}

#[test]
fn the_redirect_to_a_directory_gets_the_token_back() {
    let link = link("/dir", "");
    let mut exchange = admitted(&bunny(""), &link);
    exchange.respond_with(&Head {
        status: 301,
        permanent_redirect_location: Some("/dir/"),
        ..Head::default()
    });
    assert_eq!(exchange.header("Location").unwrap(), link.replace("/dir?", "/dir/?"));
}

fn redirect(
    exchange: &mut Exchange,
    status: usize,
    location: &'static str,
) -> Option<&'static str> {
    let head = Head { status, location: Some(location), ..Head::default() };
    assert_eq!(exchange.respond_with(&head), ResponseAction::Send);
    exchange.header("Location")
}

#[test]
fn the_redirect_of_a_playlist_gets_a_grant_and_is_not_stored() {
    for status in [301, 302, 303, 307, 308] {
        let mut exchange = admitted_playlist();
        let location = redirect(&mut exchange, status, "b.m3u8?c=1").unwrap();
        assert!(location.starts_with("b.m3u8?c=1&su-grant="), "{status}");
        assert_eq!(exchange.header("Cache-Control"), Some("no-store"), "{status}");
    }
    for status in [201, 300, 304] {
        assert_eq!(redirect(&mut admitted_playlist(), status, "b.m3u8"), None, "{status}");
    }
}

#[test]
fn a_redirect_gets_a_grant_if_the_links_parameters_are_signed() {
    let mut exchange = admitted(&with_session("playlist"), &link("/v/main.m3u8", "to=b"));
    assert!(redirect(&mut exchange, 302, "b").unwrap().starts_with("b?su-grant="));
}

#[test]
fn a_redirect_to_another_host_only_loses_the_upstreams_grant() {
    let location = redirect(&mut admitted_playlist(), 302, "//other.test/b?su-grant=OLD");
    assert_eq!(location, Some("//other.test/b"));
}

#[test]
fn a_playlist_is_sent_with_grants_once_it_is_complete() {
    let mut exchange = buffering();
    assert!(matches!(send_body(&mut exchange, &PLAYLIST[..5], false), BufferedBodyAction::Wait));
    let action = send_body(&mut exchange, &PLAYLIST[5..], true);
    assert!(new_body(&mut exchange, action).contains("1.ts?su-grant="));
    assert_eq!(exchange.header("Cache-Control"), Some("private, no-cache"));
    assert_eq!(finish_request(&mut exchange, 200), None);
}

#[test]
fn a_response_that_is_not_a_playlist_is_sent_unchanged() {
    let mut exchange = admitted_playlist();
    assert_eq!(exchange.respond(404), ResponseAction::Send);
    assert_eq!(exchange.effects, ["restore Accept-Encoding"]);

    let (mut exchange, text) = (buffering(), "x".repeat(PLAYLIST.len()));
    let action = send_body(&mut exchange, text.as_bytes(), true);
    assert_eq!(new_body(&mut exchange, action), text);
    assert_eq!(exchange.header("Cache-Control"), None);
}

#[test]
fn a_playlist_that_will_not_fit_in_memory_is_replaced_by_a_503() {
    let mut exchange = admitted_playlist();
    let head = Head { status: 200, content_length: Some(1 << 20), ..Head::default() };
    assert_eq!(exchange.respond_with(&head), ResponseAction::Replace(503));
}

#[test]
fn a_playlist_that_outgrows_the_memory_is_aborted_and_frees_what_it_held() {
    let mut exchange = buffering();
    assert_eq!(send_body(&mut exchange, &[b'#'; 1000], false), BufferedBodyAction::Wait);
    assert!(exchange.server.playlist_cache.used() >= 1000);
    assert_eq!(
        send_body(&mut exchange, &vec![b'#'; 1 << 20], false),
        BufferedBodyAction::Abort(503)
    );
    assert_eq!(exchange.server.playlist_cache.used(), 0);
}

#[test]
fn a_partial_compressed_or_oversized_playlist_is_replaced_by_a_502() {
    let ok = || Head { status: 200, ..Head::default() };
    for (head, error) in [
        (Head { status: 206, ..ok() }, "Partial"),
        (Head { is_compressed: true, ..ok() }, "Compressed"),
        (Head { content_length: Some((16 << 20) + 1), ..ok() }, "TooLarge"),
    ] {
        let mut exchange = admitted_playlist();
        assert_eq!(exchange.respond_with(&head), ResponseAction::Replace(502));
        assert_eq!(exchange.effects[0], format!("log playlist error {error}"));
    }
}

#[test]
fn a_playlist_that_ends_early_is_aborted_and_logged_once() {
    let mut exchange = buffering();
    assert!(matches!(
        send_body(&mut exchange, &PLAYLIST[..9], true),
        BufferedBodyAction::Abort(502)
    ));
    assert_eq!(exchange.effects, ["log playlist error Incomplete"]);
    assert!(matches!(send_body(&mut exchange, PLAYLIST, true), BufferedBodyAction::Abort(502)));
    assert_eq!(finish_request(&mut exchange, 502), None);
    assert!(exchange.effects.is_empty());
}

#[test]
fn a_playlist_that_never_arrives_is_logged_as_502_unless_the_client_has_left() {
    assert_eq!(finish_request(&mut buffering(), 200), Some(502));
    assert_eq!(finish_request(&mut buffering(), 499), None);
}

#[test]
fn the_effect_list_has_room_for_the_largest_response() {
    let names =
        ["cache-control", "content-disposition", "content-language", "content-type", "expires"];
    let params = names.map(|name| format!("&response-{name}=a")).concat();
    let policy =
        bunny("responseHeaders: true, session: { secret: another-test-secret, carrier: playlist }");
    let mut exchange =
        Exchange::new("HEAD", &[&policy], &link("/v/main.m3u8", &format!("limit=20{params}")));
    exchange.access(FIRST_POLICY);
    exchange.admit();
    assert_eq!(exchange.respond(200), ResponseAction::Send);
    assert_eq!(exchange.header("Content-Language"), Some("a"));
    assert_eq!(exchange.header("Cache-Control"), Some("private, no-cache"));
}
