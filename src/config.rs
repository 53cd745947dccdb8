//! What the directives say, and how a block inherits it.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use nginx_sys::{
    NGX_LOG_ALERT, NGX_LOG_CRIT, NGX_LOG_DEBUG, NGX_LOG_EMERG, NGX_LOG_ERR, NGX_LOG_INFO,
    NGX_LOG_NOTICE, NGX_LOG_WARN,
};
use signed_urls_engine::lifecycle::{Location, Mode, PolicyId};
use signed_urls_engine::{NamedVariable, Policy};

use crate::lists::{List, Lists};
use crate::metrics;
use crate::nginx::{
    ComplexValue, Directive, VariableIndex, VariableRegistry, Zone, environment, process,
};

const DEFAULT_ZONE_SIZE: usize = 16 << 20;

// All zones share one namespace. `zone=NAME:SIZE` cannot give a user's zone a name with a colon.
const CLIENTS_ZONE: &str = "signed_urls:clients";
const METRICS_ZONE: &str = "signed_urls:metrics";

#[derive(Default)]
pub struct MainConf {
    /// A [`PolicyId`] is an index into this.
    policies: Vec<Policy>,
    /// The policies by their file, and by the directory that the names in that file are relative to.
    policy_ids: BTreeMap<(PathBuf, PathBuf), PolicyId>,
    /// Those of nginx's that some policy reads.
    pub variables: BTreeMap<Box<str>, VariableIndex>,
    /// Each file of revocations once.
    pub lists: Lists,
    /// `signed_urls_zone`
    zone_size: Option<usize>,
    pub client_slots: Option<Zone>,
    pub counters: Option<Zone>,
    /// Which of the optional handlers are needed: see `phases`.
    pub server_has_path_tokens: bool,
    pub some_location_satisfies_any: bool,
    pub has_metrics: bool,
    /// This worker has said that a subrequest is not judged.
    pub has_warned_about_subrequest: Cell<bool>,
    /// This worker has said that `return` answers before the check.
    pub has_warned_about_return: Cell<bool>,
}

#[derive(Default)]
pub struct LocConf {
    policy: Option<PolicyId>,
    mode: Option<Mode>,
    /// Where this very location says `on` or `monitor`, for the error if it has no policy.
    enabled_at: Option<String>,
    pub base_url: Option<ComplexValue>,
    pub country: Option<ComplexValue>,
    log_level: Option<u32>,
    serves_metrics: bool,
    /// This is a `server` block's own configuration, which serves when no location matches.
    pub is_server: bool,
    /// Checking is asked for by this location or one around it, not merely by the server.
    pub has_own_policy: bool,
    /// Its policy is not switched off, and some of its tokens stand in the path.
    pub has_path_tokens: bool,
    /// Entering this location changes nothing. It is all that a request without a policy reads.
    pub can_skip_handlers: bool,
}

/// The cause is either in the text or, if that is empty, already logged.
pub type ConfResult = Result<(), String>;

impl MainConf {
    #[inline]
    pub fn policy(&self, id: PolicyId) -> &Policy {
        self.policies.get(id.0).unwrap_or_else(|| unreachable!("only `load_policy` makes an id"))
    }

    pub fn has_policies(&self) -> bool {
        !self.policies.is_empty()
    }

    pub fn has_admission_effects(&self) -> bool {
        self.policies.iter().any(|policy| policy.has_answers())
    }

    pub fn has_redirects(&self) -> bool {
        self.policies.iter().any(|policy| policy.has_redirects())
    }

