//! What an algorithm tells the `detect` and `verify` commands about its links.
//!
//! The tools work out most of what they need from an algorithm's option tables. [`Hints`] supplies
//! the rest, so that the tools never test an algorithm's name. Nothing here is compiled into the
//! nginx module.

use crate::document::options::OptionSpec;
use crate::document::section::Section;
use crate::token::sources::TokenSource;
use crate::token::template::VariableInputs;
use crate::wire::reason::Reason;
use crate::wire::request::Request;
use crate::wire::status::Status;

/// An algorithm's data and hooks for the tools. Write `Hints { field, ..Hints::DEFAULT }`.
pub struct Hints {
    /// The strings that come just before a key's name in a link, such as `KeyName=`.
    pub key_name_markers: &'static [&'static str],
    /// The options whose value is the name of the parameter or cookie that contains the time.
    /// `detect` assumes that any other option of the kind `Name` names the signature's.
    pub time_field_options: &'static [&'static str],
    /// The options that only restrict which links pass. `detect` leaves them out of its search.
    pub restricting_options: &'static [&'static str],
    /// Options whose value is free text, each with the values that `detect` tries as a last resort.
    pub guesses: &'static [(&'static str, &'static [&'static str])],
    /// Options whose value links sign but do not contain, such as an account's name.
    pub unsent_options: &'static [UnsentOption],
    /// The token's format, if a token can be recognized without knowing its parameter's name.
    pub token_format: Option<TokenFormat>,
    /// Adds the options that the search could not find, and comments, to the policy that `detect`
    /// has found.
    pub complete_policy: fn(&mut dyn DetectedPolicy),
    /// Returns the likely cause of a refusal, if the reason and the token are enough to tell it.
    /// The section contains the options of the protection that refused the request.
    pub explain_refusal: fn(&RefusedRequest, &Section) -> Option<String>,
}

impl Hints {
    pub const DEFAULT: Self = Self {
        key_name_markers: &[],
        time_field_options: &[],
        restricting_options: &[],
        guesses: &[],
        unsent_options: &[],
        token_format: None,
        complete_policy: |_| {},
        explain_refusal: |refused, _| refused.common_cause(),
    };
}

/// An option whose value is signed, but is not in the token. `detect` tries the value of the variable
/// with the option's name, if the user has given one, and then the candidates.
pub struct UnsentOption {
    pub name: &'static str,
    /// Returns the values that the rest of the request suggests, with the most likely first.
    pub candidates: fn(&dyn Request) -> Vec<String>,
}

/// A self-contained token with a structure of its own, such as a JWT. Its payload is parsed after
/// its signature is verified, so it can be refused as `malformed` even with the correct key.
pub struct TokenFormat {
    /// The format's name in a report, with its article, such as "a JSON Web Token".
    pub description: &'static str,
    /// Returns true if the percent-decoded value of a parameter, cookie or header has this format.
    pub matches: fn(&dyn Request, &str) -> bool,
    /// Returns true if the structure of a token, as it was sent, shows that its end is missing.
    pub is_truncated: fn(&dyn Request, &[u8]) -> bool,
}

/// The result of judging a link under a candidate policy, at a time when the link is not expired.
#[derive(Clone, Copy)]
pub struct Trial {
    pub status: Status,
    /// The reason for the refusal, or `None` if the link passes.
    pub reason: Option<Reason>,
    pub expires: Option<u64>,
}

/// A policy under which a link's signature is valid, as [`Hints::complete_policy`] sees it.
pub trait DetectedPolicy {
    /// Returns the request that the user gave to `detect`.
    fn request(&self) -> &dyn Request;

    /// Returns the percent-decoded values of the link's parameters, cookies or headers of one name.
    fn link_values(&self, source: TokenSource, name: &str) -> Vec<&str>;

    /// Returns true if `time` is more likely the link's expiry than its time of issue, judging by
    /// the clock and by the name of the parameter that contains it.
    fn looks_like_expiry(&self, time: Option<u64>, parameter: Option<&str>) -> bool;

    /// Returns true if `text` contains the secret, and so must not be printed.
    fn reveals_secret(&self, text: &str) -> bool;

    /// Shortens and escapes a name from the link, so that a comment can show it.
    fn display_name(&self, name: &str) -> String;

    /// Returns the value of an option that is a name or a choice, if the option is set.
    fn get(&self, option: &OptionSpec) -> Option<&str>;

    fn set(&mut self, option: &OptionSpec, value: &str);

    /// Sets an option whose value is a mapping.
    fn set_mapping(&mut self, option: &OptionSpec, entries: &[(&str, &str)]);

    /// Adds a comment above `option`, or above the algorithm's name if that is `None`.
    fn comment(&mut self, option: Option<&OptionSpec>, text: &str);

    /// Judges the link under this policy, with `change` applied to a copy of it. Returns `None` if
    /// that policy does not load.
    fn trial(&self, change: Option<(&OptionSpec, &str)>) -> Option<Trial>;
}

/// A request that a protection has refused, as [`Hints::explain_refusal`] sees it.
pub struct RefusedRequest<'a> {
    pub reason: Reason,
    /// True if the algorithm itself gave the reason. Otherwise it is the reason of a session's
    /// grant, or of a check that the protection makes afterwards.
    pub is_from_algorithm: bool,
    /// The messages that the request's signatures were checked against.
    pub signed_texts: &'a [String],
    /// The request, with the token's parameters removed from its query.
    pub inputs: VariableInputs<'a>,
    pub now: u64,
}

impl RefusedRequest<'_> {
    /// Returns the cause for a reason that any algorithm can give.
    pub fn common_cause(&self) -> Option<String> {
        (self.reason == Reason::TimeInMilliseconds)
            .then(|| "the signer wrote milliseconds; divide its time by 1000".into())
    }
}
