//! Tests policy detection. For every protection, detects a policy from one signed link, and checks
//! that it gives the same verdicts on other links as the original policy.

#![allow(clippy::unwrap_used, reason = "a test may panic")]

mod common;

use std::path::PathBuf;

use common::*;
use signed_urls_engine::tools::{Detection, KeySource, detect};
use signed_urls_engine::{Signed, Status};

/// The target of the sample link. Its space shows how the path is encoded for signing, and its
/// parameter shows whether the query is signed.
const SAMPLE: &str = "/account/my%20film/a.mp4?w=1";
const OTHER_TARGETS: [&str; 3] =
    ["/account/image/b.mp4", "/x/%C3%A9%20y/c.ts?h=2&w=3", "/a/b/c?w=9"];

fn detect_policy(protection: &str, link: &Signed, now: u64) -> Detection {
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
        let text = match detect_policy(protection, &sign(&original, protection, SAMPLE), now) {
            Detection::Found { policy, .. } => policy,
            Detection::NoMatch(report) => {
                assert!(protection.contains("salt"), "{protection}: {report}");
                assert!(report.contains("as akamai, it is bad_signature"), "{report}");
                continue;
            }
        };
        let (found, context) = (policy(&text), format!("{protection}\n{text}"));
        assert!(!text.contains("00112233"), "{context}");
        assert_eq!(found.warnings().len(), 0, "{context}");
        let algorithm = protection.split(',').next().unwrap();
        assert!(text.contains(&format!("algorithm: {algorithm}\n")), "{context}");

        for target in OTHER_TARGETS {
            let link = sign(&original, protection, target);
            let request = request_for(&link);
            let (expected, actual) = (original.judge(&request, NOW), found.judge(&request, NOW));
            assert_eq!(
                (actual.status(), actual.uri(&request)),
                (Status::Valid, expected.uri(&request)),
                "{context}"
            );
            if !text.contains(" ttl: ") || protection.contains("ttl: $") {
                assert_eq!(actual.expires(), expected.expires(), "{context}");
            }
            assert_eq!(status(&found, &request, EXPIRES + 86_400), Status::Expired, "{context}");

            let tampered =
                link.url().replace(BASE, "").replacen("/b", "/z", 1).replacen("/c", "/z", 1);
            let tampered = common::request(tampered, link.cookie());
            assert_eq!(
                status(&found, &tampered, NOW),
                status(&original, &tampered, NOW),
                "{context}"
            );
        }
    }
}

#[test]
fn the_policy_is_detected_from_a_valid_link() {
    round_trip(NOW);
}

#[test]
fn the_policy_is_detected_from_an_expired_link() {
    round_trip(EXPIRES + 30 * 86_400);
}
