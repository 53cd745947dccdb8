//! Finds the signer's mistake by making it too: the protection is read again with one thing
//! changed, until the signature holds. Other options and algorithms are `detect`'s to propose.

use zeroize::Zeroizing;

use super::detect::{self, Key, Link, Search};
use super::repairs;
use super::url_request::{UrlRequest, advice_on_variables};
use crate::algorithms::{ABSENT_HEADER, VERSION_2};
use crate::crypto::signature::SecretBytes;
use crate::document::loader::Tweak;
use crate::document::section::Section;
use crate::document::source::Source;
use crate::load::layout::open_default;
use crate::load::protection::read_protection;
use crate::policy::route::Route;
use crate::policy::selector::Selector;
use crate::policy::verdict::Verdict;
use crate::policy::{Policy, Protection, Rule};
use crate::token::template::UNREADABLE;
use crate::wire::bytes::split_at;
use crate::wire::origin::Origin;
use crate::wire::request::Request;
use crate::wire::status::Status;
use crate::wire::time::MILLISECONDS;

/// How many of the policy's other secrets are tried.
const MOST_SECRETS: usize = 2000;
/// How many of the rule's own secrets get a search for another policy.
const MOST_SEARCHES: usize = 4;

pub struct Detective<'a> {
    pub source: &'a Source<'a>,
    pub policy: &'a Policy,
    /// Every secret of the policy, with its line.
    pub secrets: &'a [(u32, SecretBytes)],
    pub request: &'a dyn Request,
    pub now: u64,
}

/// A protection that the link may have been meant for.
#[derive(Clone, Copy)]
struct Suspect<'a> {
    rule: &'a Rule,
    protection: &'a Protection,
}

