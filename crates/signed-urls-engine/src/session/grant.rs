//! The grant in a session's cookie or path segment: base64url(JSON), a dot, base64url(HMAC-SHA256).

use std::num::{NonZeroU8, NonZeroU64};

use serde::{Deserialize, Serialize};

use crate::crypto::signature::{Hash, Mac, Part::Text, Signature, Signer};
use crate::wire::base64;
use crate::wire::bytes::{find, rsplit_once};
use crate::wire::encoding::percent_decode;
use crate::wire::reason::{CheckResult, Reason};
use crate::wire::request::Request;
use crate::wire::time;

/// The JSON payload of a grant. The first five fields, in this order, are the format of EdgeCDN-X's
/// cookie. An unknown field makes the grant invalid, because it could be a limit from a later
/// release.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Grant<'g> {
    /// The name of the signing key, which is empty if the key has no name.
    pub key_name: &'g str,
    pub expires: u64,
    /// The public host, with its port.
    pub service: &'g str,
    /// The URL prefix that the grant covers, in base64url.
    pub url: &'g str,
    /// The client address or CIDR network that the grant is restricted to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ip: Option<&'g str>,
    /// The Unix time at which the session started, if it has a maximum lifetime.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issued: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<&'g str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub countries: Option<&'g str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocked_countries: Option<&'g str>,
    /// The rate limit in kilobytes a second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<u32>,
    /// The id of the link that started the session. This field and the next two are written only if
    /// the protection has `viewer` or `maxClients`, or the policy has `revocations`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link: Option<&'g str>,
    /// The expiry of the link that started the session, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link_expires: Option<u64>,
    /// The link's viewer, percent-encoded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub viewer: Option<&'g str>,
    /// The tenant, if the policy has tenants.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<&'g str>,
    /// The only methods that the grant allows, separated by commas.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub methods: Option<&'g str>,
    /// The rate limit in bytes a second, if `rate` cannot hold it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit_rate: Option<NonZeroU64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_streams: Option<NonZeroU8>,
    /// The link's exposed claims.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claims: Option<&'g str>,
    /// True if the link has chosen `expires`. The grant is then never renewed, and its maximum
    /// lifetime counts from `link_expires`, which it always has.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fixed_end: bool,
}

impl<'g> Grant<'g> {
    /// A grant with no optional field, for use in `Grant { key_name, ..Grant::EMPTY }`.
    pub const EMPTY: Self = Self {
        key_name: "",
        expires: 0,
        service: "",
        url: "",
        ip: None,
        issued: None,
        rule: None,
        countries: None,
        blocked_countries: None,
        rate: None,
        link: None,
        link_expires: None,
        viewer: None,
        tenant: None,
        methods: None,
        limit_rate: None,
        max_streams: None,
        claims: None,
        fixed_end: false,
    };

    /// Returns the grant in its signed form, as a cookie or path segment carries it.
    pub fn sign(&self, key: &Mac) -> String {
        let json = serde_json::to_vec(self).unwrap_or_default();
        format!("{}.{}", base64::encode_url(&json), key.sign(&[Text(&json)]).base64_url())
    }

    /// Parses a signed grant into its fields, its JSON and its signature. Until the caller has
    /// verified the signature, it may use the fields only to choose the key.
    pub fn parse_signed(
        request: &'g dyn Request,
        signed: &'g [u8],
    ) -> CheckResult<(Self, &'g [u8], Signature)> {
        let (body, mac) = rsplit_once(signed, b'.').ok_or(Reason::InvalidGrant)?;
        let signature = Signature::from_base64(percent_decode(request, mac), Hash::Sha256)?;
        let json = base64::decode(request, body).ok_or(Reason::InvalidGrant)?;
        let text = std::str::from_utf8(json).map_err(|_| Reason::InvalidGrant)?;
        let grant = Self::parse_fast(text).or_else(|| serde_json::from_str(text).ok());
        Ok((grant.ok_or(Reason::InvalidGrant)?, json, signature))
    }

