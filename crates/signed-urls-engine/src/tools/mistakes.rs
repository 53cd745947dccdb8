//! Finds the likely cause of a refusal by reproducing the signer's mistake. The protection is
//! loaded again with one thing changed at a time, until the signature is valid. The `detect` module
//! proposes the other options and algorithms to try.
//!
//! A change explains a refusal only if the link fails without it. See [`Evidence`].

use zeroize::Zeroizing;

use super::detect::{self, Key, Link, Search};
use super::evidence::{Evidence, signed_texts};
use super::repairs::{self, Candidate};
use super::tenant_files::{EditedSecrets, TenantFiles};
use super::url_request::{UrlRequest, missing_variables_advice};
use crate::crypto::signature::SecretBytes;
use crate::document::loader::Overrides;
use crate::document::section::Section;
use crate::document::source::ParsedPolicyFile;
use crate::load::layout::allow_all_rule;
use crate::load::protection::read_protection;
use crate::load::tenants::read_tenants;
use crate::policy::judge::Environment;
use crate::policy::route::Route;
use crate::policy::selector::Selector;
use crate::policy::verdict::Verdict;
use crate::policy::{Policy, Protection, Rule, RuleSet};
use crate::token::algorithm::hints::RefusedRequest;
use crate::token::template::VariableInputs;
use crate::wire::bytes::split_at;
use crate::wire::origin::Origin;
use crate::wire::reason::Reason;
use crate::wire::request::Request;
use crate::wire::status::Status;

/// The maximum number of the policy's other secrets that are tried.
const MAX_SECRETS: usize = 2000;
/// The maximum number of the rule's own secrets for which another policy is searched.
const MAX_SEARCHES: usize = 4;

/// A request and the policy that judged it, for finding the likely cause of a refusal.
#[derive(Clone, Copy)]
pub struct Diagnosis<'a> {
    pub source: &'a ParsedPolicyFile<'a>,
    pub policy: &'a Policy,
    /// Every secret of the policy, with its line.
    pub secrets: &'a [(u32, SecretBytes)],
    /// The key files of the request's tenant. The source reads those of no other tenant.
    pub tenant_files: &'a TenantFiles,
    pub request: &'a dyn Request,
    pub now: u64,
}

/// A protection that the link may have been meant for.
#[derive(Clone, Copy)]
struct Suspect<'a> {
    rule: &'a Rule,
    protection: &'a Protection,
    /// The protection's result for the request with nothing changed.
    unchanged: Evidence,
}

