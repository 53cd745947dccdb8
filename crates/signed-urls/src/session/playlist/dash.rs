//! Finds the URLs in a DASH manifest (ISO/IEC 23009-1).
//!
//! The MPD, its periods, their adaptation sets and their representations are levels. Each may add
//! bases, and name segments for all the representations below it. So the manifest is read whole,
//! and each URL then gets a grant for what it means to each of those.

use std::ops::Range;

use super::granting::{Granter, LONGEST_URL, Role};
use super::reference::Place;
use super::xml::{self, Element, Item, Piece, Site};
use super::{NotRewritten, Obstacle, Output};

/// By their depth.
const LEVELS: [&str; 4] = ["MPD", "Period", "AdaptationSet", "Representation"];

/// The attributes that name segments. A level's own replace those of their kind above it.
const SEGMENTS: [(&str, &str); 9] = [
    ("SegmentTemplate", "media"),
    ("SegmentURL", "media"),
    ("SegmentTemplate", "initialization"),
    ("SegmentTemplate", "index"),
    ("SegmentTemplate", "bitstreamSwitching"),
    ("SegmentURL", "index"),
    ("Initialization", "sourceURL"),
    ("RepresentationIndex", "sourceURL"),
    ("BitstreamSwitching", "sourceURL"),
];

#[derive(Default)]
struct Manifest<'d> {
    document: &'d str,
    levels: Vec<Level>,
    /// The URLs that belong to no representation.
    others: Vec<(Site, Other)>,
    /// The URLs that could not be read, as they are written.
    unreadable: Vec<&'d str>,
}

#[derive(Default)]
struct Level {
    parent: Option<usize>,
    representation: Option<Representation>,
    bases: Vec<Site>,
    /// By their place in [`SEGMENTS`].
    segments: Vec<(usize, Site)>,
    /// Which of those kinds it has.
    kinds: [bool; SEGMENTS.len()],
    /// It names a range of the base's bytes.
    has_ranges: bool,
}

struct Representation {
    id: Option<String>,
    bandwidth: Option<u64>,
}

enum Other {
    Location,
    /// The span of the whole element.
    PatchLocation(Range<usize>),
    Link,
    /// Players differ on whether the MPD's bases count for it.
    Service,
}

