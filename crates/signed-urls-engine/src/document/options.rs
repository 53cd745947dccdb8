//! Describes the options of a policy as data. The loader, the JSON Schema and the `explain` tool
//! all use these descriptions.

/// The definition of one policy option.
pub struct OptionSpec {
    pub name: &'static str,
    pub kind: Kind,
    pub required: bool,
    /// The name of another option that may be given in place of this required one.
    pub alternative: Option<&'static str>,
    /// The description shown in the JSON Schema, and in the error for a missing required option.
    pub description: &'static str,
}

/// The type of an option's value.
pub enum Kind {
    Text,
    /// A string that must never appear in a message.
    Secret,
    /// The name of a query parameter or a cookie.
    Name,
    /// A boolean.
    Flag,
    /// An integer between this minimum and maximum, inclusive.
    Number(i64, i64),
    /// One of the listed strings, compared case-insensitively.
    Choice(&'static [&'static str]),
    /// A list of strings, or a single string.
    List,
    /// A list of signing keys, each a mapping with the listed options.
    Keys(&'static [OptionSpec]),
    /// A mapping with the listed options. If none are listed, it maps arbitrary names to strings
    /// or lists of strings.
    Section(&'static [OptionSpec]),
    /// A mapping from arbitrary names to mappings with the listed options.
    NamedSections(&'static [OptionSpec]),
    /// A name, such as that of an algorithm, that determines which other options its mapping
    /// accepts.
    Tag,
    /// A mapping that contains a [`Kind::Tag`] option.
    Tagged,
    /// A list of [`Kind::Tagged`] mappings.
    TaggedList,
}

/// Every option that a policy can have. It is used to explain a misplaced key, and to decide which
/// values a message may show.
#[derive(Clone, Copy)]
pub struct Vocabulary {
    /// Returns every option. An option may be returned more than once.
    pub options: fn() -> Box<dyn Iterator<Item = &'static OptionSpec>>,
    /// Returns the comma-separated names of the algorithms that accept an option, or `None` if the
    /// option is not specific to any algorithm.
    pub algorithms_with_option: fn(&str) -> Option<String>,
}

/// The maximum value of an option that is a duration: ten years.
pub const MAX_SECONDS: i64 = 315_360_000;

impl OptionSpec {
    pub const fn new(name: &'static str, kind: Kind, about: &'static str) -> Self {
        Self { name, kind, required: false, alternative: None, description: about }
    }

    pub const fn required(self) -> Self {
        Self { required: true, ..self }
    }

    pub const fn required_unless(self, alternative: &Self) -> Self {
        Self { required: true, alternative: Some(alternative.name), ..self }
    }
}

/// Returns true if a message may quote `text`, because it is short and simple enough to be a
/// misspelt key or choice. Any other text could be a misplaced secret.
pub fn is_safe_to_quote(text: &str) -> bool {
    let is_allowed = |b: u8| b.is_ascii_alphanumeric() || b"-_$".contains(&b);
    (1..=24).contains(&text.len())
        && text.bytes().all(is_allowed)
        && text.bytes().filter(u8::is_ascii_digit).count() <= 3
}

/// Returns `; did you mean "…"?` with the candidate most similar to `input`, or `None` if no
/// candidate is similar enough.
pub fn suggestion<'c>(input: &str, candidates: impl Iterator<Item = &'c str>) -> Option<String> {
    let normalize = |text: &str| text.to_lowercase().replace(['-', '_'], "");
    let input = Some(input).filter(|input| input.len() < 64).map(normalize)?;
    let scored = candidates.map(|name| (strsim::jaro_winkler(&input, &normalize(name)), name));
    let (score, nearest) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (score > 0.82).then(|| format!("; did you mean \"{nearest}\"?"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_that_could_be_a_secret_is_not_quoted() {
        assert_eq!(
            ["sha256", "$schema", "deny_code", &"a".repeat(24)].map(is_safe_to_quote),
            [true; 4]
        );
        assert_eq!(
            ["", "a1b2c3d4", "a b", "YQ==", "é", &"a".repeat(25)].map(is_safe_to_quote),
            [false; 6]
        );
    }

    #[test]
    fn the_closest_name_is_suggested_only_if_it_is_similar() {
        let suggest = |input| suggestion(input, ["secretFile", "secret", "ttl"].into_iter());
        assert_eq!(suggest("secert").unwrap(), "; did you mean \"secret\"?");
        assert_eq!(suggest("SECRET_FILE").unwrap(), "; did you mean \"secretFile\"?");
        assert_eq!(suggest("path"), None);
    }
}
