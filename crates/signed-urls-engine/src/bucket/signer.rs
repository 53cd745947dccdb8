//! Signs a request to a bucket, with AWS Signature Version 4 in the `Authorization` header.

use jiff::Timestamp;
use jiff::tz::Offset;

use super::{Bucket, Credentials};
use crate::sigv4::{self, CanonicalRequest, SCHEME, SCOPE_SUFFIX, UNSIGNED_PAYLOAD};
use crate::wire::bytes::{concat, split_at};
use crate::wire::request::Request;

/// The SHA-256 of an empty body.
const EMPTY_PAYLOAD: &[u8] = b"e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// The values of the headers that authenticate one request to a bucket. It has no `Debug`, so that
/// it cannot reach a log.
#[derive(Clone, Copy)]
pub struct SignedHeaders<'a> {
    /// The value of `Authorization`.
    pub authorization: &'a [u8],
    /// The value of `X-Amz-Date`.
    pub date: &'a [u8],
    /// The value of `X-Amz-Content-Sha256`.
    pub content_sha256: &'a [u8],
    /// The value of `X-Amz-Security-Token`, which is empty if that header is not to be sent.
    pub security_token: &'a [u8],
}

impl Bucket {
    /// Signs a request with no query for the object at the decoded `path`. `Range` and `If-*` are
    /// not signed, because the server's cache may change them. The result is in the memory of
    /// `request`, so it outlives the credentials.
    pub(crate) fn sign<'a>(
        &'a self,
        request: &'a dyn Request,
        credentials: &Credentials,
        (method, path): (&[u8], &'a [u8]),
        has_body: bool,
        now: u64,
    ) -> SignedHeaders<'a> {
        let date = concat(request, &[&format_date(now)]);
        let content_sha256 = if has_body { UNSIGNED_PAYLOAD } else { EMPTY_PAYLOAD };
        let token = credentials.session_token.as_bytes();
        let (signed_headers, token_name): (&[u8], &[u8]) = match token {
            b"" => (b"host;x-amz-content-sha256;x-amz-date", b""),
            _ => (
                b"host;x-amz-content-sha256;x-amz-date;x-amz-security-token",
                b"\nx-amz-security-token:",
            ),
        };
        let (hash_name, date_name) = (b"\nx-amz-content-sha256:", b"\nx-amz-date:");
        let lines = [hash_name, content_sha256, date_name, date, token_name, token, b"\n\n"];
        let canonical = CanonicalRequest {
            method,
            path: self.object_path(request, path),
            query: b"",
            headers: (b"host:", concat(request, &lines)),
            signed_headers,
        };
        let parts = canonical.parts(self.host(), content_sha256);
        SignedHeaders {
            authorization: self.authorization(request, credentials, date, &parts, signed_headers),
            date,
            content_sha256,
            security_token: concat(request, &[token]),
        }
    }

    /// Returns the `Authorization` header for the parts of a canonical request.
    fn authorization<'a>(
        &self,
        request: &'a dyn Request,
        credentials: &Credentials,
        date: &[u8],
        canonical_request: &[&[u8]],
        signed_headers: &[u8],
    ) -> &'a [u8] {
        let (day, region, secret) =
            (split_at(date, 8).0, self.region.as_bytes(), &credentials.secret);
        let day_and_region = concat(request, &[day, b"/", region]);
        let day_key = secret.cached_key(day_and_region).unwrap_or_else(|| {
            let key = secret.derive(day, region);
            secret.add_to_cache(day_and_region, key.clone());
            key
        });
        let digest = sigv4::digest(canonical_request);
        let signature =
            day_key.sign(&sigv4::S3.string_to_sign(SCHEME, date, day_and_region, &digest));
        concat(
            request,
            &[
                SCHEME.as_bytes(),
                b" Credential=",
                credentials.key_id.as_bytes(),
                b"/",
                day_and_region,
                SCOPE_SUFFIX.as_bytes(),
                b", SignedHeaders=",
                signed_headers,
                b", Signature=",
                &sigv4::to_hex(signature),
            ],
        )
    }
}

