//! Finding request headers by name.

use super::cookies::Values;
use super::request::Request;

/// The first few values of the header `name`, in any letter case. Empty ones are left out.
pub fn find<'a>(request: &'a dyn Request, name: &str) -> Values<'a> {
    let mut found = Values::new();
    request.for_each_header(&mut |sent, value| {
        if sent.eq_ignore_ascii_case(name.as_bytes()) && !value.is_empty() && !found.is_full() {
            found.push(value);
        }
    });
    found
}
