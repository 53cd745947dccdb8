//! Works out a policy from one link and its key.
//!
//! [`vendors`] and [`templates`] propose drafts. A draft counts only once its text has been
//! loaded as a policy, and has judged the link.

mod draft;
mod key;
mod layout;
mod link;
mod no_match;
mod review;
mod templates;
mod vendors;

use std::path::Path;

use self::draft::Draft;
pub use self::key::{Key, KeySource};
pub use self::link::Link;
pub use self::vendors::changes;
use crate::document::loader::Tweak;
use crate::document::source::Source;
use crate::load;
use crate::policy::Policy;
use crate::wire::request::Request;
use crate::wire::status::Status;

/// The bound on a whole search for a template, in blocks of 64 bytes hashed.
const BLOCKS: u64 = 4_000_000;
/// The bound where the key is itself a guess.
pub const FEW_BLOCKS: u64 = 300_000;

/// What [`detect`] has found.
pub enum Detection {
    /// A policy under which the link's signature is right.
    Found {
        /// In YAML, with comments on what to review.
        policy: String,
        /// The lines of nginx.conf that use it.
        nginx: String,
    },
    /// What the link looks like, and what was tried.
    NoMatch(String),
}

/// Finds the policy that `request` was signed for. `variables` names those of the server's that
/// the request has a value for. An error says why the link or the key is of no use.
pub fn detect(
    request: &dyn Request,
    variables: &[&str],
    key: KeySource,
    now: u64,
) -> Result<Detection, String> {
    let (link, key) = (Link::read(request, variables)?, Key::read(key)?);
    let search = Search { link: &link, key: &key, now };
    let misses = match search.run(BLOCKS) {
        Ok(draft) => return review::write_up(&search, draft),
        Err(misses) => misses,
    };
    let by_variant = key.variants().into_iter().find_map(|(key, advice)| {
        let draft = Search { key: &key, ..search }.run(FEW_BLOCKS).ok()?;
        Some(format!("The link is {}, but {advice}, and run this again.\n", draft.spec.name))
    });
    Ok(Detection::NoMatch(by_variant.unwrap_or_else(|| no_match::report(&search, &misses))))
}

#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub link: &'a Link<'a>,
    pub key: &'a Key,
    pub now: u64,
}

/// What a search that failed has seen.
#[derive(Default)]
pub struct Misses {
    /// The algorithms that took the link for one of theirs.
    near: Vec<(&'static str, Trial)>,
    policies: u64,
    templates: u64,
}

/// A verdict on the link, as it would have been while the link lasted.
#[derive(Clone, Copy)]
struct Trial {
    status: Status,
    reason: &'static str,
    expires: Option<u64>,
}

impl Search<'_> {
    /// A vendor's algorithm if one fits, or else a template within so many `blocks`.
    pub fn run(&self, blocks: u64) -> Result<Draft, Misses> {
        let mut misses = Misses::default();
        let found = vendors::find(self, &mut misses);
        found.or_else(|| templates::find(self, blocks, &mut misses)).ok_or(misses)
    }

    fn load(&self, text: &str) -> Option<Policy> {
        let source =
            Source::parse(text.as_bytes(), Path::new(draft::FILE), load::VOCABULARY).ok()?;
        let stand_in = self.key.stand_in().map(|secret| move |_: &[u8]| secret.clone());
        let tweak = Tweak { secret: stand_in.as_ref().map(|edit| edit as _), option: None };
        load::policy(&source, &source.loader().tweaked(tweak), load::Lists::Leave).ok()
    }

    fn judge(&self, policy: &Policy, request: &dyn Request) -> Trial {
        let mut verdict = policy.judge(request, self.now);
        if let (Status::Expired | Status::NotYetValid, Some(end)) =
            (verdict.status(), verdict.expires())
        {
            verdict = policy.judge(request, end.saturating_sub(1));
        }
        Trial { status: verdict.status(), reason: verdict.reason(), expires: verdict.expires() }
    }

    /// None if the draft does not load.
    fn trial(&self, draft: &Draft) -> Option<Trial> {
        let policy = self.load(&draft.policy(self.key, self.link))?;
        Some(self.judge(&policy, &self.link.request_with(&draft.variables)))
    }

    fn holds(&self, draft: &Draft) -> bool {
        self.trial(draft).is_some_and(|trial| trial.status.is_signed())
    }
}
