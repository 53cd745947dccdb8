//! The module's configuration: the directive handlers, and inheritance between blocks.

use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use nginx_sys::{
    NGX_LOG_ALERT, NGX_LOG_CRIT, NGX_LOG_DEBUG, NGX_LOG_EMERG, NGX_LOG_ERR, NGX_LOG_INFO,
    NGX_LOG_NOTICE, NGX_LOG_WARN,
};
use signed_urls_engine::lifecycle::{Location, Mode, PolicyId};
use signed_urls_engine::{NamedVariable, PlaylistCache, Policy};

use crate::buckets::CredentialsFiles;
use crate::counts::{CountMemory, NEEDS_STATE_FILE};
use crate::lists::Lists;
use crate::metrics;
use crate::nginx::{ComplexValue, Directive, VariableIndex, VariableRegistry, Zone, process};
use crate::policies::{Policies, Requirements};
use crate::watch::Watch;

const DEFAULT_PLAYLIST_MEMORY: usize = 256 << 20;
const MIN_PLAYLIST_MEMORY: usize = 64 << 10;

// All shared memory zones share one namespace. These names cannot clash with a user's, because
// `zone=NAME:SIZE` does not allow a colon in the name.
const COUNTS_ZONE: &str = "signed_urls:counts";
const METRICS_ZONE: &str = "signed_urls:metrics";

/// The configuration of the `http` block.
#[derive(Default)]
pub struct MainConf {
    /// The watcher of the revocation lists and watched policies. It is the first field, so that its
    /// threads are stopped before anything else is dropped.
    pub watch: Watch,
    pub policies: Policies,
    /// The nginx variables that the policies read, by name. A later version of a watched policy may
    /// read others.
    pub variables: BTreeMap<Box<str>, VariableIndex>,
    /// The revocation lists. Policies that name the same file share one list.
    pub lists: Lists,
    /// Every `signed_urls_bucket` directive that names a bucket.
    bucket_names: Vec<Rc<BucketName>>,
    /// The credentials files of those buckets.
    pub credentials_files: CredentialsFiles,
    /// The index of `$slice_range`. None if there are no buckets, or nginx has no slice module.
    pub slice_range: Option<VariableIndex>,
    /// The value of `signed_urls_playlist_memory`, in bytes.
    playlist_memory: Option<usize>,
    /// The parsed playlists. Each worker makes its own cache, on first use.
    playlist_cache: OnceCell<PlaylistCache>,
    /// The counts of addresses, streams and uses.
    pub counts: CountMemory,
    /// The zone for the metrics. None if there are no metrics, revocation lists or credentials files.
    pub counters: Option<Zone>,
    /// True if a `server` block's own policy may have tokens in the path. This flag and the next two
    /// decide which optional phase handlers are installed.
    pub server_has_path_tokens: bool,
    /// True if any location has `satisfy any`.
    pub some_location_satisfies_any: bool,
    /// True if any location has `signed_urls_metrics`.
    pub has_metrics: bool,
    /// True once the master process has checked the files for the workers.
    has_checked_files: Cell<bool>,
    /// True once this worker has warned that subrequests are not checked.
    pub has_warned_about_subrequest: Cell<bool>,
    /// True once this worker has warned that `return` responds before the check.
    pub has_warned_about_return: Cell<bool>,
}

/// The location configuration, which nginx creates for every `http`, `server` and `location` block.
#[derive(Default)]
pub struct LocConf {
    policy: Option<PolicyId>,
    mode: Option<Mode>,
    /// The `FILE:LINE` at which this location itself has `signed_urls on` or `monitor`. It is used
    /// in the error message if the location has no policy.
    enabled_at: Option<String>,
    pub base_url: Option<ComplexValue>,
    pub country: Option<ComplexValue>,
    /// The value of `signed_urls_bucket`, in which the inner None stands for `off`.
    bucket: Option<Option<Rc<BucketName>>>,
    log_level: Option<u32>,
    serves_metrics: bool,
    /// True for a `server` block's own configuration, which nginx uses when no location matches.
    pub is_server: bool,
    /// True if this location or an enclosing location enables checking, as opposed to only
    /// inheriting it from the `server` or `http` block.
    pub has_own_policy: bool,
    /// True if the block has an active policy that may have tokens in the URL's path.
    pub has_path_tokens: bool,
    /// True if entering this location cannot change which policy applies. A request without a
    /// policy tests this flag to leave the rewrite handler and the header filter early.
    pub can_skip_handlers: bool,
}