enum Edit<'m> {
    Grant(&'m Site, String),
    Remove(&'m Range<usize>),
}

pub fn rewrite(granter: &mut Granter, output: &mut Output) -> Result<(), NotRewritten> {
    let document = xml::as_text(output.original);
    let manifest = Manifest::read(&document).ok_or(NotRewritten::NoPlaylist)?;
    for url in &manifest.unreadable {
        granter.obstacles.add(Obstacle::UnknownSyntax, url.as_bytes());
    }
    let mut edits = manifest.edits(granter)?;
    edits.sort_by_key(|edit| match edit {
        Edit::Grant(site, _) => site.end,
        Edit::Remove(span) => span.start,
    });
    for edit in edits {
        match edit {
            // It stood in an element that is gone.
            Edit::Grant(site, _) if site.end < output.copied => {}
            Edit::Grant(site, grant) => {
                let joint = if site.is_cdata { "&" } else { "&amp;" };
                output.add_grant(
                    site.end,
                    if site.url.contains('?') { joint } else { "?" },
                    &grant,
                );
            }
            Edit::Remove(span) => output.leave_out(span.start, span.end),
        }
    }
    Ok(())
}

impl<'d> Manifest<'d> {
    fn read(document: &'d str) -> Option<Self> {
        let mut manifest = Self { document, ..Self::default() };
        // The levels that are open, and below the last of them the other elements.
        let (mut levels, mut below) = (Vec::new(), Vec::<String>::new());
        xml::read(document, |item| {
            match item {
                Item::Start(element) => {
                    if below.is_empty() && LEVELS.get(levels.len()) == Some(&element.name()) {
                        levels.push(manifest.add_level(element, levels.last().copied()));
                    } else {
                        below.push(element.name().into());
                    }
                    manifest.read_attributes(element, *levels.last()?);
                }
                Item::End(span, text) => match below.pop() {
                    Some(name) if below.is_empty() => {
                        manifest.read_text(&name, *levels.last()?, span, text)
                    }
                    Some(_) => {}
                    None => drop(levels.pop()),
                },
            }
            Some(())
        })?;
        (!manifest.levels.is_empty()).then_some(manifest)
    }

    fn add_level(&mut self, element: &Element, parent: Option<usize>) -> usize {
        let value = |name| element.attribute(name)?.unescaped(self.document);
        let representation = (element.name() == "Representation").then(|| Representation {
            id: value("id"),
            bandwidth: value("bandwidth").and_then(|text| text.trim().parse().ok()),
        });
        self.levels.push(Level { parent, representation, ..Level::default() });
        self.levels.len() - 1
    }

    fn read_attributes(&mut self, element: &Element, level: usize) -> Option<()> {
        let (name, document) = (element.name(), self.document);
        let mut has_url = false;
        for (attribute, value) in element.attributes() {
            if let Some(kind) = SEGMENTS.iter().position(|&known| known == (name, attribute)) {
                let site = self.site(&[value]);
                has_url |= site.is_some() && attribute != "index";
                let level = self.levels.get_mut(level)?;
                *level.kinds.get_mut(kind)? |= site.is_some();
                level.segments.extend(site.map(|site| (kind, site)));
            } else if attribute.ends_with(":href") {
                self.add_other(&[value], Other::Link);
            } else if (name, attribute) == ("UTCTiming", "value")
                && is_fetched_clock(element, document)
            {
                value.words(document).for_each(|word| self.add_other(&[word], Other::Service));
            }
        }
        let may_be_range =
            SEGMENTS.iter().any(|&(known, _)| known == name && name != "SegmentTemplate");
        self.levels.get_mut(level)?.has_ranges |= may_be_range && !has_url;
        Some(())
    }

    fn read_text(&mut self, name: &str, level: usize, span: Range<usize>, text: &[Piece]) {
        match name {
            "BaseURL" => {
                // An empty base is the one above it.
                let site = self.site(text).unwrap_or_default();
                self.levels
                    .get_mut(level)
                    .into_iter()
                    .for_each(|level| level.bases.push(site.clone()));
            }
            "Location" => self.add_other(text, Other::Location),
            "PatchLocation" => self.add_other(text, Other::PatchLocation(span)),
            "ContentSteering" => self.add_other(text, Other::Service),
            _ => {}
        }
    }

    fn add_other(&mut self, pieces: &[Piece], kind: Other) {
        let site = self.site(pieces);
        self.others.extend(site.map(|site| (site, kind)));
    }

    /// None for a URL that is empty, or cannot be read.
    fn site(&mut self, pieces: &[Piece]) -> Option<Site> {
        let site = Site::of(self.document, pieces);
        if site.is_none() {
            self.unreadable.extend(pieces.first().map(|piece| piece.as_written(self.document)));
        }
        site.filter(|site| !site.url.is_empty())
    }

    fn edits(&self, granter: &mut Granter) -> Result<Vec<Edit<'_>>, NotRewritten> {
        let own = [granter.own_place()];
        let bases = self.resolve_bases(granter, &own)?;
        let bases_of = |level: Option<usize>| {
            level.and_then(|at| bases.get(at)).map_or(&own[..], Vec::as_slice)
        };
        let users = self.users();
        let mut edits = Vec::new();

        for (at, (level, users)) in self.levels.iter().zip(&users).enumerate() {
            for (kind, site) in &level.segments {
                let is_template =
                    SEGMENTS.get(*kind).is_some_and(|&(name, _)| name == "SegmentTemplate");
                for &(user, representation) in users.segments.get(*kind).into_iter().flatten() {
                    let template = is_template.then_some(representation);
                    cover_segments(granter, bases_of(Some(user)), &site.url, template)?;
                }
                edits.extend(finish(granter, Role::Media, site)?);
            }
            // On a directory a query is lost, or breaks ffmpeg.
            let is_file =
                |site: &&Site| users.fetch_base && !site.url.is_empty() && !site.url.ends_with('/');
            for site in level.bases.iter().filter(is_file) {
                cover_segments(granter, bases_of(level.parent), &site.url, None)?;
                edits.extend(finish(granter, Role::Media, site)?);
            }
            granter.spend(bases_of(Some(at)).len())?;
        }

        for (site, kind) in &self.others {
            let (role, url) = (
                if matches!(kind, Other::Location) { Role::Playlist } else { Role::Media },
                site.url.as_bytes(),
            );
            if let Other::PatchLocation(span) = kind {
                // Players prefer it to the manifest, and a patch's URLs would have no grants.
                edits.extend(granter.follow(&own[0], url)?.path().map(|_| Edit::Remove(span)));
                continue;
            }
            let more = if matches!(kind, Other::Service) { bases_of(Some(0)) } else { &[] };
            own.iter().chain(more).try_for_each(|base| granter.cover(role, base, url, None))?;
            edits.extend(finish(granter, role, site)?);
        }
        Ok(edits)
    }

    /// For each level, the places that its URLs are relative to.
    fn resolve_bases(
        &self,
        granter: &mut Granter,
        own: &[Place],
    ) -> Result<Vec<Vec<Place>>, NotRewritten> {
        let mut resolved: Vec<Vec<Place>> = Vec::with_capacity(self.levels.len());
        for level in &self.levels {
            let mut places = Vec::new();
            for above in level.parent.and_then(|at| resolved.get(at)).map_or(own, Vec::as_slice) {
                if level.bases.is_empty() {
                    places.push(granter.follow(above, b"")?);
                }
                for base in &level.bases {
                    places.push(granter.follow(above, base.url.as_bytes())?);
                }
            }
            places.sort_unstable();
            places.dedup();
            resolved.push(places);
        }
        Ok(resolved)
    }

    /// For each level, what the representations take from it.
    fn users(&self) -> Vec<Users<'_>> {
        let mut users: Vec<Users> = self.levels.iter().map(|_| Users::default()).collect();
        for (at, level) in self.levels.iter().enumerate() {
            let Some(representation) = &level.representation else { continue };
            let nearest = |has: &dyn Fn(&Level) -> bool| {
                let mut chain = std::iter::successors(Some(at), |&at| self.levels.get(at)?.parent);
                chain.find(|&at| self.levels.get(at).is_some_and(has))
            };
            let owners: [_; SEGMENTS.len()] =
                std::array::from_fn(|kind| nearest(&|level| level.kinds.get(kind) == Some(&true)));
            for (kind, owner) in owners.into_iter().enumerate() {
                let list = owner.and_then(|owner| users.get_mut(owner)?.segments.get_mut(kind));
                list.into_iter().for_each(|list| list.push((at, representation)));
            }
            let has_no_media = matches!(owners, [None, None, ..]);
            if has_no_media || nearest(&|level| level.has_ranges).is_some() {
                let owner =
                    nearest(&|level| !level.bases.is_empty()).and_then(|at| users.get_mut(at));
                owner.into_iter().for_each(|owner| owner.fetch_base = true);
            }
        }
        users
    }
}

