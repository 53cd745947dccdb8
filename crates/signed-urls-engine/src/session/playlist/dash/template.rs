//! Expands the `$…$` identifiers of a DASH `SegmentTemplate`.

use super::mpd::Representation;
use crate::session::playlist::skipped::SkipReason;
use crate::session::playlist::targets::MAX_URL_LEN;

/// Which of a template's two samples to expand. They differ only in the numbers that the player
/// chooses: `$Number$`, `$SubNumber$` and `$Time$`.
#[derive(Clone, Copy)]
pub enum Sample {
    /// Each number is `0`.
    Zeros,
    /// Each number is `1`, or `a` or `A` if it is hexadecimal.
    Ones,
}

/// Appends the expansion of `template` for `representation` to `url`.
pub fn expand(
    template: &str,
    representation: &Representation,
    sample: Sample,
    url: &mut String,
) -> Result<(), SkipReason> {
    let unknown = SkipReason::UnknownTemplate;
    let mut pieces = template.split('$');
    url.push_str(pieces.next().unwrap_or_default());
    while let Some(identifier) = pieces.next() {
        match parse_identifier(identifier).ok_or(unknown)? {
            ("", ..) => url.push('$'),
            ("Number" | "SubNumber" | "Time", _, conversion) => {
                url.push(match (sample, conversion) {
                    (Sample::Zeros, _) => '0',
                    (Sample::Ones, 'x') => 'a',
                    (Sample::Ones, 'X') => 'A',
                    (Sample::Ones, _) => '1',
                })
            }
            ("Bandwidth", width, conversion) => {
                let bandwidth = representation.bandwidth.ok_or(unknown)?;
                url.push_str(&match conversion {
                    'x' => format!("{bandwidth:0width$x}"),
                    'X' => format!("{bandwidth:0width$X}"),
                    'o' => format!("{bandwidth:0width$o}"),
                    _ => format!("{bandwidth:0width$}"),
                });
            }
            ("RepresentationID", ..) => match representation.id.as_deref().ok_or(unknown)? {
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

/// Splits an identifier such as `Number%05d` into its name, its width and its `printf` conversion.
fn parse_identifier(identifier: &str) -> Option<(&str, usize, char)> {
    let Some((name, format)) = identifier.split_once('%') else {
        return Some((identifier, 0, 'd'));
    };
    let width =
        match format.strip_suffix(['d', 'i', 'u', 'o', 'x', 'X']).filter(|_| !name.is_empty())? {
            "" => 0,
            digits => digits.parse::<u8>().ok()?,
        };
    Some((name, width.into(), format.chars().next_back()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(template: &str, id: &str) -> Option<String> {
        let mut url = String::new();
        let representation = Representation { id: Some(id.into()), bandwidth: Some(800) };
        expand(template, &representation, Sample::Zeros, &mut url).ok().map(|()| url)
    }

    #[test]
    fn identifiers_expand_to_manifest_values_and_numbers_to_one_digit() {
        for (template, url) in [
            ("$RepresentationID$/$Bandwidth$-$Number$.m4s", "v/800-0.m4s"),
            ("$Bandwidth%06d$-$Bandwidth%02d$-$Bandwidth%d$", "000800-800-800"),
            ("$Bandwidth%04x$-$Bandwidth%o$-$Number%08X$", "0320-1440-0"),
            ("$Time%012d$_$SubNumber$", "0_0"),
            ("a$$b$$$Number$%20", "a$b$0%20"),
        ] {
            assert_eq!(expanded(template, "v").as_deref(), Some(url));
        }
    }

    #[test]
    fn malformed_unknown_and_oversized_templates_are_rejected() {
        for template in ["$Number", "a$", "$Name$", "$number$", "$Number%s$", "$%d$", "$Time%999d$"]
        {
            assert_eq!(expanded(template, "v"), None, "{template}");
        }
        assert_eq!(expanded("$RepresentationID$$RepresentationID$", &"a".repeat(5000)), None);
    }
}
