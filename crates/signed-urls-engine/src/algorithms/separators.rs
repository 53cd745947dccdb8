//! Stops a client from moving text between a decoded parameter and another variable of a template.

use super::prelude::*;

/// Refuses the decoded `value` if it makes the position of a separator ambiguous. `before` and
/// `after` are the literal texts between the value and another variable, if there are any.
///
/// Without this check, the values `a|b` and `c` would join to the same text as `a` and `b|c`. A
/// separator that overlaps itself can also be formed by the value's edge: with `::`, the values
/// `a:` and `b` join to the same text as `a` and `:b`.
pub fn require_unambiguous(before: Option<&str>, value: &[u8], after: Option<&str>) -> CheckResult {
    let (before, after) = (before.map(str::as_bytes), after.map(str::as_bytes));
    let contains = |separator| memchr::memmem::find(value, separator).is_some();
    let is_ambiguous = before.into_iter().chain(after).any(contains)
        || before.is_some_and(|text| overlaps(text).any(|(_, end)| value.starts_with(end)))
        || after.is_some_and(|text| overlaps(text).any(|(start, _)| value.ends_with(start)));
    if is_ambiguous {
        return Err(malformed!("a decoded parameter contains the template's separator"));
    }
    Ok(())
}

/// Finds each way in which two copies of `separator` can overlap. Returns the start of the first
/// copy and the end of the second, which are the parts outside the overlap.
fn overlaps(separator: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    (1..separator.len()).filter_map(|shift| {
        let (start, overlap) = separator.split_at_checked(shift)?;
        Some((start, separator.strip_prefix(overlap)?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_passes_only_if_the_separator_is_found_where_the_template_put_it() {
        let mut values = vec![String::new()];
        for index in 0..40 {
            values.extend([":", "-", "a"].map(|letter| values[index].clone() + letter));
        }
        for separator in [":", "::", ":-", ":-:", "::-", ":::", ":-:-"] {
            for value in &values {
                let passes =
                    |before, after| require_unambiguous(before, value.as_bytes(), after).is_ok();
                let is_first = format!("{value}{separator}").find(separator) == Some(value.len());
                let is_last = format!("{separator}{value}").rfind(separator) == Some(0);
                assert_eq!(passes(None, Some(separator)), is_first, "{value} then {separator}");
                assert_eq!(passes(Some(separator), None), is_last, "{separator} then {value}");
            }
        }
    }
}
