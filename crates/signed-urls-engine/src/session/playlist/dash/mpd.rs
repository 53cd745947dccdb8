//! Parses a DASH manifest (ISO/IEC 23009-1) into its URLs and the hierarchy through which they are
//! inherited.
//!
//! A level is an `MPD`, `Period`, `AdaptationSet` or `Representation` element. Each level may add
//! base URLs, and may define segment URLs for all the representations below it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::url_query::QueryInfo;
use super::xml::{self, Element, Item, TextSpan, UrlOccurrence};
use crate::session::playlist::NotRewritten;
use crate::session::playlist::budget::WorkBudget;
use crate::session::playlist::skipped::{SkipReason, SkippedUrls};

/// The names of the elements that are levels, indexed by nesting depth.
const LEVEL_ELEMENTS: [&str; 4] = ["MPD", "Period", "AdaptationSet", "Representation"];
/// The approximate number of bytes that a level takes, during parsing and while its grants are
/// issued.
const LEVEL_COST: usize = 384;

/// The start of the schemes of the events that insert or substitute another manifest.
const ALTERNATIVE_MPD_SCHEME: &str = "urn:mpeg:dash:event:alternativeMPD:";

/// The names of an element and of its attribute that contains a segment URL.
pub type SegmentKind = (&'static str, &'static str);

/// All kinds of segment URL. A level's URLs override those of the same kind in its ancestors.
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

/// The URLs of a DASH manifest.
#[derive(Default)]
pub struct Manifest {
    /// The levels in document order, so that each comes after its parent.
    pub levels: Vec<Level>,
    /// The URLs that are not segments, each with the index of its level.
    pub others: Vec<(UrlOccurrence, OtherUrl, usize)>,
    /// The elements that tell players to append parameters, by the index of their level.
    pub query_infos: BTreeMap<usize, Vec<QueryInfo>>,
}

/// An `MPD`, `Period`, `AdaptationSet` or `Representation` element.
#[derive(Default)]
pub struct Level {
    /// The index of the parent in [`Manifest::levels`].
    pub parent: Option<usize>,
    pub representation: Option<Representation>,
    /// The level's `BaseURL` elements. An empty URL refers to the parent's base, and None is a URL
    /// that cannot be parsed.
    pub bases: Vec<Option<UrlOccurrence>>,
    /// The level's segment URLs, grouped by kind.
    pub segments: Vec<(SegmentKind, Vec<UrlOccurrence>)>,
    /// True if the level defines a segment as a byte range of the file at the base URL.
    pub has_ranges: bool,
}

/// The attributes of a `Representation` that a template can refer to.
pub struct Representation {
    pub id: Option<String>,
    pub bandwidth: Option<u64>,
}

/// The kind of a URL that is not a segment.
pub enum OtherUrl {
    /// A `Location` element, from which players reload the manifest.
    Location,
    /// A `PatchLocation` element, with the byte range of the whole element.
    PatchLocation(Range<usize>),
    /// An `xlink:href` attribute.
    XLink,
    /// A `UTCTiming` server.
    Clock,
    /// A `ContentSteering` server.
    Steering,
    /// Another manifest, in `ImportedMPD`, `ReplacePresentation` or `InsertPresentation`.
    Manifest,
    /// A DRM licence server or its certificate, in `Laurl` or `Certurl`.
    Licence,
    /// A font for subtitles, in `dvb:url`.
    Font,
    /// A `keyUriTemplate` or `ivUriTemplate`, for segments that are encrypted as a whole.
    KeyTemplate,
}

struct Reader<'r> {
    document: &'r str,
    budget: &'r mut WorkBudget,
    skipped: &'r mut SkippedUrls,
    manifest: Manifest,
    /// The indexes of the levels whose end tag has not been reached yet.
    open_levels: Vec<usize>,
    /// The number of other elements that are open inside the innermost open level.
    depth: usize,
    /// The depth of the open `Event` element, if any. Its content is ignored, because it is a
    /// message, often from a third party.
    event_depth: Option<usize>,
    /// True inside an `EventStream` whose events name other manifests.
    has_alternative_events: bool,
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
            has_alternative_events: false,
        };
        xml::read(document, |item| match item {
            Item::Start(element) => reader.start(element),
            Item::End { name, span, text } => reader.end(name, span, text),
        })?;
        Some(reader.manifest)
            .filter(|manifest| !manifest.levels.is_empty())
            .ok_or(NotRewritten::NotAPlaylist)
    }

    /// Returns the level at `index` and then its ancestors, nearest first, each with its index.
    pub fn self_and_ancestors(&self, index: usize) -> impl Iterator<Item = (usize, &Level)> {
        let with_level = |index| Some((index, self.levels.get(index)?));
        std::iter::successors(with_level(index), move |(_, level): &(_, &Level)| {
            with_level(level.parent?)
        })
    }

    /// Returns the level at `index` and then all levels inside it, each with its index.
    pub fn self_and_descendants(&self, index: usize) -> impl Iterator<Item = (usize, &Level)> {
        let is_inside = move |(other, level): &(usize, &Level)| {
            *other == index || level.parent.is_some_and(|parent| parent >= index)
        };
        (index..).zip(self.levels.get(index..).unwrap_or_default()).take_while(is_inside)
    }
}

