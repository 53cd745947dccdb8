//! Reads the URLs of a DASH manifest (ISO/IEC 23009-1), and who inherits them.
//!
//! The MPD, its periods, their adaptation sets and their representations are levels. Each may add
//! bases, and name segments for all the representations below it.

use std::ops::Range;

use super::xml::{self, Element, Item, TextSpan, UrlOccurrence};
use crate::session::playlist::budget::WorkBudget;
use crate::session::playlist::{NotRewritten, SkipReason, SkippedUrls};

/// By their depth.
const LEVEL_ELEMENTS: [&str; 4] = ["MPD", "Period", "AdaptationSet", "Representation"];
/// About what a level takes in memory, here and while its grants are made.
const LEVEL_COST: usize = 384;

/// An element and its attribute that name segments.
pub type SegmentKind = (&'static str, &'static str);

/// A level's own replace those of their kind above it.
const SEGMENT_KINDS: [SegmentKind; 9] = [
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
    pub others: Vec<(UrlOccurrence, OtherUrl)>,
}

#[derive(Default)]
pub struct Level {
    pub parent: Option<usize>,
    pub representation: Option<Representation>,
    /// An empty one stands for the base above it. One that cannot be read is None.
    pub bases: Vec<Option<UrlOccurrence>>,
    /// Each kind is here once.
    pub segments: Vec<(SegmentKind, Vec<UrlOccurrence>)>,
    /// It names a range of the base's bytes.
    pub has_ranges: bool,
}

pub struct Representation {
    pub id: Option<String>,
    pub bandwidth: Option<u64>,
}

pub enum OtherUrl {
    Location,
    /// The span of the whole element.
    PatchLocation(Range<usize>),
    XLink,
    /// A clock or a steering server. Players differ on whether the MPD's bases count for it.
    Service,
}

struct Reader<'r> {
    document: &'r str,
    budget: &'r mut WorkBudget,
    skipped: &'r mut SkippedUrls,
    manifest: Manifest,
    /// The levels that are open.
    open_levels: Vec<usize>,
    /// How many other elements are open below the last of them.
    depth: usize,
    /// The depth of an open `Event`. Its content is a message, often a third party's.
    event_depth: Option<usize>,
}

impl Manifest {
    pub fn parse(
        document: &str,
        budget: &mut WorkBudget,
        skipped: &mut SkippedUrls,
    ) -> Result<Self, NotRewritten> {
        let (manifest, open_levels) = Default::default();
        let mut reader = Reader {
            document,
            budget,
            skipped,
            manifest,
            open_levels,
            depth: 0,
            event_depth: None,
        };
        xml::read(document, |item| match item {
            Item::Start(element) => reader.start(element),
            Item::End { name, span, text } => reader.end(name, span, text),
        })?;
        Some(reader.manifest)
            .filter(|manifest| !manifest.levels.is_empty())
            .ok_or(NotRewritten::NoPlaylist)
    }

    /// The level `at` and those above it, the nearest first.
    pub fn self_and_ancestors(&self, index: usize) -> impl Iterator<Item = (usize, &Level)> {
        let with_level = |index| Some((index, self.levels.get(index)?));
        std::iter::successors(with_level(index), move |(_, level): &(_, &Level)| {
            with_level(level.parent?)
        })
    }
}