    /// Parses the exact layout that nearly every grant has, and returns `None` for any other, which
    /// serde_json then parses. With serde_json alone a request takes 3% longer
    /// (`scripts/bench cpu-time cookie`). JSON escapes are not decoded, so a value with one matches
    /// no key, host or rule.
    fn parse_fast(json: &'g str) -> Option<Self> {
        let mut rest = FieldReader(json);
        let grant = Self {
            key_name: rest.text(r#"{"keyName":""#)?,
            expires: rest.time(r#","expires":"#)?,
            service: rest.text(r#","service":""#)?,
            url: rest.text(r#","url":""#)?,
            ip: rest.text(r#","ip":""#),
            issued: rest.time(r#","issued":"#),
            rule: rest.text(r#","rule":""#),
            link: rest.text(r#","link":""#),
            link_expires: rest.time(r#","linkExpires":"#),
            viewer: rest.text(r#","viewer":""#),
            tenant: rest.text(r#","tenant":""#),
            ..Self::EMPTY
        };
        (rest.0 == "}").then_some(grant)
    }
}

/// The unread rest of a grant's JSON. Each method consumes a field only if that field comes next.
struct FieldReader<'g>(&'g str);

impl<'g> FieldReader<'g> {
    fn text(&mut self, start: &str) -> Option<&'g str> {
        let rest = self.0.strip_prefix(start)?;
        let (value, rest) = rest.split_at_checked(find(rest.as_bytes(), b'"')?)?;
        self.0 = rest.get(1..)?;
        Some(value)
    }

    fn time(&mut self, start: &str) -> Option<u64> {
        let (value, rest) = self.0.strip_prefix(start)?.split_at_checked(10)?;
        let time = time::parse_ten_digits(value.as_bytes()).ok()?;
        self.0 = rest;
        Some(time)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::wire::testing::{FakeRequest, text};

    const WITH_FEWEST_FIELDS: &str =
        r#"{"keyName":"","expires":1800003600,"service":"a","url":"Lw=="}"#;
    const WITH_ALL_FIELDS: &str = concat!(
        r#"{"keyName":"k","expires":1800003600,"service":"a:1","url":"Lw==","#,
        r#""ip":"::1","issued":1800000000,"rule":"e1","tenant":"t"}"#
    );

    /// Parses `json` with the fast parser and with serde_json, and serializes each result again.
    fn parse_both_ways(json: &str) -> [Option<String>; 2] {
        [Grant::parse_fast(json), serde_json::from_str(json).ok()]
            .map(|grant| serde_json::to_string(&grant?).ok())
    }

    fn parse_signed(json: &str) -> Option<String> {
        let signed = format!("{}.{}", base64::encode_url(json), "A".repeat(43));
        let request = FakeRequest::default();
        let (grant, signed, _) = Grant::parse_signed(&request, signed.as_bytes()).ok()?;
        assert_eq!(text(signed), json);
        serde_json::to_string(&grant).ok()
    }

    #[test]
    fn the_fast_parser_reads_the_grants_that_sessions_issue() {
        for json in [WITH_FEWEST_FIELDS, WITH_ALL_FIELDS] {
            assert_eq!(parse_both_ways(json), [Some(json.into()), Some(json.into())]);
        }
    }

    #[test]
    fn a_limit_that_the_fast_parser_does_not_know_is_still_parsed() {
        for limit in [r#","countries":"GB"}"#, r#","blockedCountries":"US"}"#, r#","rate":5}"#] {
            let json = WITH_FEWEST_FIELDS.replace('}', limit);
            assert_eq!(parse_signed(&json), Some(json));
        }
    }

    #[test]
    fn a_grant_with_an_unknown_or_repeated_field_is_invalid() {
        for end in [r#","newLimit":1}"#, r#","expires":1900000000}"#, "}}"] {
            assert_eq!(parse_signed(&WITH_FEWEST_FIELDS.replace('}', end)), None, "{end}");
        }
    }

    /// Returns true if `json` has an escape, a control character or a leading zero, which the fast
    /// parser may accept where serde_json does not.
    fn needs_lenient_parser(json: &str) -> bool {
        json.contains(['\\', '\n']) || json.contains("\":0")
    }

    /// Generates a typical grant with a few short runs of its characters replaced.
    fn mutated_grant() -> impl Strategy<Value = String> {
        let piece =
            r#"[a09é"\\,:{} \n.e-]{0,2}|,"(ip|rule|url|x)":"b"|,"(issued|rate)":1700000000"#;
        let edits = prop::collection::vec((any::<prop::sample::Index>(), 0..3_usize, piece), 1..3);
        (prop::sample::select(&[WITH_FEWEST_FIELDS, WITH_ALL_FIELDS][..]), edits).prop_map(
            |(json, edits)| {
                let mut json: Vec<char> = json.chars().collect();
                for (at, len, piece) in edits {
                    let at = at.index(json.len() + 1);
                    json.splice(at..json.len().min(at + len), piece.chars());
                }
                json.into_iter().collect()
            },
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 20_000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default()
        })]

        #[test]
        fn the_fast_parser_declines_or_agrees_with_serde_json(json in mutated_grant()) {
            match parse_both_ways(&json) {
                [None, _] => {}
                [Some(_), None] => prop_assert!(needs_lenient_parser(&json)),
                [fast, serde] => prop_assert_eq!(fast, serde),
            }
        }
    }
}