    /// Finds the variables that the policies name. None, with the cause logged, if one is unknown.
    pub fn find_variables(&mut self, registry: &VariableRegistry) -> Option<()> {
        for ((path, _), id) in &self.policy_ids {
            for NamedVariable { name, is_servers, line, place } in
                self.policies.get(id.0)?.variables()
            {
                let place = format_args!("{}:{line}: {place}", path.display());
                match (is_servers, registry.contains(name)) {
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

    /// Loads each file once, and logs its errors and warnings as `signed-urls check` words them.
    fn load_policy(&mut self, directive: &Directive, path: &Path) -> Option<PolicyId> {
        let canonical = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.into());
        let key = (canonical(path), canonical(path.parent().unwrap_or(path)));
        if let Some(&id) = self.policy_ids.get(&key) {
            return Some(id);
        }
        let loaded = Policy::load_in(path, Some(environment::variable));
        for diagnostic in loaded.as_ref().map_or_else(|error| error.diagnostics(), Policy::warnings)
        {
            directive
                .log(if diagnostic.is_error() { NGX_LOG_EMERG } else { NGX_LOG_WARN }, diagnostic);
        }
        let policy = loaded.ok()?;
        if let Some(file) = policy.revocations_file().filter(|_| !process::is_signaller()) {
            policy.set_revocations(self.find_or_load_list(directive, file)?.revocations());
        }
        let id = PolicyId(self.policies.len());
        self.policies.push(policy);
        self.policy_ids.insert(key, id);
        Some(id)
    }

    fn find_or_load_list(&mut self, directive: &Directive, file: &Path) -> Option<&List> {
        if !self.lists.iter().any(|list| list.path() == file) {
            let fail = |cause| {
                directive.log(
                    NGX_LOG_EMERG,
                    format_args!("cannot read the revocations in {}: {cause}", file.display()),
                )
            };
            let warnings = self.lists.add(file).map_err(fail).ok()?;
            warnings.iter().for_each(|warning| directive.log(NGX_LOG_WARN, warning));
        }
        self.lists.iter().find(|list| list.path() == file)
    }

    /// Has `add` make the zones that are needed. The counters have their own, so that a new size
    /// of the other does not set them back.
    pub fn add_zones(&mut self, add: impl Fn(&'static str, usize) -> Option<Zone>) -> Option<()> {
        if self.policies.iter().any(|policy| policy.has_max_clients()) {
            self.client_slots =
                Some(add(CLIENTS_ZONE, self.zone_size.unwrap_or(DEFAULT_ZONE_SIZE))?);
        }
        // Making a zone is also when the workers' access to the lists is checked.
        if self.has_metrics || !self.lists.is_empty() {
            self.counters = Some(add(METRICS_ZONE, metrics::ZONE_SIZE)?);
        }
        Some(())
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
    /// The policy that this block checks requests against.
    pub fn active_policy(&self) -> Option<PolicyId> {
        self.policy.filter(|_| self.mode() != Mode::Off)
    }

    pub fn log_level(&self) -> u32 {
        self.log_level.unwrap_or(NGX_LOG_ERR)
    }

    pub fn inherit(&mut self, parent: &Self, is_server: bool) -> ConfResult {
        let enables_checking = self.policy.is_some() || self.enabled_at.is_some();
        self.has_own_policy = !is_server && (enables_checking || parent.has_own_policy);
        // A block's own policy resets an inherited `off`, and keeps an inherited `monitor`.
        let inherited = parent.mode.filter(|&mode| mode != Mode::Off || self.policy.is_none());
        self.mode = self.mode.or(inherited);
        self.policy = self.policy.or(parent.policy);
        self.base_url = self.base_url.or(parent.base_url);
        self.country = self.country.or(parent.country);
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

/// `signed_urls_config FILE`
pub fn set_policy(directive: &Directive, main: &mut MainConf, conf: &mut LocConf) -> ConfResult {
    set_once(&mut conf.policy, || {
        main.load_policy(directive, &directive.path()?).ok_or_else(String::new)
    })
}

/// `signed_urls on | monitor | off`
pub fn set_mode(directive: &Directive, _: &mut MainConf, conf: &mut LocConf) -> ConfResult {
    set_once(&mut conf.mode, || {
        parse_enum(directive, &[("on", Mode::On), ("monitor", Mode::Monitor), ("off", Mode::Off)])
    })?;
    conf.enabled_at =
        (directive.is_in_location() && conf.mode() != Mode::Off).then(|| directive.position());
    Ok(())
}

/// `signed_urls_base_url VALUE`
pub fn set_base_url(directive: &Directive, _: &mut MainConf, conf: &mut LocConf) -> ConfResult {
    set_once(&mut conf.base_url, || match directive.value() {
        value if value.contains(&b'$') || signed_urls_engine::is_base_url(value) => {
            directive.compile()
        }
        _ => Err("must be scheme://host[:port], with no path".into()),
    })
}

/// `signed_urls_country VALUE`
pub fn set_country(directive: &Directive, _: &mut MainConf, conf: &mut LocConf) -> ConfResult {
    set_once(&mut conf.country, || directive.compile())
}

/// `signed_urls_log_level LEVEL`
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

/// `signed_urls_zone SIZE`
pub fn set_zone(directive: &Directive, main: &mut MainConf, _: &mut LocConf) -> ConfResult {
    let size = || directive.size().filter(|&size| size >= Zone::min_size());
    set_once(&mut main.zone_size, || {
        size().ok_or_else(|| {
            format!("must be a size of {}k or more, such as 16m", Zone::min_size() >> 10)
        })
    })
}

/// `signed_urls_metrics`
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