impl Detective<'_> {
    pub fn cause(&self, route: &Route, verdict: &Verdict) -> Option<String> {
        if verdict.status().passes() || route.fault.is_some() {
            return None;
        }
        if verdict.reason() == MILLISECONDS.reason {
            return Some("the signer wrote milliseconds; divide its time by 1000".into());
        }
        if verdict.reason() == VERSION_2.reason {
            let advice = "switch the SDK to Version 4: in boto3, give the client \
                config=Config(signature_version=\"s3v4\"); in version 2 of the JavaScript SDK, \
                signatureVersion: \"v4\"";
            return Some(advice.into());
        }
        if verdict.reason() == ABSENT_HEADER.reason {
            return Some("the client must send each of X-Amz-SignedHeaders; give --header".into());
        }
        if verdict.reason() == UNREADABLE.reason {
            return Some(advice_on_variables(self.policy, self.request));
        }
        if let Some(cause) = self.damage(verdict.status()) {
            return Some(cause);
        }
        // A path token of the wrong shape is taken for path, and so leads to another rule.
        let served = route.sent.served;
        let behind_token = memchr::memchr_iter(b'/', served).skip(1).take(2);
        let others =
            behind_token.map(|at| self.policy.rule_for(self.request, split_at(served, at).1));
        let rules = std::iter::once(route.rule)
            .chain(others.filter(|rule| rule.first.source != route.rule.first.source));
        let mut suspects = rules
            .flat_map(|rule| rule.chain().map(move |protection| Suspect { rule, protection }))
            .filter(|suspect| suspect.protection.spec.has_links());

        let found = match verdict.status() {
            Status::Expired => suspects.find_map(|suspect| self.time_zone(suspect)),
            Status::OutOfScope => suspects
                .find_map(|suspect| self.public_url(suspect, |status| status == Status::Valid)),
            status if status.is_signed() => None,
            _ => self.signers_mistake(&suspects.collect::<Vec<_>>()),
        };
        found.or_else(|| self.missing_input(verdict))
    }

    fn signers_mistake(&self, suspects: &[Suspect]) -> Option<String> {
        let asked = self.policy.variables.iter().filter(|variable| variable.is_servers);
        let names: Vec<_> = asked.map(|variable| &*variable.name).collect();
        let link = Link::read(self.request, &names).ok();
        let small = suspects.iter().find_map(|&suspect| {
            self.line_end(suspect)
                .or_else(|| self.quotes(suspect))
                .or_else(|| self.public_url(suspect, Status::is_signed))
                .or_else(|| self.other_method(suspect))
                .or_else(|| self.one_change(suspect, link.as_ref()?))
                .or_else(|| self.other_secret(suspect))
        });
        small.or_else(|| self.other_policy(suspects, link.as_ref()?))
    }

    /// A repair counts when the link then passes, or at least gains a right signature.
    fn damage(&self, before: Status) -> Option<String> {
        repairs::damage(str::from_utf8(self.request.target()).ok()?, |target| {
            let moved = self.moved(self.request.base_url(), target.as_bytes());
            let after = self.policy.judge(&moved, self.now).status();
            after == Status::Valid || after.is_signed() && !before.is_signed()
        })
    }

    /// A shell takes the quotes off a secret, and a file or Docker's `--env-file` does not.
    fn quotes(&self, suspect: Suspect) -> Option<String> {
        [("\"", "\""), ("'", "'"), ("`", "`"), ("“", "”"), ("‘", "’")].iter().find_map(|(open, close)| {
            let (open, close) = (open.as_bytes(), close.as_bytes());
            let unquoted = |secret: &[u8]| {
                let inside = secret.trim_ascii().strip_prefix(open).and_then(|rest| rest.strip_suffix(close));
                inside.unwrap_or(secret).to_vec()
            };
            if self.holds_with_secret(suspect, &unquoted) {
                return Some("the policy's secret has quotes around it, which count as part of it; remove them".into());
            }
            let cause = "the signer's secret has quotes around it; remove them where the signer reads it";
            self.holds_with_secret(suspect, &|secret| [open, secret, close].concat()).then(|| cause.into())
        })
    }

    fn holds_with_secret(&self, suspect: Suspect, edit: &dyn Fn(&[u8]) -> Vec<u8>) -> bool {
        let secret = |secret: &[u8]| Zeroizing::new(edit(secret).into());
        self.signature_holds(suspect, Tweak { secret: Some(&secret), option: None })
    }

    fn line_end(&self, suspect: Suspect) -> Option<String> {
        let holds = |edit: &dyn Fn(&[u8]) -> Vec<u8>| self.holds_with_secret(suspect, edit);
        if ["\n", "\r\n", "\r"].iter().any(|end| holds(&|secret| [secret, end.as_bytes()].concat()))
        {
            Some(
                "the signer's secret ends with a line end; trim it where the signer reads it"
                    .into(),
            )
        } else {
            let cause = "the policy's secret has white space or a line end that the signer's lacks";
            holds(&|secret| secret.trim_ascii().to_vec()).then(|| cause.into())
        }
    }

    fn other_secret(&self, suspect: Suspect) -> Option<String> {
        let mut seen = rustc_hash::FxHashSet::default();
        let distinct = self.secrets.iter().filter(|(_, secret)| seen.insert(&**secret));
        let (line, _) = distinct.take(MOST_SECRETS).find(|(_, other)| {
            self.signature_holds(suspect, Tweak { secret: Some(&|_| other.clone()), option: None })
        })?;
        Some(format!(
            "it was signed with another rule's key, or another key: the one on line {line}"
        ))
    }

    fn other_method(&self, suspect: Suspect) -> Option<String> {
        let holds = |request: &dyn Request| {
            self.status(suspect, Tweak::default(), request).is_some_and(Status::is_signed)
        };
        let with =
            |method| self.moved(self.request.base_url(), self.request.target()).with_method(method);
        let method =
            ["GET", "HEAD", "PUT", "POST", "DELETE"].into_iter().find(|&it| holds(&with(it)))?;
        (!holds(self.request))
            .then(|| format!("it was signed for {method}, and is no link for another method"))
    }

    /// Tries each change that `detect` would, on the protection as it is written, so that its
    /// salt, template and public keys stay.
    fn one_change(&self, suspect: Suspect, link: &Link) -> Option<String> {
        let mut changes = detect::changes(suspect.protection.spec, link).into_iter();
        let (name, value) = changes.find(|(name, value)| {
            self.signature_holds(suspect, Tweak { option: Some((name, value)), secret: None })
        })?;
        Some(format!("the signature is right with {name}: {value}; the policy says otherwise"))
    }

    /// Runs `detect`'s search with the suspects' secrets.
    fn other_policy(&self, suspects: &[Suspect], link: &Link) -> Option<String> {
        let secrets = suspects.iter().flat_map(|Suspect { protection, .. }| {
            let own = self.secrets.get(protection.secrets.clone()).unwrap_or_default();
            own.iter().map(|(_, secret)| (protection.spec, secret))
        });
        let mut seen = rustc_hash::FxHashSet::default();
        let distinct = secrets.filter(|(_, secret)| seen.insert(&***secret));
        distinct.take(MOST_SEARCHES).find_map(|(spec, secret)| {
            let search = Search { link, key: &Key::held(secret), now: self.now };
            let draft = search.run(detect::FEW_BLOCKS).ok()?;
            let lines = match draft.http_lines.is_empty() && draft.server_lines.is_empty() {
                true => "",
                false => ", and signed-urls detect prints the nginx lines for that",
            };
            let settings = draft.describe(spec);
            Some(format!(
                "the signature is right with {settings}; the policy says otherwise{lines}"
            ))
        })
    }

    /// Tries the other scheme, and the host without its port.
    fn public_url(&self, suspect: Suspect, fits: fn(Status) -> bool) -> Option<String> {
        let origin = Origin::parse(self.request.base_url())?;
        let other_scheme: &[u8] = if origin.is_https() { b"http" } else { b"https" };
        let guesses = [
            (other_scheme, origin.authority),
            (origin.scheme, origin.host()),
            (other_scheme, origin.host()),
        ];
        guesses.into_iter().map(|(scheme, host)| [scheme, b"://", host].concat()).find_map(|base| {
            let moved = self.moved(&base, self.request.target());
            self.status(suspect, Tweak::default(), &moved).filter(|&status| fits(status))?;
            let (signed, asked) = (String::from_utf8_lossy(&base), String::from_utf8_lossy(origin.text));
            Some(format!("it was signed for {signed}, not {asked}; behind a balancer, set signed_urls_base_url"))
        })
    }

    /// A time written as a date depends on the signer's zone; Unix time does not.
    fn time_zone(&self, suspect: Suspect) -> Option<String> {
        let option = suspect.protection.algorithm.zone_option()?;
        let hours = (-12..=14).rev().find(|hours: &i32| {
            let tweak = Tweak { option: Some((option.name, &hours.to_string())), secret: None };
            self.status(suspect, tweak, self.request) == Some(Status::Valid)
        })?;
        Some(format!(
            "if the link is new, the signer's time zone differs: it is valid with {}: {hours}",
            option.name
        ))
    }

    fn missing_input(&self, verdict: &Verdict) -> Option<String> {
        let about = |word| verdict.reason().contains(word);
        let advice = if about("address") && self.request.client_ip().is_none() {
            "the token depends on the client's address; give --client-ip"
        } else if about("country") && self.request.country().is_empty() {
            "the token depends on the client's country; give --country"
        } else if about("public URL") && self.request.base_url().is_empty() {
            "the token depends on the host; give the whole URL"
        } else if self.request.target().windows(5).any(|five| five == b"&amp;") {
            "the URL still has HTML's &amp; in place of &"
        } else {
            return None;
        };
        Some(advice.into())
    }

    fn moved(&self, base_url: &[u8], target: &[u8]) -> UrlRequest {
        UrlRequest::moved(self.request, &self.policy.variables, base_url, target)
    }

    fn signature_holds(&self, suspect: Suspect, tweak: Tweak) -> bool {
        self.status(suspect, tweak, self.request).is_some_and(Status::is_signed)
    }

    /// The status of `request` under the suspect alone, read with `tweak`.
    fn status(&self, suspect: Suspect, tweak: Tweak, request: &dyn Request) -> Option<Status> {
        let Suspect { rule, protection } = suspect;
        let loader = self.source.loader().tweaked(tweak);
        let section = Section::open(&loader, protection.source)?;
        let first = read_protection(&section, protection.spec, &|| rule.selector.id())?;
        let selector = Selector { path: rule.selector.path.clone(), ..Selector::default() };
        let mut alone = Policy::new(open_default());
        alone.push(Rule { selector, first, ..open_default() });
        Some(alone.judge(request, self.now).status())
    }
}
