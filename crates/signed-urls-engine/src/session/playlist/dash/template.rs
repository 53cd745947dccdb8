//! Expands the `$…$` identifiers of a DASH `SegmentTemplate`.

use super::mpd::Representation;
use crate::session::playlist::skipped::SkipReason;
use crate::session::playlist::targets::MAX_URL_LEN;

/// Appends the expansion of `template` for `representation` to `url`. `digit` replaces each number
/// that the player chooses: `$Number$`, `$SubNumber$` and `$Time$`.
pub fn expand(
    template: &str,
    representation: &Representation,
    digit: char,
    url: &mut String,
) -> Result<(), SkipReason> {
    let unknown = SkipReason::UnknownTemplate;
    let mut pieces = template.split('$');
    url.push_str(pieces.next().unwrap_or_default());
    while let Some(identifier) = pieces.next() {
        match parse_identifier(identifier).ok_or(unknown)? {
            ("", _) => url.push('$'),
            ("Number" | "SubNumber" | "Time", _) => url.push(digit),
            ("Bandwidth", width) => {
                let digits = representation.bandwidth.ok_or(unknown)?.to_string();
                url.push_str(&"0".repeat(width.saturating_sub(digits.len())));
                url.push_str(&digits);
            }
            ("RepresentationID", _) => match representation.id.as_deref().ok_or(unknown)? {
                id if id.len() > MAX_URL_LEN => return Err(SkipReason::TooLong),
                id => url.push_str(id),
            },
            _ => return Err(unknown),
        }
        url.push_str(pieces.next().ok_or(unknown)?);
        if url.len() > MAX_URL_LEN {
            return Err(SkipReason::TooLong);
        }
    }
    Ok(())
}

/// Splits an identifier such as `Number%05d` into its name and its width.
fn parse_identifier(identifier: &str) -> Option<(&str, usize)> {
    let Some((name, format)) = identifier.split_once('%') else { return Some((identifier, 0)) };
    let width = match format.strip_suffix('d').filter(|_| !name.is_empty())? {
        "" => 0,
        digits => digits.parse::<u8>().ok()?,
    };
    Some((name, width.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(template: &str, id: &str) -> Option<String> {
        let mut url = String::new();
        let representation = Representation { id: Some(id.into()), bandwidth: Some(800) };
        expand(template, &representation, '0', &mut url).ok().map(|()| url)
    }

    #[test]
    fn identifiers_expand_to_manifest_values_and_numbers_to_one_digit() {
        for (template, url) in [
            ("$RepresentationID$/$Bandwidth$-$Number$.m4s", "v/800-0.m4s"),
            ("$Bandwidth%06d$-$Bandwidth%02d$-$Bandwidth%d$", "000800-800-800"),
            ("$Time%012d$_$SubNumber$", "0_0"),
            ("a$$b$$$Number$%20", "a$b$0%20"),
        ] {
            assert_eq!(expanded(template, "v").as_deref(), Some(url));
        }
    }

    #[test]
    fn malformed_unknown_and_oversized_templates_are_rejected() {
        for template in ["$Number", "a$", "$Name$", "$number$", "$Number%x$", "$%d$", "$Time%999d$"]
        {
            assert_eq!(expanded(template, "v"), None, "{template}");
        }
        assert_eq!(expanded("$RepresentationID$$RepresentationID$", &"a".repeat(5000)), None);
    }
}
