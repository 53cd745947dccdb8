//! Works out a policy from one link and its key.
//!
//! [`vendors`] and [`templates`] propose draft policies. A draft is accepted only after its text
//! has been loaded as a policy and has verified the link's signature.

mod detected_policy;
mod draft;
mod key;
mod layout;
mod link;
mod no_match;
mod review;
mod templates;
mod unsupported;
mod vendors;

use std::path::Path;

use self::draft::Draft;
pub use self::key::{Key, KeySource};
use self::link::Field;
pub use self::link::Link;
pub use self::vendors::option_changes;
use super::repairs::{self, Candidate};
use super::url_request::UrlRequest;
use crate::document::loader::Overrides;
use crate::document::source::ParsedPolicyFile;
use crate::load;
use crate::policy::Policy;
use crate::token::algorithm::Spec;
use crate::token::algorithm::hints::Trial;
use crate::wire::request::Request;
use crate::wire::status::Status;

/// The limit on a full search for a template, in 64-byte blocks hashed.
const FULL_SEARCH_BLOCKS: u64 = 4_000_000;
/// The limit on a search in which the key or the link is itself a guess.
pub const QUICK_SEARCH_BLOCKS: u64 = 300_000;
/// The maximum number of partly repaired links that are searched, in addition to the fully repaired
/// one.
const MAX_REPAIRED_SEARCHES: usize = 6;

/// The result of [`detect`].
pub enum Detection {
    /// A policy under which the link's signature is valid.
    Found {
        /// The policy in YAML, with comments on what to review.
        policy: String,
        /// The lines of nginx.conf that use the policy.
        nginx: String,
    },
    /// No policy fits. The report says what the link looks like, and what was tried.
    NoMatch(String),
}

/// Finds the policy that `request` was signed for. `variables` names the nginx variables that the
/// request has a value for. An error says why the link or the key cannot be used.
pub fn detect(
    request: &dyn Request,
    variables: &[&str],
    key: KeySource,
    now: u64,
) -> Result<Detection, String> {
    let (as_given, key) = (Link::read(request, variables), Key::read(key)?);
    let mut failed = None;
    if let Ok(link) = &as_given {
        let search = Search { link, key: &key, now };
        match search.run(FULL_SEARCH_BLOCKS) {
            Ok(draft) => return review::complete(&search, draft),
            Err(attempts) => failed = Some((search, attempts)),
        }
    }

    let candidates = repairs::candidates(request);
    let cleanest = candidates.iter().position(Candidate::is_clean);
    let mut searches = 0;
    for (at, candidate) in candidates.iter().enumerate() {
        let repaired = with_url_of(candidate, request, variables);
        let Ok(link) = Link::read(&repaired, variables) else { continue };
        let blocks = match Some(at) == cleanest {
            true => FULL_SEARCH_BLOCKS,
            false
                if searches < MAX_REPAIRED_SEARCHES
                    && link.fields.iter().any(Field::may_contain_signature) =>
            {
                searches += 1;
                QUICK_SEARCH_BLOCKS
            }
            false => continue,
        };
        let search = Search { link: &link, key: &key, now };
        if let Ok(mut draft) = search.run(blocks) {
            let cause = candidate.cause();
            draft.add_comment(
                "",
                format!("The link had to be repaired first, which nginx will not do: {cause}."),
            );
            return review::complete(&search, draft);
        }
    }

    // If the link is inside a wrapper, the report describes the link and not the wrapper's URL.
    let has_token = |link: &Link| link.fields.iter().any(|field| field.token().is_some());
    let inner = repairs::innermost(request).filter(|_| !as_given.as_ref().is_ok_and(has_token));
    let inner = inner.map(|candidate| with_url_of(&candidate, request, variables));
    let inner = inner.as_ref().and_then(|inner| Link::read(inner, variables).ok());
    if let Some(link) = &inner {
        let search = Search { link, key: &key, now };
        failed =
            search.run(QUICK_SEARCH_BLOCKS).err().map(|attempts| (search, attempts)).or(failed);
    }
    let Some((search, attempts)) = failed else { return Err(as_given.err().unwrap_or_default()) };
    let by_variant = key.variants().into_iter().find_map(|(key, advice)| {
        let draft = Search { key: &key, ..search }.run(QUICK_SEARCH_BLOCKS).ok()?;
        Some(format!("The link is {}, but {advice}, and run this again.\n", draft.spec.name))
    });
    Ok(Detection::NoMatch(by_variant.unwrap_or_else(|| no_match::report(&search, &attempts))))
}