impl Reader<'_> {
    fn start(&mut self, element: &Element) -> Result<(), NotRewritten> {
        if self.depth == 0 && LEVEL_ELEMENTS.get(self.open_levels.len()) == Some(&element.name()) {
            self.open_level(element)?;
        } else if self.open_levels.is_empty() {
            return Err(NotRewritten::NoPlaylist);
        } else {
            self.depth += 1;
            self.event_depth =
                self.event_depth.or((element.name() == "Event").then_some(self.depth));
        }
        if self.event_depth.is_some() { Ok(()) } else { self.read_attributes(element) }
    }

    fn end(
        &mut self,
        name: &str,
        span: Range<usize>,
        text: &[TextSpan],
    ) -> Result<(), NotRewritten> {
        self.event_depth.take_if(|depth| *depth == self.depth);
        let Some(depth) = self.depth.checked_sub(1) else {
            self.open_levels.pop();
            return Ok(());
        };
        self.depth = depth;
        match (depth, name) {
            (0, "BaseURL") => {
                let base = self.parse_url(text)?;
                self.current_level()?.bases.push(base);
                Ok(())
            }
            (0, "Location") => self.add_other(text, OtherUrl::Location),
            (0, "PatchLocation") => self.add_other(text, OtherUrl::PatchLocation(span)),
            (0, "ContentSteering") => self.add_other(text, OtherUrl::Service),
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
        let parent = self.open_levels.last().copied();
        self.open_levels.push(self.manifest.levels.len());
        self.manifest.levels.push(Level { parent, representation, ..Level::default() });
        Ok(())
    }

    fn read_attributes(&mut self, element: &Element) -> Result<(), NotRewritten> {
        let (name, document) = (element.name(), self.document);
        // The other schemes have a time or a time server as their value.
        let is_fetched = |scheme: TextSpan| scheme.raw(document).contains(":utc:http-");
        let is_clock =
            name == "UTCTiming" && element.attribute("schemeIdUri").is_some_and(is_fetched);
        let mut has_file = false;
        for (attribute, value) in element.attributes() {
            if let Some(&kind) = SEGMENT_KINDS.iter().find(|&&kind| kind == (name, attribute)) {
                // One that cannot be read still hides those above it.
                let occurrence = self.parse_url(&[value])?;
                if occurrence.as_ref().is_none_or(|occurrence| !occurrence.url.is_empty()) {
                    has_file |= attribute != "index";
                    self.current_level()?.add_segment(kind, occurrence);
                }
            } else if attribute.ends_with(":href") {
                self.add_other(&[value], OtherUrl::XLink)?;
            } else if is_clock && attribute == "value" {
                for word in value.words(document) {
                    self.add_other(&[word], OtherUrl::Service)?;
                }
            }
        }
        let may_be_range =
            name != "SegmentTemplate" && SEGMENT_KINDS.iter().any(|kind| kind.0 == name);
        self.current_level()?.has_ranges |= may_be_range && !has_file || name == "SegmentBase";
        Ok(())
    }

    fn add_other(&mut self, pieces: &[TextSpan], kind: OtherUrl) -> Result<(), NotRewritten> {
        let occurrence = self.parse_url(pieces)?.filter(|occurrence| !occurrence.url.is_empty());
        self.manifest.others.extend(occurrence.map(|occurrence| (occurrence, kind)));
        Ok(())
    }

    /// None for a URL that cannot be read.
    fn parse_url(&mut self, pieces: &[TextSpan]) -> Result<Option<UrlOccurrence>, NotRewritten> {
        let occurrence = UrlOccurrence::parse(self.document, pieces);
        if let (None, [first, ..]) = (&occurrence, pieces) {
            self.skipped.add(SkipReason::UnknownEntity, first.raw(self.document).trim().as_bytes());
        }
        self.budget.spend(
            size_of::<UrlOccurrence>()
                + occurrence.as_ref().map_or(0, |occurrence| occurrence.url.len()),
        )?;
        Ok(occurrence)
    }

    /// The innermost that is open.
    fn current_level(&mut self) -> Result<&mut Level, NotRewritten> {
        let level = self.open_levels.last().and_then(|&index| self.manifest.levels.get_mut(index));
        level.ok_or(NotRewritten::NoPlaylist)
    }
}

impl Level {
    fn add_segment(&mut self, kind: SegmentKind, occurrence: Option<UrlOccurrence>) {
        match self.segments.iter_mut().find(|(known, _)| *known == kind) {
            Some((_, occurrences)) => occurrences.extend(occurrence),
            None => self.segments.push((kind, occurrence.into_iter().collect())),
        }
    }
}
