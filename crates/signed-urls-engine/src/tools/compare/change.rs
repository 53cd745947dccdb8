//! One way in which a new rule treats requests differently from an old rule.

use std::net::IpAddr;

use super::pairs::{Pair, PolicyRule};
use crate::tools::url_request::UrlRequest;

/// The kinds of change, with the most important first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// A request now passes without a link.
    Opened,
    /// A link or a grant allows more than it did.
    Widened,
    /// A request that passed needs a link now, or is refused.
    Narrowed,
    /// Links or grants that have been issued stop working.
    Invalidated,
}

/// A change that applies to every path that falls under both rules.
pub struct Change {
    pub kind: Kind,
    pub text: String,
    /// The method of an example request.
    pub method: String,
    /// The client's address in an example request, if it matters.
    pub client: Option<IpAddr>,
    /// Whether the example passes without a link under the old policy and under the new, if `text`
    /// says anything about that.
    pub passes: Option<[bool; 2]>,
    /// The value of `group` that would undo the change.
    pub group: Option<String>,
    /// True if the cause is at the top level of the policy, and not in the new rule.
    pub is_policy_wide: bool,
}

impl Change {
    /// Returns a change whose example is a GET request from any client.
    pub fn new(kind: Kind, text: String) -> Self {
        Self {
            kind,
            text,
            method: "GET".into(),
            client: None,
            passes: None,
            group: None,
            is_policy_wide: false,
        }
    }

    /// Returns true if the two policies judge the example for the encoded `path` as `passes` says.
    pub fn is_confirmed(&self, pair: Pair, path: &str) -> bool {
        let request =
            UrlRequest::raw("", path).with_method(&self.method).with_client_ip(self.client);
        // The time is irrelevant, because the request has no token.
        let passes = |side: PolicyRule| side.version.policy.judge(&request, 0).status().passes();
        self.passes.is_none_or(|expected| [pair.old, pair.new].map(passes) == expected)
    }

    /// Returns the example request for the encoded `path`, in words.
    pub fn example(&self, path: &str) -> String {
        match self.client {
            Some(client) => format!("{} {path} from {client}", self.method),
            None => format!("{} {path}", self.method),
        }
    }
}
