//! Finds out whether a link was cut short inside its token.
//!
//! If only the end of the signature or the last digits of the time are lost, the missing text can
//! be reconstructed, which confirms the cause. If more is lost, it can only be shown that the token
//! is refused because it is incomplete.

use super::evidence::{Evidence, signed_texts};
use super::mistakes::Diagnosis;
use super::url_request::UrlRequest;
use crate::crypto::signature::{Hash, KeyedHash, Mac, Part, Signer};
use crate::document::section::Section;
use crate::policy::Protection;
use crate::policy::route::Route;
use crate::token::secrets::{KEY_NAME, KEYS, decode_hex_key};
use crate::token::signing::Signing;
use crate::wire::base64;
use crate::wire::encoding::percent_decode;
use crate::wire::query::{Name, has, is_named, name_and_value, pairs};
use crate::wire::reason::Reason;
use crate::wire::status::Status;
use crate::wire::time;

/// The length of the longest digest, which is SHA-512 in hex.
const MAX_DIGEST_LEN: usize = 128;
/// The length of the shortest digest, which is MD5 in base64.
const MIN_DIGEST_LEN: usize = 22;
/// The number of characters of a signature that must match, so that the match is not by chance.
const MIN_MATCH: usize = 8;
/// The maximum number of lost digits of a time for which every value is tried.
const MAX_LOST_DIGITS: usize = 4;
const TIME_DIGITS: usize = 10;

/// A link whose query ends inside a token of `protection`.
struct TruncatedLink<'a> {
    diagnosis: &'a Diagnosis<'a>,
    route: &'a Route<'a>,
    protection: &'a Protection,
    /// The parameters of the token.
    names: Vec<Name>,
    /// The request's target, without any final percent escape that was cut in half.
    target: &'a [u8],
}

impl Diagnosis<'_> {
    /// Returns the cause, if appending some text makes the link's signature valid.
    pub(super) fn truncated_signature(&self, route: &Route) -> Option<String> {
        let before = Evidence::of_rule(route, self.request, self.now);
        let ending = self.truncated_links(route).find_map(|link| link.lost_ending(before))?;
        Some(match ending.len() {
            0 => "the URL ends with half of a percent escape, as when a link is cut short".into(),
            1 => "the link was cut short: with one more character, its signature is right".into(),
            len => format!(
                "the link was cut short: with {len} more characters, its signature is right"
            ),
        })
    }

    /// Returns the cause, if the link is refused because its token is incomplete.
    pub(super) fn incomplete_token(&self, route: &Route) -> Option<String> {
        let cause = "the URL ends before its token is complete, as when a link is cut short; \
            the signature cannot be checked without the rest";
        self.truncated_links(route).any(|link| link.is_incomplete()).then(|| cause.into())
    }

    /// Returns a [`TruncatedLink`] for each of the rule's protections whose token the query ends
    /// in.
    fn truncated_links<'a>(
        &'a self,
        route: &'a Route<'a>,
    ) -> impl Iterator<Item = TruncatedLink<'a>> {
        // A `%` that starts no escape has already been encoded as `%25`, as a browser would send
        // it.
        let target = match self.request.target() {
            [start @ .., b'%', b'2', b'5'] | [start @ .., b'%', b'2', b'5', _] => start,
            whole => whole,
        };
        let query = route.url.query;
        route.rule.chain().filter_map(move |protection| {
            let link_params = protection.algorithm.params_for(self.request, query);
            let names = [link_params, protection.grant_params()].concat();
            let last = pairs(query).last()?;
            let starts_a_name = names.iter().any(|name| name.as_bytes().starts_with(last));
            let is_in_token = is_named(last, &names)
                || starts_a_name && pairs(query).any(|pair| is_named(pair, &names));
            is_in_token.then_some(TruncatedLink {
                diagnosis: self,
                route,
                protection,
                names,
                target,
            })
        })
    }
}

