//! Finds the URLs in the two JSON documents that a playlist can name: an HLS interstitial's asset
//! list, and a content steering manifest.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::NotRewritten;
use super::edits::{EditList, Separator};
use super::reference::ResolvedUrl;
use super::skipped::SkipReason;
use super::targets::TargetCollector;
use crate::session::url_grant::Role;
use crate::wire::bytes::{offset, split_at};

#[derive(Deserialize)]
struct AssetList<'j> {
    #[serde(rename = "ASSETS", borrow)]
    assets: Vec<&'j RawValue>,
}

#[derive(Deserialize)]
struct Asset<'j> {
    #[serde(rename = "URI", borrow)]
    uri: &'j RawValue,
}

#[derive(Deserialize)]
struct SteeringManifest<'j> {
    #[serde(rename = "RELOAD-URI", borrow)]
    reload_uri: Option<&'j RawValue>,
}

/// Records a grant for the `URI` of each asset in an asset list.
pub fn find_asset_urls(
    collector: &mut TargetCollector,
    edits: &mut EditList,
) -> Result<(), NotRewritten> {
    // The number of commas bounds the length of the list, before any memory is taken for it.
    let max_assets = memchr::memchr_iter(b',', edits.source).count();
    collector.budget.spend(edits.source.len() + 2 * max_assets * size_of::<&RawValue>())?;
    let base = collector.playlist_url();
    for asset in parse_object::<AssetList>(edits.source)?.assets {
        collector.budget.spend(asset.get().len())?;
        if let Ok(Asset { uri }) = parse_object(asset.get().as_bytes()) {
            add_grant(collector, edits, &base, uri, Role::Playlist)?;
        }
    }
    Ok(())
}

/// Records a grant for the `RELOAD-URI` of a steering manifest.
pub fn find_reload_url(
    collector: &mut TargetCollector,
    edits: &mut EditList,
) -> Result<(), NotRewritten> {
    collector.budget.spend(edits.source.len())?;
    let base = collector.playlist_url();
    match parse_object::<SteeringManifest>(edits.source)?.reload_uri {
        Some(uri) => add_grant(collector, edits, &base, uri, Role::SteeringManifest),
        None => Ok(()),
    }
}

/// Parses a JSON object. serde alone would also accept an array of the fields' values.
fn parse_object<'j, T: Deserialize<'j>>(json: &'j [u8]) -> Result<T, NotRewritten> {
    let is_object = json.trim_ascii_start().starts_with(b"{");
    is_object.then(|| serde_json::from_slice(json).ok()).flatten().ok_or(NotRewritten::NotAPlaylist)
}

/// Adds a grant to `value` if it is a string. `value` must be a slice of `edits.source`.
fn add_grant(
    collector: &mut TargetCollector,
    edits: &mut EditList,
    base: &ResolvedUrl,
    value: &RawValue,
    role: Role,
) -> Result<(), NotRewritten> {
    let [b'"', escaped @ .., b'"'] = value.get().as_bytes() else { return Ok(()) };
    let escaped = without_fragment(escaped.trim_ascii());
    collector.budget.spend(2 * escaped.len())?;
    match serde_json::from_slice::<String>(&[b"\"", escaped, b"\""].concat()) {
        Ok(url) if url.is_empty() => {}
        Ok(url) => {
            collector.add_target(base, url.as_bytes(), None)?;
            if let Some(grant) = collector.finish_grant(role, url.as_bytes()) {
                let end = offset(edits.source, escaped) + escaped.len();
                edits.add_grant(end, Separator::after(url.as_bytes()), grant);
            }
        }
        Err(_) => collector.skipped.add(SkipReason::Malformed, escaped),
    }
    Ok(())
}

/// Returns the content of a JSON string up to its first `#`, which may be written as an escape.
fn without_fragment(escaped: &[u8]) -> &[u8] {
    let mut rest = escaped;
    loop {
        rest = match rest {
            [] | [b'#', ..] | [b'\\', b'u', b'0', b'0', b'2', b'3', ..] => break,
            [b'\\', _, after @ ..] | [_, after @ ..] => after,
        };
    }
    split_at(escaped, escaped.len() - rest.len()).0
}

#[cfg(test)]
mod tests {
    use crate::session::playlist::testing::{check_as, try_rewrite_as};
    use crate::session::playlist::{Format, NotRewritten};

    #[test]
    fn each_asset_gets_a_playlist_grant() {
        let list = r#"{"URI": "no", "ASSETS": [{"DURATION": 1.50, "URI": "a.m3u8?<P>"}, 7, ["no"],
            {"URI": "\/v\/b?x=1\u0026y=\u00e9&<P>\u0023t"}, {"X": {"URI": "no"}, "URI": " c?<P>#t "},
            {"URI": null}, {"URI": ""}, {"URI": "https://other.test/v/d"}]}"#;
        let notes =
            check_as(Format::AssetList, list, &["/v/a/a.m3u8", "/v/b?x=1&y=%C3%A9", "/v/a/c"]);
        assert_eq!(notes, [""; 0]);
    }

    #[test]
    fn a_steering_manifest_gets_a_grant_only_for_its_reload_uri() {
        let manifest = r#"{"TTL": 1, "RELOAD-URI": "next?s=1&<S>", "ASSETS": [{"URI": "no"}]}"#;
        check_as(Format::SteeringManifest, manifest, &["/v/a/next?s=1"]);
        check_as(Format::SteeringManifest, r#"{"TTL": 1}"#, &[]);
    }

    #[test]
    fn a_body_of_another_format_is_not_rewritten() {
        for (format, body) in [
            (Format::AssetList, "#EXTM3U\n1.ts"),
            (Format::AssetList, r#"{"RELOAD-URI": "a"}"#),
            (Format::AssetList, r#"{"ASSETS": [{"URI": "a"}]"#),
            (Format::SteeringManifest, r#"["a"]"#),
            (Format::HlsOrDash, r#"{"ASSETS": [{"URI": "a"}]}"#),
        ] {
            let outcome = try_rewrite_as(format, body.as_bytes());
            assert_eq!(outcome.err(), Some(NotRewritten::NotAPlaylist), "{body}");
        }
    }

    #[test]
    fn a_list_of_millions_of_values_exceeds_the_work_budget() {
        let list = format!(r#"{{"ASSETS": [{}0]}}"#, "0,".repeat(5_000_000));
        let outcome = try_rewrite_as(Format::AssetList, list.as_bytes());
        assert_eq!(outcome.err(), Some(NotRewritten::TooLarge));
    }
}
