//! Finds cookies by name in a `Cookie` header.

use arrayvec::ArrayVec;

use super::bytes::split;
use super::query::{Name, value_of};

/// The maximum number of values tried for one name. A browser can send several cookies with the
/// same name, one for each `Path` that matches.
pub const MAX_VALUES_PER_NAME: usize = 8;

/// The maximum number of cookies examined, which limits the cost of a huge header. Browsers keep
/// fewer than 200 cookies for a site.
const MAX_COOKIES: usize = 1024;

/// The values that a request has for one cookie or header name.
pub type Values<'a> = ArrayVec<&'a [u8], MAX_VALUES_PER_NAME>;

/// Returns the values of each of `names`, in the order sent. Empty values, which a logout can leave
/// behind, are skipped.
pub fn find<'a, const N: usize>(header: &'a [u8], names: &[Name; N]) -> [Values<'a>; N] {
    let mut found = [const { Values::new_const() }; N];
    for cookie in split(header, b';')
        .take(MAX_COOKIES)
        .map(<[u8]>::trim_ascii)
        .filter(|cookie| !cookie.is_empty())
    {
        for (name, values) in names.iter().zip(&mut found) {
            let value = match value_of(cookie, name) {
                Some([b'"', quoted @ .., b'"']) => quoted,
                other => other.unwrap_or_default(),
            };
            if !value.is_empty() && !values.is_full() {
                values.push(value);
            }
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::query::names;
    use crate::wire::testing::texts;

    fn values(header: &str) -> Vec<&str> {
        let [values] = find(header.as_bytes(), &names(["a"]));
        texts(values)
    }

    #[test]
    fn each_name_gets_its_own_values_in_order() {
        let [a, b] = find(b"b=1;a=2; \taa=3; A=4; x=a=5;; a=6== ", &names(["a", "b"]));
        assert_eq!((texts(a), texts(b)), (vec!["2", "6=="], vec!["1"]));
    }

    #[test]
    fn only_a_pair_of_quotes_is_dropped() {
        assert_eq!(values(r#"a="1"; a="2; a=""#), ["1", "\"2", "\""]);
    }

    #[test]
    fn empty_values_do_not_count_towards_the_limit_of_eight() {
        let header = r#"a=; a; a=""; a=1; a=2; a=3; a=4; a=5; a=6; a=7; a=8; a=9"#;
        assert_eq!(values(header), ["1", "2", "3", "4", "5", "6", "7", "8"]);
    }

    #[test]
    fn the_search_ends_after_1024_cookies() {
        assert_eq!(values(&("x=1;".repeat(1023) + "a=last;a=beyond")), ["last"]);
    }
}
