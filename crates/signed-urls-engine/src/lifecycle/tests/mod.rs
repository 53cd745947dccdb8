//! Tests of the state machine, which need no nginx.

mod access;
mod bucket;
mod counting;
mod playlist_cache;
mod response;
mod routing;
mod server;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use md5::Md5;
use sha2::{Digest, Sha256};

use self::server::{Exchange, Head, NOW, TestLocation, policy};
use super::*;
use crate::wire::status::Status;

const FIRST_POLICY: &TestLocation = &TestLocation(Some(0), Mode::On);
const SECOND_POLICY: &TestLocation = &TestLocation(Some(1), Mode::On);
const MONITOR: &TestLocation = &TestLocation(Some(0), Mode::Monitor);
const OFF: &TestLocation = &TestLocation(Some(0), Mode::Off);
const NO_POLICY: &TestLocation = &TestLocation(None, Mode::On);

const SECRET: &str = "a-secret-for-the-tests";
const EXPIRES: u64 = NOW + 600;
const DENY: &str = "default: { algorithm: deny }";

/// Returns a `bunny` policy with these further options, under which `/public/` needs no link.
fn bunny(options: &str) -> String {
    format!(
        "default: {{ algorithm: bunny, secret: {SECRET}, {options} }}\n\
         exceptions: [{{ path: /public/, algorithm: allow }}]"
    )
}

/// Returns a `bunny` policy whose links start a session with this carrier.
fn with_session(carrier: &str) -> String {
    bunny(&format!("session: {{ secret: another-test-secret, carrier: {carrier} }}"))
}

/// Returns a `bunny` link that signs `params`, which must be sorted by name.
fn link(path: &str, params: &str) -> String {
    let digest = Sha256::digest(format!("{SECRET}{path}{EXPIRES}{params}"));
    let token = BASE64_URL_SAFE_NO_PAD.encode(digest);
    let separator = if params.is_empty() { "" } else { "&" };
    format!("{path}?token={token}&expires={EXPIRES}{separator}{params}")
}

/// Returns a policy whose tokens are in the path.
fn path_policy() -> String {
    format!("default: {{ algorithm: cdn77, type: PATH, secret: {SECRET} }}")
}

/// Returns a link under [`path_policy`] for a file in `directory`.
fn path_link(directory: &str, file: &str) -> String {
    let hash = BASE64_URL_SAFE_NO_PAD.encode(Md5::digest(format!("{EXPIRES}{directory}{SECRET}")));
    format!("/{hash}==,{EXPIRES}{directory}/{file}")
}

fn status(exchange: &Exchange) -> Option<Status> {
    exchange.lifecycle.verdict().map(|(verdict, _)| verdict.status())
}
