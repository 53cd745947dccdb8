//! Expands the `$…$` identifiers of a DASH `SegmentTemplate`.

use crate::session::playlist::Obstacle;
use crate::session::playlist::granting::LONGEST_URL;
use super::mpd::Representation;

/// What `template` is for `representation`, with `digit` for each number of the player's choice.
pub fn expand(
    template: &str,
    representation: &Representation,
    digit: char,
) -> Result<String, Obstacle> {
    let unknown = Obstacle::UnknownTemplate;
    let mut pieces = template.split('$');
    let mut url = String::from(pieces.next().unwrap_or_default());
    while let Some(identifier) = pieces.next() {
        match name_and_width(identifier).ok_or(unknown)? {
            ("", _) => url.push('$'),
            ("Number" | "SubNumber" | "Time", _) => url.push(digit),
            ("Bandwidth", width) => {
                url += &format!("{:0width$}", representation.bandwidth.ok_or(unknown)?)
            }
            ("RepresentationID", _) => match representation.id.as_deref().ok_or(unknown)? {
                id if id.len() > LONGEST_URL => return Err(Obstacle::TooLong),
                // It would start a query or a fragment, and so take the grant's place.
                id if id.contains(['?', '#']) => return Err(unknown),
                id => url += id,
            },
            _ => return Err(unknown),
        }
        url += pieces.next().ok_or(unknown)?;
        if url.len() > LONGEST_URL {
            return Err(Obstacle::TooLong);
        }
    }
    Ok(url)
}

/// Takes `Number%05d` apart.
fn name_and_width(identifier: &str) -> Option<(&str, usize)> {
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

    fn of(template: &str, id: &str) -> Option<String> {
        expand(template, &Representation { id: Some(id.into()), bandwidth: Some(800) }, '0').ok()
    }

    #[test]
    fn values_are_the_manifests_and_numbers_one_digit() {
        for (template, url) in [
            ("$RepresentationID$/$Bandwidth$-$Number$.m4s", "v/800-0.m4s"),
            ("$Bandwidth%06d$-$Bandwidth%02d$-$Bandwidth%d$", "000800-800-800"),
            ("$Time%012d$_$SubNumber$", "0_0"),
            ("a$$b$$$Number$%20", "a$b$0%20"),
        ] {
            assert_eq!(of(template, "v").as_deref(), Some(url));
        }
    }

    #[test]
    fn what_players_would_not_agree_on_is_not_guessed() {
        for template in ["$Number", "a$", "$Name$", "$number$", "$Number%x$", "$%d$", "$Time%999d$"]
        {
            assert_eq!(of(template, "v"), None, "{template}");
        }
        for id in ["a?b", "a#b", &"a".repeat(5000)] {
            assert_eq!(of("$RepresentationID$$RepresentationID$", id), None);
        }
    }
}
