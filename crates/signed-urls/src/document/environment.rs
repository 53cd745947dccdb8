//! Reads the variable that `secretEnv` names.

use zeroize::Zeroizing;

use crate::crypto::signature::SecretBytes;

/// Gives a variable's value, if it is set.
pub type Environment = fn(&str) -> Option<Vec<u8>>;

pub fn of_process(name: &str) -> Option<Vec<u8>> {
    std::env::var_os(name).map(std::ffi::OsString::into_encoded_bytes)
}

pub fn secret(environment: Environment, name: &str) -> Result<SecretBytes, String> {
    if name.starts_with(|c: char| c.is_ascii_digit())
        || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
    {
        return Err("must be a variable's name, such as URL_SECRET, with no $; the key itself goes under secret".into());
    }
    let state = match environment(name).map(Zeroizing::new) {
        Some(value) if !value.is_empty() => return Ok(Zeroizing::new(value.as_slice().into())),
        Some(_) => "empty",
        None => "not set",
    };
    Err(match is_plainly_a_name(name) {
        true => format!("the environment variable {name} is {state}"),
        false => format!(
            "that environment variable is {state}; its name is not shown, as it could be a key, which goes under secret"
        ),
    })
}

/// True for short words in capitals, as in `CDN77_KEY_2026`, which no generated key looks like.
fn is_plainly_a_name(name: &str) -> bool {
    let is_word = |word: &str| {
        let letters = word.trim_end_matches(|c: char| c.is_ascii_digit());
        word.len() <= 16 && letters.bytes().all(|b| b.is_ascii_uppercase())
    };
    let has_words =
        name.contains('_') || ["KEY", "SECRET", "TOKEN"].iter().any(|word| name.contains(word));
    has_words && name.len() <= 64 && name.split('_').all(is_word)
}
