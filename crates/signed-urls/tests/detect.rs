//! Signs under every protection, works the policy out from one link, and judges others by it.

#![allow(clippy::unwrap_used, reason = "a test may panic")]

mod common;

use std::path::PathBuf;

use common::*;
use signed_urls_engine::tools::{Detection, KeySource, detect};
use signed_urls_engine::{Signed, Status};

/// With a space and a parameter, which show how the path is spelt and whether the query is signed.
const SAMPLE: &str = "/account/my%20film/a.mp4?w=1";
const OTHERS: [&str; 3] = ["/account/image/b.mp4", "/x/%C3%A9%20y/c.ts?h=2&w=3", "/a/b/c?w=9"];

fn detected(protection: &str, link: &Signed, now: u64) -> Detection {
    let is_public = protection == "cloudfront";
    let name = format!("detect-{}-{now}-{is_public}", std::process::id());
    let file = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
    let [_, public] = &*KEY_PAIR;
    std::fs::write(&file, if is_public { public } else { "00112233445566778899aabbccddeeff\n" })
        .unwrap();
    let key =
        if is_public { KeySource::PublicKeyFile(&file) } else { KeySource::SecretFile(&file) };
    detect(&request_for(link), &[], key, now).unwrap()
}

fn round_trip(now: u64) {
    for protection in protections() {
        let original = policy_for(protection);
        let text = match detected(protection, &sign(&original, protection, SAMPLE), now) {
            Detection::Found { policy, .. } => policy,
            Detection::NoMatch(report) => {
                assert!(protection.contains("salt"), "{protection}: {report}");
                assert!(report.contains("as akamai, it is bad_signature"), "{report}");
                continue;
            }
        };
        let (found, about) = (policy(&text), format!("{protection}\n{text}"));
        assert!(!text.contains("00112233"), "{about}");
        assert_eq!(found.warnings().len(), 0, "{about}");
        let algorithm = protection.split(',').next().unwrap();
        assert!(text.contains(&format!("algorithm: {algorithm}\n")), "{about}");

        for target in OTHERS {
            let link = sign(&original, protection, target);
            let request = request_for(&link);
            let (wanted, got) = (original.judge(&request, NOW), found.judge(&request, NOW));
            assert_eq!((got.status(), got.uri()), (Status::Valid, wanted.uri()), "{about}");
            if !text.contains(" ttl: ") || protection.contains("ttl: $") {
                assert_eq!(got.expires(), wanted.expires(), "{about}");
            }
            assert_eq!(status(&found, &request, EXPIRES + 86_400), Status::Expired, "{about}");

            let moved =
                link.url().replace(BASE, "").replacen("/b", "/z", 1).replacen("/c", "/z", 1);
            let moved = common::request(moved, link.cookie());
            assert_eq!(status(&found, &moved, NOW), status(&original, &moved, NOW), "{about}");
        }
    }
}

#[test]
fn a_new_link_gives_its_policy() {
    round_trip(NOW);
}

#[test]
fn so_does_one_that_has_expired() {
    round_trip(EXPIRES + 30 * 86_400);
}