#[derive(Default)]
struct Users<'m> {
    /// For each kind of segment, the representations that inherit it, with their levels.
    segments: [Vec<(usize, &'m Representation)>; SEGMENTS.len()],
    /// One of them fetches the level's base as a file.
    fetch_base: bool,
}

/// The other schemes have a time or a time server as their value.
fn is_fetched_clock(element: &Element, document: &str) -> bool {
    element
        .attribute("schemeIdUri")
        .is_some_and(|scheme| scheme.as_written(document).contains(":utc:http-"))
}

/// Covers `url` under each of `bases`; with a representation, as its template.
fn cover_segments(
    granter: &mut Granter,
    bases: &[Place],
    url: &str,
    template_for: Option<&Representation>,
) -> Result<(), NotRewritten> {
    granter.spend(url.len())?;
    let forms = match template_for {
        Some(representation) => {
            expand(url, representation, '0').zip(expand(url, representation, '1').map(Some))
        }
        None => Some((url.into(), None)),
    };
    let Some((zeros, ones)) = forms else {
        granter.obstacles.add(Obstacle::UnknownSyntax, url.as_bytes());
        return granter.spend(LONGEST_URL);
    };
    let ones = ones.as_deref().map(str::as_bytes);
    bases.iter().try_for_each(|base| granter.cover(Role::Media, base, zeros.as_bytes(), ones))
}

fn finish<'m>(
    granter: &mut Granter,
    role: Role,
    site: &'m Site,
) -> Result<Option<Edit<'m>>, NotRewritten> {
    Ok(granter.finish(role, site.url.as_bytes())?.map(|grant| Edit::Grant(site, grant.into())))
}

/// What `template` is for `representation`, with `digit` for each number of the player's choice.
fn expand(template: &str, representation: &Representation, digit: char) -> Option<String> {
    let mut pieces = template.split('$');
    let mut url = String::from(pieces.next()?);
    while let Some(identifier) = pieces.next() {
        let (name, width) = match identifier.split_once('%') {
            Some((name, format)) => {
                (name, format.strip_suffix('d')?.parse::<u8>().map_or(0, usize::from))
            }
            None => (identifier, 0),
        };
        match name {
            "" => url.push('$'),
            "Number" | "SubNumber" | "Time" => url.push(digit),
            "Bandwidth" => url += &format!("{:0width$}", representation.bandwidth?),
            // It must not start a query or a fragment, which would take the grant's place.
            "RepresentationID" => {
                url += representation
                    .id
                    .as_deref()
                    .filter(|id| id.len() < LONGEST_URL && !id.contains(['?', '#']))?
            }
            _ => return None,
        }
        url += pieces.next().filter(|_| url.len() <= LONGEST_URL)?;
    }
    Some(url)
}
