//! Options as data. The loader, the JSON Schema and the explanations all read these tables.

pub struct Opt {
    pub name: &'static str,
    pub kind: Kind,
    pub required: bool,
    pub about: &'static str,
}

pub enum Kind {
    Text,
    /// Text that no message may show.
    Secret,
    /// The name of a query parameter or a cookie.
    Name,
    Flag,
    /// Lowest and highest.
    Number(i64, i64),
    /// One of these, in any letter case.
    Choice(&'static [&'static str]),
    /// Texts, or one text.
    List,
    /// A list of keys, each with these options.
    Keys(&'static [Opt]),
    /// A mapping with these options; with none, one of any names to texts.
    Section(&'static [Opt]),
    /// A word that says which other options its mapping takes.
    Tag,
    /// A mapping with a [`Kind::Tag`].
    Tagged,
    /// A list of those.
    TaggedList,
}

/// All the options that a kind of document has, for messages about one that is out of place.
#[derive(Clone, Copy)]
pub struct Vocabulary {
    /// Some come more than once.
    pub options: fn() -> Box<dyn Iterator<Item = &'static Opt>>,
    /// In words, the owners of the option of this name, if only some mappings take it.
    pub algorithms_with_option: fn(&str) -> Option<String>,
}

/// Ten years: the longest span of time that an option takes.
pub const MAX_SECONDS: i64 = 315_360_000;

impl Opt {
    pub const fn new(name: &'static str, kind: Kind, about: &'static str) -> Self {
        Self { name, kind, required: false, about }
    }

    pub const fn required(self) -> Self {
        Self { required: true, ..self }
    }
}

/// True for text that is short and plain enough to be a misspelt key or choice. Anything else
/// may hold a secret that lost its place, and is never quoted.
pub fn is_word(text: &str) -> bool {
    let is_allowed = |b: u8| b.is_ascii_alphanumeric() || b"-_$".contains(&b);
    (1..=24).contains(&text.len())
        && text.bytes().all(is_allowed)
        && text.bytes().filter(u8::is_ascii_digit).count() <= 3
}

/// `; did you mean "…"?` with the candidate nearest to `typed`, if one is near.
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
        assert_eq!(["sha256", "$schema", "deny_code", &"a".repeat(24)].map(is_word), [true; 4]);
        assert_eq!(["", "a1b2c3d4", "a b", "YQ==", "é", &"a".repeat(25)].map(is_word), [false; 6]);
    }

    #[test]
    fn the_closest_name_is_suggested_only_if_it_is_similar() {
        let suggest = |input| suggestion(input, ["secretFile", "secret", "ttl"].into_iter());
        assert_eq!(suggest("secert").unwrap(), "; did you mean \"secret\"?");
        assert_eq!(suggest("SECRET_FILE").unwrap(), "; did you mean \"secretFile\"?");
        assert_eq!(suggest("path"), None);
    }
}
