//! Reads the URLs of a DASH manifest (ISO/IEC 23009-1), and who inherits them.
//!
//! The MPD, its periods, their adaptation sets and their representations are levels. Each may add
//! bases, and name segments for all the representations below it.

use std::ops::Range;

use super::xml::{self, Element, Item, Piece, Site};
use crate::session::playlist::budget::Budget;
use crate::session::playlist::{NotRewritten, Obstacle, Obstacles};

/// By their depth.
const LEVELS: [&str; 4] = ["MPD", "Period", "AdaptationSet", "Representation"];
/// About what a level takes in memory, here and while its grants are made.
const LEVEL_COST: usize = 384;

/// An element and its attribute that name segments.
pub type Kind = (&'static str, &'static str);

/// A level's own replace those of their kind above it.
const KINDS: [Kind; 9] = [
    ("SegmentTemplate", "media"),
    ("SegmentTemplate", "initialization"),
    ("SegmentTemplate", "index"),
    ("SegmentTemplate", "bitstreamSwitching"),
    ("SegmentURL", "media"),
    ("SegmentURL", "index"),
    ("Initialization", "sourceURL"),
    ("RepresentationIndex", "sourceURL"),
    ("BitstreamSwitching", "sourceURL"),
];

#[derive(Default)]
pub struct Manifest {
    /// In the document's order, so each comes after its parent.
    pub levels: Vec<Level>,
    /// The URLs that belong to no representation.
    pub others: Vec<(Site, Other)>,
}

#[derive(Default)]
pub struct Level {
    pub parent: Option<usize>,
    pub representation: Option<Representation>,
    /// An empty one stands for the base above it. One that cannot be read is None.
    pub bases: Vec<Option<Site>>,
    /// Each kind is here once.
    pub segments: Vec<(Kind, Vec<Site>)>,
    /// It names a range of the base's bytes.
    pub has_ranges: bool,
}

pub struct Representation {
    pub id: Option<String>,
    pub bandwidth: Option<u64>,
}

pub enum Other {
    Location,
    /// The span of the whole element.
    PatchLocation(Range<usize>),
    Link,
    /// A clock or a steering server. Players differ on whether the MPD's bases count for it.
    Service,
}

struct Reader<'r> {
    document: &'r str,
    budget: &'r mut Budget,
    obstacles: &'r mut Obstacles,
    manifest: Manifest,
    /// The levels that are open.
    open: Vec<usize>,
    /// How many other elements are open below the last of them.
    depth: usize,
    /// The depth of an open `Event`. Its content is a message, often a third party's.
    event: Option<usize>,
}

impl Manifest {
    pub fn read(
        document: &str,
        budget: &mut Budget,
        obstacles: &mut Obstacles,
    ) -> Result<Self, NotRewritten> {
        let (manifest, open) = Default::default();
        let mut reader =
            Reader { document, budget, obstacles, manifest, open, depth: 0, event: None };
        xml::read(document, |item| match item {
            Item::Start(element) => reader.start(element),
            Item::End { name, span, text } => reader.end(name, span, text),
        })?;
        Some(reader.manifest).filter(|it| !it.levels.is_empty()).ok_or(NotRewritten::NoPlaylist)
    }

    /// The level `at` and those above it, the nearest first.
    pub fn upwards(&self, at: usize) -> impl Iterator<Item = (usize, &Level)> {
        let with_level = |at| Some((at, self.levels.get(at)?));
        std::iter::successors(with_level(at), move |(_, level): &(_, &Level)| {
            with_level(level.parent?)
        })
    }
}