impl Diagnosis<'_> {
    /// Returns the likely cause for which the request is not valid, if one can be found.
    pub fn cause(&self, route: &Route, verdict: &Verdict) -> Option<String> {
        // A request with the status `open` is still examined, because a wrapper's URL seldom falls
        // under a rule.
        if verdict.status() == Status::Valid {
            return None;
        }
        (self.damaged_url(route))
            .or_else(|| self.cause_from_reason(route, verdict))
            .or_else(|| self.cause_from_trials(route, verdict))
            .or_else(|| self.inside_wrapper(route))
            .or_else(|| self.missing_input(verdict))
    }

    /// Returns the cause, if it follows from the refusal's reason. Most such causes come from the
    /// algorithm's hints.
    fn cause_from_reason(&self, route: &Route, verdict: &Verdict) -> Option<String> {
        let (reason, protection) = (verdict.refusal()?, verdict.protection?);
        if reason == Reason::UnreadableVariable {
            return Some(missing_variables_advice(self.policy, self.request));
        }
        if reason == Reason::TenantHasNoKeyForRule {
            return Some(self.tenant_files.why_no_key(protection.key_format));
        }
        let view = route.view(self.request, protection, self.now, None);
        let algorithm_refusal = protection.algorithm.verify(&view).err();
        let refused = RefusedRequest {
            reason,
            is_from_algorithm: algorithm_refusal.is_some_and(|refusal| refusal.reason == reason),
            signed_texts: &signed_texts(route, protection, self.request, self.now),
            inputs: VariableInputs { query: view.params.rest, ..VariableInputs::of(&view) },
            now: self.now,
        };
        let loader = self.source.loader();
        (protection.spec.hints.explain_refusal)(
            &refused,
            &Section::open(&loader, protection.source)?,
        )
    }

    /// Looks for the cause by changing one thing at a time, and checking the request again.
    fn cause_from_trials(&self, route: &Route, verdict: &Verdict) -> Option<String> {
        let status = verdict.status();
        if status.passes() || route.url_error.is_some() {
            return None;
        }
        let evidence = Evidence::of_rule(route, self.request, self.now);
        if !evidence.has_link
            && let Some(cause) = self.grant_of_other_rule(route)
        {
            return Some(cause);
        }
        let suspects = self.suspects(route);
        match status {
            Status::Expired => suspects.iter().find_map(|&suspect| self.time_zone(suspect)),
            Status::OutOfScope => suspects.iter().find_map(|&suspect| self.public_url(suspect)),
            _ if status.has_verified_signature()
                && verdict.protection.is_some_and(|protection| protection.spec.has_links()) =>
            {
                None
            }
            // The signature is valid, so there is no mistake in signing to look for.
            _ if evidence.is_link_signed && verdict.link().is_some() => None,
            _ if evidence.is_link_signed => self.link_of_fallback(route),
            _ => (self.truncated_signature(route))
                .or_else(|| self.signers_mistake(&suspects))
                .or_else(|| self.link_of_other_rule(route))
                .or_else(|| self.incomplete_token(route)),
        }
    }

    fn suspects<'a>(&'a self, route: &Route<'a>) -> Vec<Suspect<'a>> {
        // A path token of the wrong shape is treated as part of the path, so the request may have
        // matched the wrong rule.
        let served = route.sent.served;
        let token_ends = memchr::memchr_iter(b'/', served).skip(1).take(2);
        let others =
            token_ends.map(|at| self.policy.rule_for(self.request, split_at(served, at).1));
        let rules = std::iter::once(route.rule)
            .chain(others.filter(|rule| !std::ptr::eq(*rule, route.rule)));
        let mut suspects = Vec::new();
        for rule in rules {
            for protection in rule.chain().filter(|protection| protection.spec.has_links()) {
                let suspect = Suspect { rule, protection, unchanged: Evidence::default() };
                let unchanged = self.trial(suspect, Overrides::default(), self.request);
                suspects.push(Suspect { unchanged, ..suspect });
            }
        }
        suspects
    }

    fn signers_mistake(&self, suspects: &[Suspect]) -> Option<String> {
        let requested = self.policy.variables.iter().filter(|variable| variable.is_from_server);
        let names: Vec<_> = requested.map(|variable| &*variable.name).collect();
        let link = Link::read(self.request, &names).ok();
        let simple_mistake = suspects.iter().find_map(|&suspect| {
            self.line_ending(suspect)
                .or_else(|| self.quoted_secret(suspect))
                .or_else(|| self.public_url(suspect))
                .or_else(|| self.other_method(suspect))
                .or_else(|| self.changed_option(suspect, link.as_ref()?))
                .or_else(|| self.other_secret(suspect))
        });
        simple_mistake.or_else(|| self.other_policy(suspects, link.as_ref()?))
    }

    /// Returns the damage to the URL, if undoing it makes the link pass or makes its signature
    /// valid.
    fn damaged_url(&self, route: &Route) -> Option<String> {
        let before = Evidence::of_rule(route, self.request, self.now);
        repairs::candidates(self.request).iter().find_map(|candidate| {
            let request = self.repaired(candidate);
            let route = self.policy.route(&request);
            Evidence::of_rule(&route, &request, self.now).improves_on(before).then(|| {
                let verdict = route.judge(&request, &Environment::at(self.now));
                match (candidate.cause(), verdict.status(), verdict.reason()) {
                    (cause, status, _) if status.passes() => cause,
                    (cause, status, reason) => {
                        format!("{cause}; without that, it is {status} ({reason})")
                    }
                }
            })
        })
    }

    /// Returns the cause for a link that is inside a wrapper and also has an error of its own.
    fn inside_wrapper(&self, outer: &Route) -> Option<String> {
        let candidate = repairs::innermost(self.request)?;
        let request = self.repaired(&candidate);
        let route = self.policy.route(&request);
        // A URL with a token of its own is not a wrapper, even if one of its parameters contains a
        // link.
        let has_link = |route, request| Evidence::of_rule(route, request, self.now).has_link;
        if has_link(outer, self.request) || !has_link(&route, &request) {
            return None;
        }
        let inner = Diagnosis { request: &request, ..*self };
        let cause =
            inner.cause_from_trials(&route, &route.judge(&request, &Environment::at(self.now)))?;
        Some(format!("{}, and {cause}", candidate.cause()))
    }

    fn repaired(&self, candidate: &Candidate) -> UrlRequest {
        self.request_with_url(candidate.request.base_url(), candidate.request.target())
    }

    /// Tries the secret with quotes removed or added. A shell removes the quotes around a secret,
    /// but a file or Docker's `--env-file` keeps them.
    fn quoted_secret(&self, suspect: Suspect) -> Option<String> {
        [("\"", "\""), ("'", "'"), ("`", "`"), ("“", "”"), ("‘", "’")].iter().find_map(|(open, close)| {
            let (open, close) = (open.as_bytes(), close.as_bytes());
            let unquoted = |secret: &[u8]| {
                let inside = secret.trim_ascii().strip_prefix(open).and_then(|rest| rest.strip_suffix(close));
                inside.unwrap_or(secret).to_vec()
            };
            if self.verifies_with_secret(suspect, &unquoted) {
                return Some("the policy's secret has quotes around it, which count as part of it; remove them".into());
            }
            let cause = "the signer's secret has quotes around it; remove them where the signer reads it";
            self.verifies_with_secret(suspect, &|secret| [open, secret, close].concat()).then(|| cause.into())
        })
    }

    fn verifies_with_secret(&self, suspect: Suspect, edit: &dyn Fn(&[u8]) -> Vec<u8>) -> bool {
        let secret = |secret: &[u8]| Zeroizing::new(edit(secret).into());
        self.verifies_with(suspect, Overrides { secret: Some(&secret), option: None })
    }

    /// Tries the secret with a line ending added, and with its white space trimmed.
    fn line_ending(&self, suspect: Suspect) -> Option<String> {
        let verifies = |edit: &dyn Fn(&[u8]) -> Vec<u8>| self.verifies_with_secret(suspect, edit);
        if ["\n", "\r\n", "\r"]
            .iter()
            .any(|end| verifies(&|secret| [secret, end.as_bytes()].concat()))
        {
            Some(
                "the signer's secret ends with a line end; trim it where the signer reads it"
                    .into(),
            )
        } else {
            let cause = "the policy's secret has white space or a line end that the signer's lacks";
            verifies(&|secret| secret.trim_ascii().to_vec()).then(|| cause.into())
        }
    }

    fn other_secret(&self, suspect: Suspect) -> Option<String> {
        let mut seen = rustc_hash::FxHashSet::default();
        let in_files = (self.tenant_files.keys.iter())
            .filter_map(|file| Some((format!("in {}", file.path), file.secret.as_ref()?)));
        let in_policy =
            self.secrets.iter().map(|(line, secret)| (format!("on line {line}"), secret));
        let distinct = in_files.chain(in_policy).filter(|&(_, secret)| seen.insert(&**secret));
        let (place, _) = distinct.take(MAX_SECRETS).find(|&(_, other)| {
            self.verifies_with(
                suspect,
                Overrides { secret: Some(&|_| other.clone()), option: None },
            )
        })?;
        Some(format!("it was signed with another rule's key, or another key: the one {place}"))
    }

    fn other_method(&self, suspect: Suspect) -> Option<String> {
        let method = ["GET", "HEAD", "PUT", "POST", "DELETE"].into_iter().find(|method| {
            let request = self.request_with_url(self.request.base_url(), self.request.target());
            self.explains(suspect, Overrides::default(), &request.with_method(method))
        })?;
        Some(format!("it was signed for {method}, and is no link for another method"))
    }

    /// Tries each option value that `detect` would. The rest of the protection stays as it is
    /// written, including its salt, template and public keys.
    fn changed_option(&self, suspect: Suspect, link: &Link) -> Option<String> {
        let mut changes = detect::option_changes(suspect.protection.spec, link).into_iter();
        let (name, value) = changes.find(|(name, value)| {
            self.verifies_with(suspect, Overrides { option: Some((name, value)), secret: None })
        })?;
        Some(format!("the signature is right with {name}: {value}; the policy says otherwise"))
    }

    /// Runs `detect`'s search with the suspects' secrets.
    fn other_policy(&self, suspects: &[Suspect], link: &Link) -> Option<String> {
        let secrets = suspects.iter().flat_map(|suspect| {
            self.secrets_of(suspect.protection).map(move |secret| (suspect, secret))
        });
        let mut seen = rustc_hash::FxHashSet::default();
        let distinct = secrets.filter(|(_, secret)| seen.insert(&***secret));
        distinct.take(MAX_SEARCHES).find_map(|(suspect, secret)| {
            let search = Search { link, key: &Key::from_secret(secret), now: self.now };
            let draft = search.run(detect::QUICK_SEARCH_BLOCKS).ok()?;
            if !self.is_under(suspect.rule, &search.signed_path(&draft)?) {
                return None;
            }
            let lines = match draft.http_lines.is_empty() && draft.server_lines.is_empty() {
                true => "",
                false => ", and signed-urls detect prints the nginx lines for that",
            };
            let settings = draft.describe(suspect.protection.spec);
            Some(format!(
                "the signature is right with {settings}; the policy says otherwise{lines}"
            ))
        })
    }

    /// Tries the other scheme, and the host without its port.
    fn public_url(&self, suspect: Suspect) -> Option<String> {
        let origin = Origin::parse(self.request.base_url())?;
        let other_scheme: &[u8] = if origin.is_https() { b"http" } else { b"https" };
        let guesses = [
            (other_scheme, origin.authority),
            (origin.scheme, origin.host()),
            (other_scheme, origin.host()),
        ];
        guesses.into_iter().map(|(scheme, host)| [scheme, b"://", host].concat()).find_map(|base| {
            let moved = self.request_with_url(&base, self.request.target());
            self.explains(suspect, Overrides::default(), &moved).then_some(())?;
            let (signed, requested) = (String::from_utf8_lossy(&base), String::from_utf8_lossy(origin.text));
            Some(format!("it was signed for {signed}, not {requested}; behind a balancer, set signed_urls_base_url"))
        })
    }

    /// Tries each time zone. A time that is written as a date depends on the signer's zone, unlike
    /// Unix time.
    fn time_zone(&self, suspect: Suspect) -> Option<String> {
        let option = suspect.protection.capabilities.time_zone_option?;
        let hours = (-12..=14).rev().find(|hours: &i32| {
            let overrides =
                Overrides { option: Some((option.name, &hours.to_string())), secret: None };
            !suspect.unchanged.is_valid && self.trial(suspect, overrides, self.request).is_valid
        })?;
        Some(format!(
            "if the link is new, the signer's time zone differs: it is valid with {}: {hours}",
            option.name
        ))
    }

    /// Names the flag to give, if the request is refused for lack of something that the command was
    /// not told.
    fn missing_input(&self, verdict: &Verdict) -> Option<String> {
        let advice = match verdict.refusal()? {
            Reason::NoAddressToSign | Reason::NoAddressToCount | Reason::OtherAddress
                if self.request.client_ip().is_none() =>
            {
                "the token depends on the client's address; give --client-ip"
            }
            Reason::UnknownCountry if self.request.country().is_empty() => {
                "the token depends on the client's country; give --country"
            }
            Reason::InvalidBaseUrl if self.request.base_url().is_empty() => {
                "the token depends on the host; give the whole URL"
            }
            _ => return None,
        };
        Some(advice.into())
    }

    /// Returns the secrets with which `protection` verifies the links of the request's tenant.
    pub(super) fn secrets_of(&self, protection: &Protection) -> impl Iterator<Item = &SecretBytes> {
        let in_policy = self.secrets.get(protection.secrets.clone()).unwrap_or_default();
        let in_files =
            self.tenant_files.keys_of(protection).filter_map(|file| file.secret.as_ref());
        in_policy.iter().map(|(_, secret)| secret).chain(in_files)
    }

    /// Returns a copy of the request with another URL.
    pub(super) fn request_with_url(&self, base_url: &[u8], target: &[u8]) -> UrlRequest {
        UrlRequest::copy_with_url(self.request, &self.policy.variables, base_url, target)
    }

    fn verifies_with(&self, suspect: Suspect, overrides: Overrides) -> bool {
        self.explains(suspect, overrides, self.request)
    }

    /// Returns true if `overrides` and `request` get further with the suspect than the original
    /// request did.
    fn explains(&self, suspect: Suspect, overrides: Overrides, request: &dyn Request) -> bool {
        self.trial(suspect, overrides, request).improves_on(suspect.unchanged)
    }

    /// Loads the suspect with `overrides`, and checks `request` against it. The evidence is empty
    /// unless the path, without any token that the suspect finds in it, falls under the suspect's
    /// rule.
    fn trial(&self, suspect: Suspect, overrides: Overrides, request: &dyn Request) -> Evidence {
        let Suspect { rule, protection, .. } = suspect;
        let files = self.source.loader().files;
        let edited = overrides.secret.map(|edit| EditedSecrets { files, edit });
        let mut loader = self.source.loader().with_overrides(overrides);
        loader.files = edited.as_ref().map_or(files, |edited| edited);
        let read = |section| read_protection(&section, protection.spec, &|| rule.selector.id());
        let Some(first) = Section::open(&loader, protection.source).and_then(read) else {
            return Evidence::default();
        };
        let selector = Selector { path: rule.selector.path.clone(), ..Selector::default() };
        let mut rule_set = RuleSet::new(allow_all_rule());
        rule_set.push(Rule { selector, first, ..allow_all_rule() });
        let mut single_rule_policy = Policy::new(rule_set);
        let top = Section::open(&loader, loader.document.root);
        single_rule_policy.tenants = top.and_then(|top| read_tenants(&top, None)).map(Box::new);
        let route = single_rule_policy.route(request);
        match self.is_under(rule, route.url.served) {
            true => Evidence::of_rule(&route, request, self.now),
            false => Evidence::default(),
        }
    }

    fn is_under(&self, rule: &Rule, served: &[u8]) -> bool {
        std::ptr::eq(self.policy.rule_for(self.request, served), rule)
    }
}