/// The argument of a `signed_urls_bucket` directive. A request looks the name up in its own version
/// of the policy.
struct BucketName {
    name: Box<str>,
    /// The directive's `FILE:LINE`.
    position: String,
}

/// The result of a directive handler. An error contains the message to log, or is empty if the
/// cause has been logged already.
pub type ConfResult = Result<(), String>;

impl MainConf {
    pub fn playlist_cache(&self) -> &PlaylistCache {
        let limit = self.playlist_memory.unwrap_or(DEFAULT_PLAYLIST_MEMORY);
        self.playlist_cache.get_or_init(|| PlaylistCache::new(limit))
    }

    pub fn has_policies(&self) -> bool {
        !self.policies.is_empty()
    }

    /// Returns true if any policy may have work to do once a request is admitted, such as issuing a
    /// grant or counting the request.
    pub fn has_admission_effects(&self) -> bool {
        self.policies.may_have(Policy::needs_response_handling)
    }

    /// Returns true if any policy may start sessions with a redirect.
    pub fn has_redirects(&self) -> bool {
        self.policies.may_have(Policy::has_redirects)
    }

    /// Returns true if any block names a bucket.
    pub fn has_buckets(&self) -> bool {
        !self.bucket_names.is_empty()
    }

    /// Checks that the policy of a merged block has the bucket that the block names.
    pub fn check_bucket(&self, conf: &LocConf) -> ConfResult {
        match (&conf.bucket, conf.active_policy()) {
            _ if self.policies.has_placeholders => Ok(()),
            (Some(Some(bucket)), Some(id))
                if self.policies.get(id).current().buckets().get(&bucket.name).is_none() =>
            {
                Err(bucket.unknown_message())
            }
            _ => Ok(()),
        }
    }

    /// Reads the credentials files of the buckets that are named. A request may bring any policy
    /// into a location that has none, so each name is looked up in all policies. Logs the cause and
    /// returns None if no policy has a name, or a file cannot be used.
    pub fn prepare_buckets(&mut self, registry: &VariableRegistry) -> Option<()> {
        let fail = |cause: String| registry.log(NGX_LOG_EMERG, cause);
        let policies: Vec<_> = self.policies.iter().map(|entry| entry.current()).collect();
        for named in self.bucket_names.iter().filter(|_| !self.policies.has_placeholders) {
            let buckets = policies.iter().filter_map(|policy| policy.buckets().get(&named.name));
            if buckets.clone().next().is_none() {
                fail(named.unknown_message());
                return None;
            }
            let files = buckets.filter_map(|bucket| bucket.credentials_file());
            for file in files.filter(|_| !process::is_signaller()) {
                if let Some(warning) = self.credentials_files.add(file).map_err(fail).ok()? {
                    registry.log(NGX_LOG_WARN, warning);
                }
            }
        }
        if self.has_buckets() && registry.contains("slice_range") {
            self.slice_range = Some(registry.index("slice_range")?);
        }
        Some(())
    }