impl TruncatedLink<'_> {
    /// Returns the text that makes the signature valid when it is appended.
    fn lost_ending(&self, before: Evidence) -> Option<String> {
        let Diagnosis { policy, now, .. } = *self.diagnosis;
        let counts = match self.lost_digits() {
            Some(count) => count..=count.min(MAX_LOST_DIGITS),
            // A ttl has no fixed length.
            None => 1..=2,
        };
        let digits = counts.flat_map(|count| {
            (0..10_usize.pow(count as u32)).map(move |number| format!("{number:0count$}"))
        });
        let padding = ["", "="].map(String::from);
        let likeliest = padding.into_iter().chain(self.digest_endings());
        likeliest.chain(self.key_name_endings()).chain(digits).find(|ending| {
            let request = self.request_with_ending(ending);
            Evidence::of(&policy.route(&request), self.protection, &request, now)
                .improves_on(before)
        })
    }

    /// Computes the possible digests of the signed text. Returns the rest of each digest whose
    /// start the link ends with.
    fn digest_endings(&self) -> Vec<String> {
        let request = self.diagnosis.request;
        // A protection reveals the text that it would verify only once the signature has the
        // expected length.
        let mut padded = (0..=MAX_DIGEST_LEN).map(|len| self.signed_texts(&"A".repeat(len)));
        let texts = padded.find(|texts| !texts.is_empty());
        let sent = String::from_utf8_lossy(percent_decode(request, self.target));
        let (in_base64, in_hex) = (sent.replace('+', "-").replace('/', "_"), sent.to_lowercase());
        let rest = |sent: &str, digest: String| {
            let mut splits = (MIN_MATCH..digest.len()).filter_map(|at| digest.split_at_checked(at));
            splits.find(|(start, _)| sent.ends_with(start)).map(|(_, rest)| rest.to_string())
        };

        let keys = self.diagnosis.secrets_of(self.protection).flat_map(|secret| {
            let as_text = Ok(secret.to_vec().into());
            [as_text, decode_hex_key(secret), base64::decode_key(secret)].into_iter().flatten()
        });
        let mut endings = Vec::new();
        for key in keys {
            for text in texts.iter().flatten() {
                let parts = text
                    .split("<secret>")
                    .flat_map(|piece| [Part::Secret, Part::Text(piece.as_bytes())]);
                let message: Vec<_> = parts.skip(1).collect();
                for hash in [Hash::Md5, Hash::Sha1, Hash::Sha256, Hash::Sha384, Hash::Sha512] {
                    let mac = Mac::new(hash, &key).map(|mac| mac.sign_with_secret(&message, &key));
                    for digest in mac.into_iter().chain([KeyedHash::new(hash, &key).sign(&message)])
                    {
                        endings.extend(rest(&in_hex, digest.hex()));
                        endings.extend(rest(&in_base64, digest.base64_url_unpadded()));
                    }
                }
            }
        }
        endings
    }

    /// Returns the rest of each key name that starts with the last parameter's value, because some
    /// formats end with the key's name.
    fn key_name_endings(&self) -> Vec<String> {
        let sent = String::from_utf8_lossy(self.last_value());
        let names = self.key_names();
        names.iter().filter_map(|name| name.strip_prefix(&*sent)).map(String::from).collect()
    }

    fn key_names(&self) -> Vec<String> {
        let loader = self.diagnosis.source.loader();
        let section = Section::open(&loader, self.protection.source);
        let keys = section.as_ref().and_then(|section| section.items(&KEYS)).unwrap_or_default();
        let name = |&key| Some(Section::open(&loader, key)?.text(&KEY_NAME)?.to_string());
        let files = self.diagnosis.tenant_files.keys_of(self.protection);
        keys.iter().filter_map(name).chain(files.filter_map(|file| file.key_name.clone())).collect()
    }

    /// Returns the number of missing digits, if the link ends with a time that has too few.
    fn lost_digits(&self) -> Option<usize> {
        let len = self.target.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
        // The final digits are a time if adding many more makes the protection complain about the
        // time.
        let is_time = self.reason(&"0".repeat(14)) == Some(Reason::TimeNotSeconds);
        ((1..TIME_DIGITS).contains(&len) && is_time).then(|| TIME_DIGITS - len)
    }

    fn is_incomplete(&self) -> bool {
        let Diagnosis { request, now, .. } = *self.diagnosis;
        let format = self.protection.spec.hints.token_format.as_ref();
        if format.is_some_and(|format| (format.is_truncated)(request, self.last_value())) {
            return true;
        }
        let is_other_signature = |pair: &[u8]| {
            !is_named(pair, &self.names) && name_and_value(pair).1.len() >= MIN_DIGEST_LEN
        };
        let view = self.route.view(request, self.protection, now, None);
        match self.protection.decide(&view).status() {
            // If few digits are missing, every value was tried already, and none made the signature
            // valid.
            Status::BadSignature => self.lost_digits().is_some_and(|count| count > MAX_LOST_DIGITS),
            // The signature may be there under another name.
            Status::Missing if pairs(self.route.url.query).any(is_other_signature) => false,
            // More characters make any base64 well formed, so only the structure counts here.
            Status::Malformed if format.is_some() => false,
            // The token is incomplete if its signature gets checked with some ending added, and not
            // without.
            Status::Missing | Status::Malformed => {
                let is_checked = |ending: &str| !self.signed_texts(ending).is_empty();
                !is_checked("") && self.synthetic_endings().iter().any(|ending| is_checked(ending))
            }
            _ => false,
        }
    }

    /// Returns the value of the query's last parameter, as it was sent.
    fn last_value(&self) -> &[u8] {
        pairs(self.route.url.query).last().map(|pair| name_and_value(pair).1).unwrap_or_default()
    }

    /// Returns well-formed but meaningless endings: filler characters, a parameter that the link
    /// lacks, and each suffix of a newly signed link.
    fn synthetic_endings(&self) -> Vec<String> {
        let query = self.route.url.query;
        let mut endings: Vec<_> = (1..=MAX_DIGEST_LEN).map(|len| "A".repeat(len)).collect();
        let absent = self.names.iter().filter(|name| !has(query, name));
        let values = [Some(time::MAX_TIME.to_string()), self.key_names().into_iter().next()];
        let absent = absent.flat_map(|name| {
            values.iter().flatten().map(move |value| format!("AAA&{name}={value}"))
        });
        // A token that is as long as a new one is not truncated.
        let token = pairs(query).filter(|pair| is_named(pair, &self.names));
        let len = token.map(|pair| pair.len() + 1).sum::<usize>();
        let new_query = self.new_query().filter(|new_query| len <= new_query.len());
        for text in absent.chain(new_query).chain([time::MAX_TIME.to_string()]) {
            endings.extend((0..text.len()).filter_map(|at| text.get(at..)).map(String::from));
        }
        endings
    }

    /// Returns the query of a new link for the same path, if the policy can sign one.
    fn new_query(&self) -> Option<String> {
        let Diagnosis { policy, request, now, .. } = *self.diagnosis;
        let url = [request.base_url(), self.route.url.path].concat();
        let signing = || {
            Signing::until(now.saturating_add(3600))
                .with_method(&String::from_utf8_lossy(request.method()))
        };
        let bound = || policy.sign(&url, &signing().with_client_ip(request.client_ip()?), now).ok();
        let link = policy.sign(&url, &signing(), now).ok().or_else(bound)?;
        Some(link.url().split_once('?')?.1.into())
    }

    fn request_with_ending(&self, ending: &str) -> UrlRequest {
        let target = [self.target, ending.as_bytes()].concat();
        self.diagnosis.request_with_url(self.diagnosis.request.base_url(), &target)
    }

    /// Returns the texts that the protection checks the signature against, when `ending` is
    /// appended to the link.
    fn signed_texts(&self, ending: &str) -> Vec<String> {
        let Diagnosis { policy, now, .. } = *self.diagnosis;
        let request = self.request_with_ending(ending);
        signed_texts(&policy.route(&request), self.protection, &request, now)
    }

    /// Returns the reason for which the protection refuses the link when `ending` is appended.
    fn reason(&self, ending: &str) -> Option<Reason> {
        let Diagnosis { policy, now, .. } = *self.diagnosis;
        let request = self.request_with_ending(ending);
        let view = policy.route(&request).view(&request, self.protection, now, None);
        self.protection.decide(&view).refusal()
    }
}
