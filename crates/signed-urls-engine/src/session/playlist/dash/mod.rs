//! Gives each URL of a DASH manifest a grant for what it means to each representation.

mod mpd;
mod template;
#[cfg(test)]
mod tests;
mod xml;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use self::mpd::{Kind, Manifest, Other, Representation};
use self::template::expand;
use self::xml::Site;
use super::granting::{Granter, Role};
use super::reference::ResolvedUrl;
use super::{NotRewritten, Output};

enum Edit<'m> {
    Grant(&'m Site, String),
    Remove(&'m Range<usize>),
}

/// What the representations take from the levels.
#[derive(Default)]
struct Uses<'m> {
    /// For a level and a kind of segment, those that inherit it, with their own levels.
    heirs: BTreeMap<(usize, Kind), Vec<(usize, &'m Representation)>>,
    /// The levels whose bases one of them fetches as files.
    fetched: BTreeSet<usize>,
}

/// For each level, the places that its URLs are relative to.
struct Bases {
    own: ResolvedUrl,
    of_levels: Vec<Vec<ResolvedUrl>>,
}

struct Editor<'e, 'g, 'm> {
    granter: &'e mut Granter<'g>,
    bases: &'e Bases,
    edits: Vec<Edit<'m>>,
}

pub fn rewrite(granter: &mut Granter, output: &mut Output) -> Result<(), NotRewritten> {
    let document = xml::as_text(output.original);
    let manifest = Manifest::read(&document, &mut granter.budget, &mut granter.obstacles)?;
    let (bases, uses) = (Bases::of(&manifest, granter)?, Uses::of(&manifest));

    let mut editor = Editor { granter, bases: &bases, edits: Vec::new() };
    for (at, level) in manifest.levels.iter().enumerate() {
        for (kind, sites) in &level.segments {
            let heirs = uses.heirs.get(&(at, *kind)).map_or(&[][..], Vec::as_slice);
            match kind {
                ("SegmentTemplate", _) => editor.grant_templates(sites, heirs)?,
                _ => editor.grant_segments(sites, heirs)?,
            }
        }
        for site in level.bases.iter().flatten().filter(|_| uses.fetched.contains(&at)) {
            editor.grant_base(site, level.parent)?;
        }
    }
    manifest.others.iter().try_for_each(|(site, kind)| editor.grant_other(site, kind))?;
    editor.write(output);
    Ok(())
}

impl<'m> Uses<'m> {
    fn of(manifest: &'m Manifest) -> Self {
        let mut uses = Self::default();
        for (heir, level) in manifest.levels.iter().enumerate() {
            let Some(representation) = &level.representation else { continue };
            let mut taken = Vec::new();
            for (at, level) in manifest.upwards(heir) {
                for &(kind, _) in &level.segments {
                    if !taken.contains(&kind) {
                        taken.push(kind);
                        uses.heirs.entry((at, kind)).or_default().push((heir, representation));
                    }
                }
            }
            let has_media = taken.iter().any(|&(_, attribute)| attribute == "media");
            if !has_media || manifest.upwards(heir).any(|(_, level)| level.has_ranges) {
                uses.fetch_base(manifest, heir);
            }
        }
        uses
    }

    fn fetch_base(&mut self, manifest: &Manifest, heir: usize) {
        for (at, level) in manifest.upwards(heir).filter(|(_, level)| !level.bases.is_empty()) {
            let is_new = self.fetched.insert(at);
            if !is_new || !level.bases.iter().flatten().any(|base| base.url.is_empty()) {
                break;
            }
        }
    }
}

impl Bases {
    fn of(manifest: &Manifest, granter: &mut Granter) -> Result<Self, NotRewritten> {
        let mut bases = Self { own: granter.own_place(), of_levels: Vec::new() };
        let same = [Some(Site::default())];
        for level in &manifest.levels {
            let mut places = Vec::new();
            for above in bases.at(level.parent) {
                for base in if level.bases.is_empty() { &same[..] } else { &level.bases } {
                    places.push(match base {
                        Some(base) => granter.follow(above, base.url.as_bytes())?,
                        // It may well lead to another host.
                        None => granter.follow(&ResolvedUrl::Elsewhere, b"")?,
                    });
                }
            }
            places.sort_unstable();
            places.dedup();
            bases.of_levels.push(places);
        }
        Ok(bases)
    }

