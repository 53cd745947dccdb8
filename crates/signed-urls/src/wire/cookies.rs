//! Finding cookies by name.

use arrayvec::ArrayVec;

use super::bytes::split;
use super::query::{Name, value_of};

/// A browser sends one cookie of a name for each `Path` that matches; this many are tried.
pub const MOST_OF_A_NAME: usize = 8;

/// Browsers keep fewer than 200 cookies for a site. This bounds the cost of a pile.
const MOST: usize = 1024;

pub type Values<'a> = ArrayVec<&'a [u8], MOST_OF_A_NAME>;

/// The values of each of `names`, in the order sent. Empty ones, which a logout leaves, are not.
pub fn find<'a, const N: usize>(header: &'a [u8], names: &[Name; N]) -> [Values<'a>; N] {
    let mut found = [const { Values::new_const() }; N];
    for cookie in
        split(header, b';').take(MOST).map(<[u8]>::trim_ascii).filter(|cookie| !cookie.is_empty())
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
