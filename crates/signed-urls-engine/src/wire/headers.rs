//! Finds request headers by name.

use super::cookies::Values;
use super::request::Request;

/// Returns the non-empty values of the header `name`, as many as fit in [`Values`]. The name is
/// compared case-insensitively.
pub fn find<'a>(request: &'a dyn Request, name: &str) -> Values<'a> {
    let mut found = Values::new();
    request.for_each_header(&mut |sent_name, value| {
        if sent_name.eq_ignore_ascii_case(name.as_bytes()) && !value.is_empty() && !found.is_full()
        {
            found.push(value);
        }
    });
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::{FakeRequest, texts};

    #[test]
    fn the_whole_name_matches_case_insensitively_and_empty_values_are_skipped() {
        let headers = &[("X-A", "1"), ("x-a", ""), ("x-ab", "2"), ("x_a", "3"), ("x-a", "4")];
        assert_eq!(
            texts(find(&FakeRequest { headers, ..FakeRequest::default() }, "x-A")),
            ["1", "4"]
        );
    }

    #[test]
    fn at_most_eight_values_are_returned() {
        assert_eq!(
            find(&FakeRequest { headers: &[("a", "1"); 9], ..FakeRequest::default() }, "a").len(),
            8
        );
    }
}
