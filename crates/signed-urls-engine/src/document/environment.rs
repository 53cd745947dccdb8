//! Reads a secret from the environment variable that `secretEnv` names.

use zeroize::Zeroizing;

use crate::crypto::signature::SecretBytes;

/// A function that returns the value of an environment variable, or `None` if it is not set.
pub type Environment = fn(&str) -> Option<Vec<u8>>;

/// Looks up `name` in the environment of the current process.
pub fn from_process(name: &str) -> Option<Vec<u8>> {
    std::env::var_os(name).map(std::ffi::OsString::into_encoded_bytes)
}

/// Returns the secret in the variable `name`. The error message quotes `name` only if it cannot be
/// a key that was written under `secretEnv` by mistake.
pub fn secret(environment: Environment, name: &str) -> Result<SecretBytes, String> {
    check_name(name)?;
    let state = match environment(name).map(Zeroizing::new) {
        Some(value) if !value.is_empty() => return Ok(Zeroizing::new(value.as_slice().into())),
        Some(_) => "empty",
        None => "not set",
    };
    Err(match is_clearly_variable_name(name) {
        true => format!("the environment variable {name} is {state}"),
        false => format!(
            "that environment variable is {state}; its name is not shown, as it could be a key, which goes under secret"
        ),
    })
}

/// Fails if `name` cannot be the name of a variable.
pub fn check_name(name: &str) -> Result<(), &'static str> {
    if name.starts_with(|c: char| c.is_ascii_digit())
        || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
    {
        return Err(
            "must be a variable's name, such as URL_SECRET, with no $; the key itself goes under secret",
        );
    }
    Ok(())
}

/// Returns true if `name` consists of short upper-case words, such as `CDN77_KEY_2026`. No
/// generated key looks like that.
pub fn is_clearly_variable_name(name: &str) -> bool {
    let is_upper_case_word = |word: &str| {
        let letters = word.trim_end_matches(|c: char| c.is_ascii_digit());
        word.len() <= 16 && letters.bytes().all(|b| b.is_ascii_uppercase())
    };
    let has_words =
        name.contains('_') || ["KEY", "SECRET", "TOKEN"].iter().any(|word| name.contains(word));
    has_words && name.len() <= 64 && name.split('_').all(is_upper_case_word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_value_is_used_unchanged() {
        let value = secret(|name| (name == "_key1").then(|| b" \xFF\n".to_vec()), "_key1");
        assert_eq!(**value.unwrap(), *b" \xFF\n");
    }

    #[test]
    fn unset_and_empty_variables_have_different_errors() {
        let error = |environment| secret(environment, "CDN77_KEY_2026").unwrap_err();
        assert_eq!(error(|_| None), "the environment variable CDN77_KEY_2026 is not set");
        assert_eq!(error(|_| Some(Vec::new())), "the environment variable CDN77_KEY_2026 is empty");
    }

    #[test]
    fn a_name_that_could_be_a_key_is_not_shown() {
        for name in ["hunter2", "HUNTER", "my_key", "A1B2_C3D4", "KEY_QWERTYUIOPASDFGHJ"] {
            let error = secret(|_| None, name).unwrap_err();
            assert!(
                error.starts_with("that environment variable is not set") && !error.contains(name),
                "{error}"
            );
        }
    }

    #[test]
    fn an_invalid_variable_name_is_refused() {
        for name in ["$KEY", "${KEY}", "1KEY", "KEY=a"] {
            let error = secret(|_| Some(vec![1]), name).unwrap_err();
            assert!(error.starts_with("must be a variable's name"), "{name}");
        }
    }
}
