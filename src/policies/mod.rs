//! The policies of an nginx configuration. Each is loaded once, however many blocks name it.

pub mod log;
mod requirements;
mod watched;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nginx_sys::{NGX_LOG_EMERG, NGX_LOG_WARN};
use signed_urls_engine::lifecycle::PolicyId;
use signed_urls_engine::watch::{self, Version};
use signed_urls_engine::{LoadOptions, Policy};

pub use self::requirements::Requirements;
pub use self::watched::Watched;
use crate::lists::Lists;
use crate::nginx::{Directive, HttpRequest, environment, process};
use crate::watch::{FileMemory, Follower, Supervisor, Watch};

/// The policies, indexed by [`PolicyId`].
#[derive(Default)]
pub struct Policies {
    entries: Vec<Entry>,
    ids: BTreeMap<Identity, PolicyId>,
    /// True under `nginx -s`, if a policy that denies everything stands for a watched one.
    pub has_placeholders: bool,
}

/// One policy of the configuration.
pub struct Entry {
    /// The policy's file, for messages.
    pub path: PathBuf,
    versions: Versions,
}

enum Versions {
    /// The policy stays as it is until the next reload.
    Fixed(Box<Policy>),
    Watched(Arc<Watched>, Arc<Supervisor>),
}

/// What two directives must have in common to share a policy.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Identity {
    /// The policy's file and the directory that relative paths in it are resolved against, both
    /// without symbolic links.
    Fixed(PathBuf, PathBuf),
    /// The path as it is written, since a symbolic link in it may lead elsewhere later.
    Watched(PathBuf),
}

/// The current version of a policy, outside a request.
pub enum Current<'p> {
    Fixed(&'p Policy),
    Watched(Arc<Version>),
}

impl Policies {
    /// Loads a policy file and its revocation list, unless they are loaded already. Errors and
    /// warnings are logged in the same words as `signed-urls check` uses.
    pub fn load(
        &mut self,
        directive: &Directive,
        path: &Path,
        is_watched: bool,
        lists: &mut Lists,
        watch: &mut Watch,
    ) -> Option<PolicyId> {
        let identity = Identity::new(path, is_watched);
        if let Some(&id) = self.ids.get(&identity) {
            return Some(id);
        }
        let versions = match &identity {
            Identity::Fixed(..) => load_fixed(directive, path)?,
            // `nginx -s` reads the configuration only to find the pid file. It must work while the
            // files are faulty, since the server then goes on with their last good version.
            Identity::Watched(_) if process::is_signaller() => {
                self.has_placeholders = true;
                Versions::Fixed(Policy::parse(b"default: { algorithm: deny }", path).ok()?.into())
            }
            Identity::Watched(absolute) => load_watched(directive, absolute, watch)?,
        };
        let (Identity::Fixed(file, _) | Identity::Watched(file)) = &identity;
        let entry = Entry { path: file.clone(), versions };
        let policy = entry.current();
        policy.warnings().iter().for_each(|warning| directive.log(NGX_LOG_WARN, warning));
        if self.ids.contains_key(&Identity::new(path, !is_watched)) {
            let cause = "is named both with and without \"watch\"; where it has none, a withdrawn key \
                is accepted until the next reload";
            directive.log(NGX_LOG_WARN, format_args!("{} {cause}", path.display()));
        }
        lists.attach(directive, &policy, watch)?;
        let id = PolicyId(self.entries.len());
        drop(policy);
        self.entries.push(entry);
        self.ids.insert(identity, id);
        Some(id)
    }

    #[inline]
    pub fn get(&self, id: PolicyId) -> &Entry {
        self.entries.get(id.0).unwrap_or_else(|| unreachable!("only `load` makes an id"))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.entries.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Returns true if some policy has the property `has`, or may have it in a later version.
    pub fn may_have(&self, has: fn(&Policy) -> bool) -> bool {
        self.iter().any(|entry| entry.may_have(has))
    }

    pub fn watched(&self) -> impl Iterator<Item = &Watched> {
        self.iter().filter_map(Entry::watched)
    }
}

impl Identity {
    fn new(path: &Path, is_watched: bool) -> Self {
        let canonical = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.into());
        match is_watched {
            // The workers may have another working directory.
            true => Self::Watched(std::path::absolute(path).unwrap_or_else(|_| path.into())),
            false => Self::Fixed(canonical(path), canonical(path.parent().unwrap_or(path))),
        }
    }
}

impl Entry {
    /// Returns the newest version, and keeps it until the request's memory is freed.
    #[inline]
    pub fn for_request<'r>(&'r self, http: HttpRequest<'r>) -> &'r Policy {
        match &self.versions {
            Versions::Fixed(policy) => policy,
            Versions::Watched(watched, supervisor) => {
                supervisor.catch_up_after_pause();
                // This is a cleanup of the pool. Those of the request itself run before the log
                // phase, which still reads the policy.
                http.alloc_with_cleanup(watched.versions.current()).policy()
            }
        }
    }

    pub fn current(&self) -> Current<'_> {
        match &self.versions {
            Versions::Fixed(policy) => Current::Fixed(policy),
            Versions::Watched(watched, _) => Current::Watched(watched.versions.current()),
        }
    }

    /// Returns true if the policy has the property `has`, or may have it in a later version.
    pub fn may_have(&self, has: fn(&Policy) -> bool) -> bool {
        self.watched().is_some() || has(&self.current())
    }

    pub fn watched(&self) -> Option<&Watched> {
        match &self.versions {
            Versions::Fixed(_) => None,
            Versions::Watched(watched, _) => Some(watched),
        }
    }

    /// Returns how many of the policy and its key files do not load at present.
    pub fn fault_count(&self) -> usize {
        let is_faulty = self.watched().is_some_and(|watched| watched.versions.has_fault());
        usize::from(is_faulty) + self.current().faulty_key_file_count()
    }
}

impl Deref for Current<'_> {
    type Target = Policy;

    fn deref(&self) -> &Policy {
        match self {
            Self::Fixed(policy) => policy,
            Self::Watched(version) => version.policy(),
        }
    }
}

fn load_fixed(directive: &Directive, path: &Path) -> Option<Versions> {
    let options = LoadOptions {
        environment: environment::variable,
        reads_lists: false,
        ..LoadOptions::default()
    };
    let loaded = Policy::load_with(path, &options).inspect_err(|error| {
        for diagnostic in error.diagnostics() {
            directive
                .log(if diagnostic.is_error() { NGX_LOG_EMERG } else { NGX_LOG_WARN }, diagnostic);
        }
    });
    Some(Versions::Fixed(loaded.ok()?.into()))
}

fn load_watched(directive: &Directive, path: &Path, watch: &mut Watch) -> Option<Versions> {
    let mut load = || {
        let no_memory = |error| vec![format!("no memory to watch {}: {error}", path.display())];
        let supervisor = watch.supervisor().map_err(no_memory)?;
        let memory = FileMemory::new(supervisor.memory_file.as_ref()).map_err(no_memory)?;
        let watched = Arc::new(Watched::load(path.into(), memory)?);
        let follower = watch::Follower::new(Arc::clone(&watched.versions));
        supervisor.watcher.add(path, Follower::Policy(follower, Arc::clone(&watched)));
        Ok(Versions::Watched(watched, Arc::clone(supervisor)))
    };
    let log =
        |errors: Vec<String>| errors.iter().for_each(|error| directive.log(NGX_LOG_EMERG, error));
    load().map_err(log).ok()
}