impl Reader<'_> {
    fn start(&mut self, element: &Element) -> Result<(), NotRewritten> {
        if self.depth == 0 && LEVELS.get(self.open.len()) == Some(&element.name()) {
            self.open_level(element)?;
        } else if self.open.is_empty() {
            return Err(NotRewritten::NoPlaylist);
        } else {
            self.depth += 1;
            self.event = self.event.or((element.name() == "Event").then_some(self.depth));
        }
        if self.event.is_some() { Ok(()) } else { self.read_attributes(element) }
    }

    fn end(&mut self, name: &str, span: Range<usize>, text: &[Piece]) -> Result<(), NotRewritten> {
        self.event.take_if(|depth| *depth == self.depth);
        let Some(depth) = self.depth.checked_sub(1) else {
            self.open.pop();
            return Ok(());
        };
        self.depth = depth;
        match (depth, name) {
            (0, "BaseURL") => {
                let base = self.site(text)?;
                self.level()?.bases.push(base);
                Ok(())
            }
            (0, "Location") => self.add_other(text, Other::Location),
            (0, "PatchLocation") => self.add_other(text, Other::PatchLocation(span)),
            (0, "ContentSteering") => self.add_other(text, Other::Service),
            _ => Ok(()),
        }
    }

    fn open_level(&mut self, element: &Element) -> Result<(), NotRewritten> {
        self.budget.spend(LEVEL_COST)?;
        let value = |name| element.attribute(name)?.unescaped(self.document);
        let representation = (element.name() == "Representation").then(|| Representation {
            // With one of these it would start a query or a fragment, and take the grant's place.
            id: value("id").filter(|id| !id.contains(['?', '#'])),
            bandwidth: value("bandwidth").and_then(|text| text.trim().parse().ok()),
        });
        let parent = self.open.last().copied();
        self.open.push(self.manifest.levels.len());
        self.manifest.levels.push(Level { parent, representation, ..Level::default() });
        Ok(())
    }

    fn read_attributes(&mut self, element: &Element) -> Result<(), NotRewritten> {
        let (name, document) = (element.name(), self.document);
        // The other schemes have a time or a time server as their value.
        let is_fetched = |scheme: Piece| scheme.as_written(document).contains(":utc:http-");
        let is_clock =
            name == "UTCTiming" && element.attribute("schemeIdUri").is_some_and(is_fetched);
        let mut has_file = false;
        for (attribute, value) in element.attributes() {
            if let Some(&kind) = KINDS.iter().find(|&&kind| kind == (name, attribute)) {
                // One that cannot be read still hides those above it.
                let site = self.site(&[value])?;
                if site.as_ref().is_none_or(|site| !site.url.is_empty()) {
                    has_file |= attribute != "index";
                    self.level()?.add_segment(kind, site);
                }
            } else if attribute.ends_with(":href") {
                self.add_other(&[value], Other::Link)?;
            } else if is_clock && attribute == "value" {
                for word in value.words(document) {
                    self.add_other(&[word], Other::Service)?;
                }
            }
        }
        let may_be_range = name != "SegmentTemplate" && KINDS.iter().any(|kind| kind.0 == name);
        self.level()?.has_ranges |= may_be_range && !has_file || name == "SegmentBase";
        Ok(())
    }

    fn add_other(&mut self, pieces: &[Piece], kind: Other) -> Result<(), NotRewritten> {
        let site = self.site(pieces)?.filter(|site| !site.url.is_empty());
        self.manifest.others.extend(site.map(|site| (site, kind)));
        Ok(())
    }

    /// None for a URL that cannot be read.
    fn site(&mut self, pieces: &[Piece]) -> Result<Option<Site>, NotRewritten> {
        let site = Site::of(self.document, pieces);
        if let (None, [first, ..]) = (&site, pieces) {
            self.obstacles.add(Obstacle::Entity, first.as_written(self.document).trim().as_bytes());
        }
        self.budget.spend(size_of::<Site>() + site.as_ref().map_or(0, |site| site.url.len()))?;
        Ok(site)
    }

    /// The innermost that is open.
    fn level(&mut self) -> Result<&mut Level, NotRewritten> {
        let level = self.open.last().and_then(|&at| self.manifest.levels.get_mut(at));
        level.ok_or(NotRewritten::NoPlaylist)
    }
}

impl Level {
    fn add_segment(&mut self, kind: Kind, site: Option<Site>) {
        match self.segments.iter_mut().find(|(known, _)| *known == kind) {
            Some((_, sites)) => sites.extend(site),
            None => self.segments.push((kind, site.into_iter().collect())),
        }
    }
}