    /// Above the MPD there is only the manifest's own place.
    fn at(&self, level: Option<usize>) -> &[ResolvedUrl] {
        let places = level.and_then(|at| self.of_levels.get(at));
        places.map_or(std::slice::from_ref(&self.own), Vec::as_slice)
    }
}

impl<'m> Editor<'_, '_, 'm> {
    fn grant_templates(
        &mut self,
        sites: &'m [Site],
        heirs: &[(usize, &Representation)],
    ) -> Result<(), NotRewritten> {
        for site in sites {
            for &(level, representation) in heirs {
                let [mut zeros, mut ones] = [String::new(), String::new()];
                let expanded = expand(&site.url, representation, '0', &mut zeros)
                    .and_then(|()| expand(&site.url, representation, '1', &mut ones));
                self.granter.budget.spend(site.url.len() + zeros.len())?;
                if let Err(obstacle) = expanded {
                    self.granter.obstacles.add(obstacle, site.url.as_bytes());
                    continue;
                }
                for base in self.bases.at(Some(level)) {
                    self.granter.cover(
                        Role::Media,
                        base,
                        zeros.as_bytes(),
                        Some(ones.as_bytes()),
                    )?;
                }
            }
            self.finish(Role::Media, site)?;
        }
        Ok(())
    }

    fn grant_segments(
        &mut self,
        sites: &'m [Site],
        heirs: &[(usize, &Representation)],
    ) -> Result<(), NotRewritten> {
        let bases: BTreeSet<_> =
            heirs.iter().flat_map(|&(at, _)| self.bases.at(Some(at))).collect();
        sites.iter().try_for_each(|site| self.grant(Role::Media, site, bases.iter().copied()))
    }

    fn grant_base(&mut self, site: &'m Site, parent: Option<usize>) -> Result<(), NotRewritten> {
        let url = site.url.as_bytes();
        for above in self.bases.at(parent).iter().filter(|_| !url.is_empty()) {
            // On a directory a query is lost, or breaks ffmpeg.
            if self.granter.follow(above, url)?.path().is_some_and(|path| !path.ends_with(b"/")) {
                self.granter.cover(Role::Media, above, url, None)?;
            }
        }
        self.finish(Role::Media, site)
    }

    fn grant_other(&mut self, site: &'m Site, kind: &'m Other) -> Result<(), NotRewritten> {
        let own = &self.bases.own;
        match kind {
            Other::Location => self.grant(Role::Playlist, site, [own]),
            Other::Link => self.grant(Role::Media, site, [own]),
            Other::Service => {
                self.grant(Role::Media, site, self.bases.at(Some(0)).iter().chain([own]))
            }
            // Players prefer it to the manifest, and a patch's URLs would have no grants.
            Other::PatchLocation(span) => {
                let place = self.granter.follow(own, site.url.as_bytes())?;
                self.edits.extend(place.path().map(|_| Edit::Remove(span)));
                Ok(())
            }
        }
    }

    fn grant<'p>(
        &mut self,
        role: Role,
        site: &'m Site,
        bases: impl IntoIterator<Item = &'p ResolvedUrl>,
    ) -> Result<(), NotRewritten> {
        for base in bases {
            self.granter.cover(role, base, site.url.as_bytes(), None)?;
        }
        self.finish(role, site)
    }

    fn finish(&mut self, role: Role, site: &'m Site) -> Result<(), NotRewritten> {
        let grant = self.granter.finish(role, site.url.as_bytes())?;
        self.edits.extend(grant.map(|grant| Edit::Grant(site, grant.into())));
        Ok(())
    }

    fn write(mut self, output: &mut Output) {
        self.edits.sort_unstable_by_key(|edit| match edit {
            Edit::Grant(site, _) => site.end,
            Edit::Remove(span) => span.start,
        });
        for edit in self.edits {
            match edit {
                // It stood in an element that is gone.
                Edit::Grant(site, _) if site.end < output.copied => {}
                Edit::Grant(site, grant) => output.add_grant(site.end, site.joint(), &grant),
                Edit::Remove(span) => output.leave_out(span.start, span.end),
            }
        }
    }
}