/// Formats a Unix time as `20300101T000000Z`.
fn format_date(now: u64) -> [u8; 16] {
    let time =
        Offset::UTC.to_datetime(Timestamp::from_second(now.cast_signed()).unwrap_or_default());
    let two_digits = |number: i16| [number / 10 % 10, number % 10].map(|digit| b'0' + digit as u8);
    let [[c1, c2], [y1, y2]] = [time.year() / 100, time.year()].map(two_digits);
    let [[m1, m2], [d1, d2], [h1, h2], [n1, n2], [s1, s2]] =
        [time.month(), time.day(), time.hour(), time.minute(), time.second()]
            .map(|number| two_digits(number.into()));
    [c1, c2, y1, y2, m1, m2, d1, d2, b'T', h1, h2, n1, n2, s1, s2, b'Z']
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bucket::{Address, CredentialsSource};
    use crate::sigv4::Secret;
    use crate::wire::testing::{FakeRequest, text};

    /// The time of AWS's examples, which is the midnight that starts 24 May 2013.
    const MIDNIGHT: u64 = 1_369_353_600;

    fn example_bucket() -> Bucket {
        Bucket {
            address: Address::parse("https://examplebucket.s3.amazonaws.com").unwrap(),
            region: "us-east-1".into(),
            credentials: CredentialsSource::Policy(example_credentials()),
            allows_method: Box::new(|_| true),
        }
    }

    fn example_credentials() -> Credentials {
        let secret = Secret::new(b"wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY").unwrap();
        Credentials::permanent("AKIAIOSFODNN7EXAMPLE", secret)
    }

    /// The examples are those of "Signature Calculations for the Authorization Header" in the S3 API
    /// reference. Each signs a header or a query that `sign` never does, so the test starts at the
    /// canonical request. `t/bucket-signature.t` compares `sign` with botocore.
    #[test]
    fn the_signatures_of_the_examples_that_aws_publishes_are_reproduced() {
        let (bucket, request) = (example_bucket(), FakeRequest::default());
        let upload = "44ce7dd67c959e0d3524ffac1771dfbba87d2b6b4b4e99e42034a8b803f8b072";
        let empty = text(EMPTY_PAYLOAD);
        for ([method, path, query, payload], [before, between, after], names, signature) in [
            (
                ["GET", "/test.txt", "", empty],
                ["", "range:bytes=0-9\n", ""],
                "host;range;x-amz-content-sha256;x-amz-date",
                "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41",
            ),
            (
                ["PUT", "/test$file.text", "", upload],
                [
                    "date:Fri, 24 May 2013 00:00:00 GMT\n",
                    "",
                    "x-amz-storage-class:REDUCED_REDUNDANCY\n",
                ],
                "date;host;x-amz-content-sha256;x-amz-date;x-amz-storage-class",
                "98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd",
            ),
            (
                ["GET", "/", "max-keys=2&prefix=J", empty],
                ["", "", ""],
                "host;x-amz-content-sha256;x-amz-date",
                "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7",
            ),
        ] {
            let before = format!("{before}host:");
            let after = format!(
                "\n{between}x-amz-content-sha256:{payload}\nx-amz-date:20130524T000000Z\n{after}\n"
            );
            let canonical = CanonicalRequest {
                method: method.as_bytes(),
                path: bucket.object_path(&request, path.as_bytes()),
                query: query.as_bytes(),
                headers: (before.as_bytes(), after.as_bytes()),
                signed_headers: names.as_bytes(),
            };
            let authorization = bucket.authorization(
                &request,
                &example_credentials(),
                &format_date(MIDNIGHT),
                &canonical.parts(bucket.host(), payload.as_bytes()),
                names.as_bytes(),
            );
            let expected = format!(
                "AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request, \
                 SignedHeaders={names}, Signature={signature}"
            );
            assert_eq!(text(authorization), expected);
        }
    }

    #[test]
    fn the_key_of_the_day_before_is_not_used_after_midnight() {
        let (bucket, request) = (example_bucket(), FakeRequest::default());
        let sign =
            |credentials, now| bucket.sign(&request, credentials, (b"GET", b"/a"), false, now);
        let (used, fresh) = (example_credentials(), example_credentials());
        assert_eq!(text(sign(&used, MIDNIGHT - 1).date), "20130523T235959Z");
        assert_eq!(sign(&used, MIDNIGHT).authorization, sign(&fresh, MIDNIGHT).authorization);
    }
}
