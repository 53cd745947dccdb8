//! Finds the images in a storyboard: a WebVTT file whose cues are the URLs of thumbnails.

use memchr::memmem;

use super::NotRewritten;
use super::edits::{EditList, Separator};
use super::hls::lines;
use super::targets::TargetCollector;
use crate::session::url_grant::Role;
use crate::wire::bytes::{offset, split_once};
use crate::wire::extension::extension;

const IMAGE_EXTENSIONS: [&str; 6] = ["avif", "gif", "jpeg", "jpg", "png", "webp"];

/// Records a grant for each cue that names an image.
pub fn find_urls(
    collector: &mut TargetCollector,
    edits: &mut EditList,
) -> Result<(), NotRewritten> {
    let after_signature = edits.source.strip_prefix(b"WEBVTT").ok_or(NotRewritten::NotAPlaylist)?;
    if after_signature.first().is_some_and(|byte| !byte.is_ascii_whitespace()) {
        return Err(NotRewritten::NotAPlaylist);
    }
    let (base, mut follows_timing) = (collector.playlist_url(), false);
    // Empty lines are skipped, because `lines` gives one inside each CRLF.
    for line in lines(edits.source).filter(|line| !line.is_empty()) {
        collector.budget.spend(line.len())?;
        let is_timing = memmem::find(line, b"-->").is_some();
        if let Some(url) = image_url(line).filter(|_| follows_timing && !is_timing) {
            collector.add_target(&base, url, None)?;
            // Some players decode the character references in a cue, and others do not.
            if let Some(text) = str::from_utf8(url).ok().filter(|text| text.contains("&amp;")) {
                collector.add_target(&base, text.replace("&amp;", "&").as_bytes(), None)?;
            }
            if let Some(grant) = collector.finish_grant(Role::Media, url) {
                edits.add_grant(
                    offset(edits.source, url) + url.len(),
                    Separator::after(url),
                    grant,
                );
            }
        }
        follows_timing = is_timing;
    }
    Ok(())
}

/// Returns the URL in a cue's text, without its fragment, if it names an image or a region of one.
/// Other text is left alone, so that subtitles with a link of their own stay readable.
fn image_url(text: &[u8]) -> Option<&[u8]> {
    let (url, fragment) = split_once(text, b'#').unwrap_or((text, b""));
    let path = split_once(url, b'?').map_or(url, |(path, _)| path);
    let is_image = |found: &[u8]| {
        IMAGE_EXTENSIONS.iter().any(|known| found.eq_ignore_ascii_case(known.as_bytes()))
    };
    let is_whole_image = !url.contains(&b' ') && extension(path).is_some_and(is_image);
    (is_whole_image || !url.is_empty() && fragment.starts_with(b"xywh=")).then_some(url)
}

#[cfg(test)]
mod tests {
    use crate::session::playlist::testing::{check_as, try_rewrite_as};
    use crate::session::playlist::{Format, NotRewritten};

    #[test]
    fn each_cue_that_names_an_image_gets_a_grant() {
        let storyboard = "\u{FEFF}WEBVTT\r\n\r\nid.jpg\r\n00:00.000 --> 00:01.000\r\n1.JPG?<M>\r\n\r\n\
            00:01.000 --> 00:02.000\n../my sprite?n=1&<M>#xywh=0,0,9,9\n\n\
            00:02.000 --> 00:03.000\n2.png?a&amp;b&<M>";
        let targets = ["/v/a/1.JPG", "/v/my%20sprite?n=1", "/v/a/2.png?a&amp;b /v/a/2.png?a&b"];
        check_as(Format::Storyboard, storyboard, &targets);
    }

    #[test]
    fn other_text_gets_no_grant() {
        for text in ["Hello", "film.mp4", "Look at cat.jpg", "#xywh=0,0,9,9", "Hi\n\nNOTE\n1.jpg"] {
            let subtitles = format!("WEBVTT\n\n00:00.000 --> 00:01.000\n{text}\n");
            assert_eq!(check_as(Format::Storyboard, &subtitles, &[]), [""; 0]);
        }
    }

    #[test]
    fn a_body_of_another_format_is_not_rewritten() {
        for body in ["#EXTM3U\n1.ts", "WEBVTTX\n\n0 --> 1\n1.jpg", ""] {
            let outcome = try_rewrite_as(Format::Storyboard, body.as_bytes());
            assert_eq!(outcome.err(), Some(NotRewritten::NotAPlaylist), "{body}");
        }
    }
}