impl Reader<'_> {
    fn start(&mut self, element: &Element) -> Result<(), NotRewritten> {
        if self.depth == 0 && LEVEL_ELEMENTS.get(self.open_levels.len()) == Some(&element.name()) {
            self.open_level(element)?;
        } else if self.open_levels.is_empty() {
            return Err(NotRewritten::NotAPlaylist);
        } else {
            self.depth += 1;
            self.event_depth =
                self.event_depth.or((element.name() == "Event").then_some(self.depth));
        }
        match self.event_depth {
            None => self.read_attributes(element),
            Some(depth) if self.has_alternative_events && self.depth == depth + 1 => {
                self.read_alternative_mpd(element)
            }
            Some(_) => Ok(()),
        }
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
            _ if self.event_depth.is_some() => Ok(()),
            (0, "ImportedMPD") => self.add_other(text, OtherUrl::Manifest),
            (_, "ContentSteering") => self.add_other(text, OtherUrl::Steering),
            (_, "Laurl" | "laurl" | "Certurl") => self.add_other(text, OtherUrl::Licence),
            (_, "EventStream") => {
                self.has_alternative_events = false;
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn open_level(&mut self, element: &Element) -> Result<(), NotRewritten> {
        self.budget.spend(LEVEL_COST)?;
        let value = |name| element.attribute(name)?.unescaped(self.document);
        let representation = (element.name() == "Representation").then(|| Representation {
            // An id with `?` or `#` would start a query or a fragment in the expanded URL, and the
            // grant would end up in the wrong part of it.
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
        // Only the `http-*` schemes of `UTCTiming` have URLs as their value. The others have a time
        // or the name of a time server.
        let is_fetched = |scheme: TextSpan| scheme.raw(document).contains(":utc:http-");
        let is_clock =
            name == "UTCTiming" && element.attribute("schemeIdUri").is_some_and(is_fetched);
        match name {
            "EventStream" => {
                let scheme = element.attribute("schemeIdUri");
                self.has_alternative_events = scheme
                    .is_some_and(|scheme| scheme.raw(document).starts_with(ALTERNATIVE_MPD_SCHEME));
            }
            "UrlQueryInfo" | "ExtUrlQueryInfo" | "RequestParam" => self.read_query_info(element)?,
            _ => {}
        }
        let mut has_file = false;
        for (attribute, value) in element.attributes() {
            if let Some(&kind) = SEGMENT_KINDS.iter().find(|&&kind| kind == (name, attribute)) {
                // A URL that cannot be parsed still overrides the URLs of its kind in the
                // ancestors.
                let occurrence = self.parse_url(&[value])?;
                if occurrence.as_ref().is_none_or(|occurrence| !occurrence.url.is_empty()) {
                    has_file |= attribute != "index";
                    self.current_level()?.add_segment(kind, occurrence);
                }
            } else if attribute.ends_with(":href") {
                self.add_other(&[value], OtherUrl::XLink)?;
            } else if attribute == "dvb:url" {
                self.add_other(&[value], OtherUrl::Font)?;
            } else if matches!(attribute, "keyUriTemplate" | "ivUriTemplate") {
                self.add_other(&[value], OtherUrl::KeyTemplate)?;
            } else if is_clock && attribute == "value" {
                for word in value.words(document) {
                    self.add_other(&[word], OtherUrl::Clock)?;
                }
            }
        }
        let may_be_range =
            name != "SegmentTemplate" && SEGMENT_KINDS.iter().any(|kind| kind.0 == name);
        self.current_level()?.has_ranges |= may_be_range && !has_file || name == "SegmentBase";
        Ok(())
    }

    /// Reads a child of an event that names another manifest. Packagers call the attribute
    /// either `uri` or `url`.
    fn read_alternative_mpd(&mut self, element: &Element) -> Result<(), NotRewritten> {
        let is_known = matches!(element.name(), "ReplacePresentation" | "InsertPresentation");
        match element.attribute("uri").or_else(|| element.attribute("url")) {
            Some(value) if is_known => self.add_other(&[value], OtherUrl::Manifest),
            _ => Ok(()),
        }
    }

    fn read_query_info(&mut self, element: &Element) -> Result<(), NotRewritten> {
        let value = |name, default: &str| {
            let value = element.attribute(name).and_then(|span| span.unescaped(self.document));
            value.unwrap_or_else(|| default.into())
        };
        let info = QueryInfo {
            query_string: value("queryString", ""),
            template: value("queryTemplate", "$querypart$"),
            include_in_requests: value("includeInRequests", "segment"),
        };
        let len = info.query_string.len() + info.template.len() + info.include_in_requests.len();
        self.budget.spend(LEVEL_COST + len)?;
        self.manifest.query_infos.entry(self.current_index()?).or_default().push(info);
        Ok(())
    }

    fn add_other(&mut self, pieces: &[TextSpan], kind: OtherUrl) -> Result<(), NotRewritten> {
        let occurrence = self.parse_url(pieces)?.filter(|occurrence| !occurrence.url.is_empty());
        let level = self.current_index()?;
        self.manifest.others.extend(occurrence.map(|occurrence| (occurrence, kind, level)));
        Ok(())
    }

    /// Parses the URL in `pieces`. If it has an unknown entity, records it as skipped and returns
    /// None.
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

    /// Returns the index of the innermost open level.
    fn current_index(&self) -> Result<usize, NotRewritten> {
        self.open_levels.last().copied().ok_or(NotRewritten::NotAPlaylist)
    }

    /// Returns the innermost open level.
    fn current_level(&mut self) -> Result<&mut Level, NotRewritten> {
        let level = self.open_levels.last().and_then(|&index| self.manifest.levels.get_mut(index));
        level.ok_or(NotRewritten::NotAPlaylist)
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