    /// Looks up the index of each nginx variable that a policy uses. Logs the cause and returns
    /// None if a variable is unknown.
    pub fn find_variables(&mut self, registry: &VariableRegistry) -> Option<()> {
        for entry in self.policies.iter() {
            for NamedVariable { name, is_from_server, line, key_path: place } in
                entry.current().variables()
            {
                let place = format_args!("{}:{line}: {place}", entry.path.display());
                match (is_from_server, registry.contains(name)) {
                    (true, true) => {
                        self.variables.insert(name.clone(), registry.index(name)?);
                    }
                    (true, false) => {
                        registry.log(
                            NGX_LOG_EMERG,
                            format_args!("{place}: nginx knows no variable ${name}"),
                        );
                        return None;
                    }
                    (false, true) => registry.log(
                        NGX_LOG_WARN,
                        format_args!(
                            "{place}: ${name} is the policy's own variable here, not the one that \
                             nginx.conf defines; to use that one, rename it"
                        ),
                    ),
                    (false, false) => {}
                }
            }
        }
        Some(())
    }

    /// Logs the cause and returns None if a policy has `maxUses` and there is no state file.
    pub fn check_state_file(&self, registry: &VariableRegistry) -> Option<()> {
        let mut policies = self.policies.iter().filter(|_| self.counts.state_path.is_none());
        let Some(entry) = policies.find(|entry| entry.current().has_max_uses()) else {
            return Some(());
        };
        registry.log(NGX_LOG_EMERG, format_args!("{}: {NEEDS_STATE_FILE}", entry.path.display()));
        None
    }

    /// Tells each watched policy what its later versions must agree with.
    pub fn set_requirements(&self, registry: &VariableRegistry) {
        let variables = OnceCell::new();
        for watched in self.policies.watched() {
            let version = watched.versions.current();
            let list = version.policy().revocations_file().and_then(|file| self.lists.get(file));
            let names = self.bucket_names.iter().map(|bucket| &bucket.name);
            let indexed = || self.variables.keys().map(|name| &**name);
            watched.requirements.get_or_init(|| Requirements {
                revocations: list.map(|list| (list.path().into(), list.revocations())),
                buckets: names
                    .filter(|name| version.policy().buckets().get(name).is_some())
                    .cloned()
                    .collect(),
                has_tenant: registry
                    .is_used("signed_urls_tenant")
                    .then(|| version.policy().tenant_option().is_some()),
                has_state_file: self.counts.state_path.is_some(),
                credentials_files: self.credentials_files.paths().map(Into::into).collect(),
                variables: Arc::clone(variables.get_or_init(|| registry.names(indexed()).into())),
            });
        }
    }

    /// Checks that the workers' user can read every file that the workers follow, opens the state
    /// file, and returns any warnings. This is the last step before the workers start, and is done only once.
    pub fn check_files(&self, user: process::WorkerUser) -> Result<Vec<String>, String> {
        let mut warnings = Vec::new();
        if self.has_checked_files.replace(true) {
            return Ok(warnings);
        }
        self.lists.iter().try_for_each(|list| list.check_access(user))?;
        self.credentials_files.check_access(user)?;
        for watched in self.policies.watched() {
            warnings.extend(watched.check_access(user)?);
        }
        if !process::is_testing_configuration() {
            self.policies.watched().try_for_each(|watched| watched.read_changes())?;
        }
        warnings.extend(self.counts.prepare()?);
        self.watch.get().inspect(|supervisor| supervisor.set_configured());
        Ok(warnings)
    }

    /// Calls `add` for each shared memory zone that the configuration needs. The counters have
    /// their own zone, so that changing `signed_urls_zone` does not reset them.
    pub fn add_zones(&mut self, add: impl Fn(&'static str, usize) -> Option<Zone>) -> Option<()> {
        // A watched policy always gets this zone, whose `init` callback also calls `check_files`.
        // nginx initializes the zones in this order, so this one is ready by then.
        if self.policies.may_have(Policy::has_counts) || self.counts.state_path.is_some() {
            self.counts.zone = Some(add(COUNTS_ZONE, self.counts.size())?);
        }
        // Revocation lists and credentials files need a zone too, because its `init` callback checks
        // that the workers can read them.
        if self.has_metrics || !self.lists.is_empty() || !self.credentials_files.is_empty() {
            self.counters = Some(add(METRICS_ZONE, metrics::ZONE_SIZE)?);
        }
        Some(())
    }
}

impl BucketName {
    fn unknown_message(&self) -> String {
        let Self { name, position } = self;
        format!("the policy has no bucket \"{name}\" for \"signed_urls_bucket\" in {position}")
    }
}

impl Location for LocConf {
    #[inline]
    fn policy(&self) -> Option<PolicyId> {
        self.policy
    }