/// Returns a copy of `request` and its `variables`, with the candidate's URL.
fn with_url_of(candidate: &Candidate, request: &dyn Request, variables: &[&str]) -> UrlRequest {
    let (base_url, target) = (candidate.request.base_url(), candidate.request.target());
    variables.iter().fold(
        UrlRequest::copy_with_url(request, &[], base_url, target),
        |moved, name| match request.variable(&name.to_ascii_lowercase()) {
            Some(value) => moved.with_variable(name, value),
            None => moved,
        },
    )
}

/// A search for a policy under which one key verifies one link.
#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub link: &'a Link<'a>,
    pub key: &'a Key,
    pub now: u64,
}

/// What a failed search has tried, for the report.
#[derive(Default)]
pub struct Attempts {
    /// The algorithms that found a token of theirs in the link, each with its refusal.
    near_misses: Vec<(&'static Spec, Trial)>,
    /// The number of vendor policies that were tried.
    policies: u64,
    /// The number of templates that were tried.
    templates: u64,
}

impl Search<'_> {
    /// Tries the vendors' algorithms, and then templates until `blocks` blocks have been hashed.
    pub fn run(&self, blocks: u64) -> Result<Draft, Attempts> {
        let mut attempts = Attempts::default();
        let found = vendors::find(self, &mut attempts);
        found.or_else(|| templates::find(self, blocks, &mut attempts)).ok_or(attempts)
    }

    fn load(&self, text: &str) -> Option<Policy> {
        let source =
            ParsedPolicyFile::parse(text.as_bytes(), Path::new(draft::FILE), load::VOCABULARY)
                .ok()?;
        let placeholder_secret =
            self.key.placeholder_secret().map(|secret| move |_: &[u8]| secret.clone());
        let overrides =
            Overrides { secret: placeholder_secret.as_ref().map(|edit| edit as _), option: None };
        load::policy(&source, &source.loader().with_overrides(overrides), None).ok()
    }

    /// Judges `request`. A link that is expired or not yet valid is judged again just before its
    /// expiry.
    fn judge(&self, policy: &Policy, request: &dyn Request) -> Trial {
        let mut verdict = policy.judge(request, self.now);
        if let (Status::Expired | Status::NotYetValid, Some(end)) =
            (verdict.status(), verdict.expires())
        {
            verdict = policy.judge(request, end.saturating_sub(1));
        }
        Trial { status: verdict.status(), reason: verdict.refusal(), expires: verdict.expires() }
    }

    /// Returns the link's decoded path, without any token that `draft` finds in it.
    pub fn signed_path(&self, draft: &Draft) -> Option<Vec<u8>> {
        let variable = |name| draft.variables.iter().find(|(known, _)| *known == name);
        if let Some((_, file)) = variable("link_file") {
            let head = variable("link_head").map_or(&[][..], |(_, head)| head);
            return Some([head, b"/", file].concat());
        }
        let policy = self.load(&draft.policy(self.key, self.link))?;
        Some(policy.route(self.link.request).url.served.to_vec())
    }

    /// Judges the link under `draft`. Returns `None` if the draft does not load.
    fn trial(&self, draft: &Draft) -> Option<Trial> {
        let policy = self.load(&draft.policy(self.key, self.link))?;
        Some(self.judge(&policy, &self.link.request_with(&draft.variables)))
    }

    fn verifies(&self, draft: &Draft) -> bool {
        self.trial(draft).is_some_and(|trial| trial.status.has_verified_signature())
    }
}