    #[inline]
    fn mode(&self) -> Mode {
        self.mode.unwrap_or(Mode::On)
    }
}

impl LocConf {
    /// Returns the policy that this block checks requests against. None under `signed_urls off`.
    pub fn active_policy(&self) -> Option<PolicyId> {
        self.policy.filter(|_| self.mode() != Mode::Off)
    }

    /// Returns the name of the bucket that this block serves from.
    #[inline]
    pub fn bucket(&self) -> Option<&str> {
        Some(&self.bucket.as_ref()?.as_ref()?.name)
    }

    pub fn log_level(&self) -> u32 {
        self.log_level.unwrap_or(NGX_LOG_ERR)
    }

    /// Merges the enclosing block's configuration into this one.
    pub fn merge_from_parent(&mut self, parent: &Self, is_server: bool) -> ConfResult {
        let enables_checking = self.policy.is_some() || self.enabled_at.is_some();
        self.has_own_policy = !is_server && (enables_checking || parent.has_own_policy);
        // A block's own policy resets an inherited `off`, and keeps an inherited `monitor`.
        let inherited = parent.mode.filter(|&mode| mode != Mode::Off || self.policy.is_none());
        self.mode = self.mode.or(inherited);
        self.policy = self.policy.or(parent.policy);
        self.base_url = self.base_url.or(parent.base_url);
        self.country = self.country.or(parent.country);
        self.bucket = self.bucket.take().or_else(|| parent.bucket.clone());
        self.log_level = self.log_level.or(parent.log_level);
        self.is_server = is_server;
        self.can_skip_handlers = !is_server && self.policy.is_none() && self.mode() != Mode::Off;
        match &self.enabled_at {
            Some(position) if self.policy.is_none() => Err(format!(
                "\"signed_urls\" is switched on in a location with no \"signed_urls_config\" in {position}"
            )),
            _ => Ok(()),
        }
    }
}

/// Handles the directive `signed_urls_config FILE [watch]`.
pub fn set_policy(directive: &Directive, main: &mut MainConf, conf: &mut LocConf) -> ConfResult {
    set_once(&mut conf.policy, || {
        let is_watched = match directive.parameter() {
            None => false,
            Some(b"watch") => true,
            Some(_) => return Err("takes only \"watch\" after the file".into()),
        };
        let MainConf { policies, lists, watch, .. } = main;
        policies
            .load(directive, &directive.path()?, is_watched, lists, watch)
            .ok_or_else(String::new)
    })
}

/// Handles the directive `signed_urls on | monitor | off`.
pub fn set_mode(directive: &Directive, _: &mut MainConf, conf: &mut LocConf) -> ConfResult {
    set_once(&mut conf.mode, || {
        parse_enum(directive, &[("on", Mode::On), ("monitor", Mode::Monitor), ("off", Mode::Off)])
    })?;
    conf.enabled_at =
        (directive.is_in_location() && conf.mode() != Mode::Off).then(|| directive.position());
    Ok(())
}

/// Handles the directive `signed_urls_base_url VALUE`.
pub fn set_base_url(directive: &Directive, _: &mut MainConf, conf: &mut LocConf) -> ConfResult {
    set_once(&mut conf.base_url, || match directive.value() {
        value if value.contains(&b'$') || signed_urls_engine::is_base_url(value) => {
            directive.compile()
        }
        _ => Err("must be scheme://host[:port], with no path".into()),
    })
}

/// Handles the directive `signed_urls_country VALUE`.
pub fn set_country(directive: &Directive, _: &mut MainConf, conf: &mut LocConf) -> ConfResult {
    set_once(&mut conf.country, || directive.compile())
}

/// Handles the directive `signed_urls_bucket NAME | off`.
pub fn set_bucket(directive: &Directive, main: &mut MainConf, conf: &mut LocConf) -> ConfResult {
    set_once(&mut conf.bucket, || {
        if directive.value().eq_ignore_ascii_case(b"off") {
            return Ok(None);
        }
        let name = String::from_utf8_lossy(directive.value()).into();
        let bucket = Rc::new(BucketName { name, position: directive.position() });
        main.bucket_names.push(Rc::clone(&bucket));
        Ok(Some(bucket))
    })
}

/// Handles the directive `signed_urls_log_level LEVEL`.
pub fn set_log_level(directive: &Directive, _: &mut MainConf, conf: &mut LocConf) -> ConfResult {
    let levels = [
        ("debug", NGX_LOG_DEBUG),
        ("info", NGX_LOG_INFO),
        ("notice", NGX_LOG_NOTICE),
        ("warn", NGX_LOG_WARN),
        ("error", NGX_LOG_ERR),
        ("crit", NGX_LOG_CRIT),
        ("alert", NGX_LOG_ALERT),
        ("emerg", NGX_LOG_EMERG),
    ];
    set_once(&mut conf.log_level, || parse_enum(directive, &levels))
}

/// Handles the directive `signed_urls_zone SIZE [state=FILE]`.
pub fn set_zone(directive: &Directive, main: &mut MainConf, _: &mut LocConf) -> ConfResult {
    let size = || directive.size().filter(|&size| size >= Zone::min_size());
    set_once(&mut main.counts.size, || {
        size().ok_or_else(|| {
            format!("must be a size of {}k or more, such as 16m", Zone::min_size() >> 10)
        })
    })?;
    let Some(parameter) = directive.parameter() else { return Ok(()) };
    let name = parameter.strip_prefix(b"state=").filter(|name| !name.is_empty());
    let path = directive.resolve(name.ok_or("takes only \"state=FILE\" after the size")?)?;
    // `nginx -s` must work even if the directory has gone.
    if !process::is_signaller() && (path.is_dir() || !path.parent().is_some_and(Path::is_dir)) {
        return Err(format!("must name a file in an existing directory, not {}", path.display()));
    }
    main.counts.state_path = Some(path);
    Ok(())
}

/// Handles the directive `signed_urls_playlist_memory SIZE`.
pub fn set_playlist_memory(
    directive: &Directive,
    main: &mut MainConf,
    _: &mut LocConf,
) -> ConfResult {
    set_once(&mut main.playlist_memory, || {
        let size = directive.size().filter(|&size| size >= MIN_PLAYLIST_MEMORY);
        size.ok_or_else(|| {
            format!("must be a size of {}k or more, such as 256m", MIN_PLAYLIST_MEMORY >> 10)
        })
    })
}

/// Handles the directive `signed_urls_metrics`.
pub fn set_metrics(directive: &Directive, main: &mut MainConf, conf: &mut LocConf) -> ConfResult {
    if std::mem::replace(&mut conf.serves_metrics, true) {
        return Err("is duplicate".into());
    }
    directive.set_metrics_handler();
    main.has_metrics = true;
    Ok(())
}

fn set_once<T>(slot: &mut Option<T>, value: impl FnOnce() -> Result<T, String>) -> ConfResult {
    if slot.is_some() {
        return Err("is duplicate".into());
    }
    *slot = Some(value()?);
    Ok(())
}

fn parse_enum<T: Copy>(directive: &Directive, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen =
        choices.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(directive.value()));
    chosen.map(|&(_, value)| value).ok_or_else(|| {
        format!(
            "must be one of {}",
            choices.iter().map(|&(name, _)| name).collect::<Vec<_>>().join(", ")
        )
    })
}
