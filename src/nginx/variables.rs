//! Registers the module's variables with nginx, and looks up the variables of other modules.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use nginx_sys::*;
use ngx::http::{HttpModuleMainConf, NgxHttpCoreModule};

use super::{HttpRequest, bytes, string};
use crate::variables;

/// The name of the hidden variable that stores the request's context. The space keeps a
/// configuration from referring to it.
pub const CONTEXT_VARIABLE: &str = "signed_urls state";

/// Registers the module's variables. This is the module's `preconfiguration` callback.
pub unsafe extern "C" fn add(cf: *mut ngx_conf_t) -> ngx_int_t {
    let public = variables::VARIABLES.iter().map(|&(name, _)| (name, NGX_HTTP_VAR_NOCACHEABLE));
    for (index, (name, flags)) in
        public.chain([(CONTEXT_VARIABLE, NGX_HTTP_VAR_NOHASH)]).enumerate()
    {
        let mut name = string(name.as_bytes());
        // SAFETY: nginx copies the name, and returns a variable or null.
        let added = unsafe { ngx_http_add_variable(cf, &raw mut name, flags as usize).as_mut() };
        let Some(variable) = added else { return NGX_ERROR as ngx_int_t };
        variable.get_handler = Some(get_variable);
        variable.data = index;
    }
    let prefixes: [(&str, ngx_http_get_variable_pt); 2] = [
        (variables::BUCKET_PREFIX, Some(get_bucket_variable)),
        (variables::CLAIM_PREFIX, Some(get_claim_variable)),
    ];
    for (prefix, getter) in prefixes {
        let mut prefix = string(prefix.as_bytes());
        let flags = NGX_HTTP_VAR_PREFIX | NGX_HTTP_VAR_NOCACHEABLE;
        // SAFETY: nginx copies the name, and returns a variable or null.
        let added = unsafe { ngx_http_add_variable(cf, &raw mut prefix, flags as usize).as_mut() };
        let Some(variable) = added else { return NGX_ERROR as ngx_int_t };
        variable.get_handler = getter;
    }
    NGX_OK as ngx_int_t
}

unsafe extern "C" fn get_variable(
    r: *mut ngx_http_request_t,
    out: *mut ngx_http_variable_value_t,
    index: usize,
) -> ngx_int_t {
    // SAFETY: nginx calls a variable's getter with a valid request and storage for the value.
    unsafe { store_value(r, out, |http| variables::value(http, index)) }
}

unsafe extern "C" fn get_bucket_variable(
    r: *mut ngx_http_request_t,
    out: *mut ngx_http_variable_value_t,
    name: usize,
) -> ngx_int_t {
    // SAFETY: nginx calls a variable's getter with a valid request and storage for the value. For a
    // prefix variable, the last argument points to the whole name.
    unsafe {
        let getter = variables::find_bucket_getter(bytes(*(name as *const ngx_str_t)));
        store_value(r, out, |http| getter?(http))
    }
}

unsafe extern "C" fn get_claim_variable(
    r: *mut ngx_http_request_t,
    out: *mut ngx_http_variable_value_t,
    name: usize,
) -> ngx_int_t {
    // SAFETY: nginx calls a variable's getter with a valid request and storage for the value. For a
    // prefix variable, the last argument points to the whole name.
    unsafe {
        let name = bytes(*(name as *const ngx_str_t));
        store_value(r, out, |http| variables::claim(http, name))
    }
}

/// Stores the result of `get` in `out`. A panic becomes an error.
///
/// # Safety
///
/// `r` and `out` must be the arguments with which nginx has called a variable's getter.
unsafe fn store_value(
    r: *mut ngx_http_request_t,
    out: *mut ngx_http_variable_value_t,
    get: impl for<'r> FnOnce(HttpRequest<'r>) -> Option<&'r [u8]>,
) -> ngx_int_t {
    // SAFETY: the caller passes a valid request.
    let http = unsafe { HttpRequest::new(r) };
    let Ok(value) = catch_unwind(AssertUnwindSafe(|| get(http))) else {
        return NGX_ERROR as ngx_int_t;
    };
    // SAFETY: `out` points to writable storage for the value, and a zeroed value is valid.
    let out = unsafe {
        out.write_bytes(0, 1);
        &mut *out
    };
    match value {
        Some(value) => {
            out.data = value.as_ptr().cast_mut();
            out.set_len(value.len() as _);
            out.set_valid(1);
        }
        None => out.set_not_found(1),
    }
    NGX_OK as ngx_int_t
}

/// The index of a variable in `r->variables`.
#[derive(Clone, Copy)]
pub struct VariableIndex(pub(super) usize);

/// The variables of a configuration, once all of its `http` block has been read.
pub struct VariableRegistry(*mut ngx_conf_t);

/// The variables that a policy can start to use while nginx is running.
#[derive(Default)]
pub struct VariableNames {
    names: BTreeSet<Box<[u8]>>,
    prefixes: Vec<Box<[u8]>>,
}

impl VariableNames {
    /// Returns true if the variable `name`, which is in lower case, can be read.
    pub fn contains(&self, name: &str) -> bool {
        self.names.contains(name.as_bytes())
            || self.prefixes.iter().any(|prefix| name.as_bytes().starts_with(prefix))
    }
}

impl VariableRegistry {
    /// # Safety
    ///
    /// `cf` must be the argument of `postconfiguration`, and the result must not outlive that call.
    pub(super) unsafe fn new(cf: *mut ngx_conf_t) -> Self {
        Self(cf)
    }

    /// Returns true if a module or nginx.conf defines `name`, which is in lower case.
    pub fn contains(&self, name: &str) -> bool {
        // SAFETY: `cf` is valid during `postconfiguration`, and nginx keeps both arrays until every
        // module's `postconfiguration` has run.
        unsafe {
            NgxHttpCoreModule::main_conf(&*self.0).is_some_and(|core| {
                let exact_names = (*core.variables_keys).keys.as_slice::<ngx_hash_key_t>();
                let prefixes = core.prefix_variables.as_slice::<ngx_http_variable_t>();
                exact_names.iter().any(|variable| bytes(variable.key) == name.as_bytes())
                    || prefixes
                        .iter()
                        .any(|variable| name.as_bytes().starts_with(bytes(variable.name)))
            })
        }
    }

    /// Returns true if some directive has asked for the index of the variable `name`.
    pub fn is_used(&self, name: &str) -> bool {
        // SAFETY: `cf` is valid during `postconfiguration`. The caller has indexed a variable, so the
        // array of indexed variables exists.
        unsafe {
            NgxHttpCoreModule::main_conf(&*self.0).is_some_and(|core| {
                let used = core.variables.as_slice::<ngx_http_variable_t>();
                used.iter().any(|variable| bytes(variable.name) == name.as_bytes())
            })
        }
    }

    /// Returns the variables that nginx can find by name at run time, together with the `indexed`
    /// ones. nginx leaves those with `NGX_HTTP_VAR_NOHASH` out of its hash, and would report them as
    /// not set.
    pub fn names<'n>(&self, indexed: impl Iterator<Item = &'n str>) -> VariableNames {
        // SAFETY: `cf` is valid during `postconfiguration`, and nginx keeps both arrays until every
        // module's `postconfiguration` has run. The value of each key is its variable.
        unsafe {
            let Some(core) = NgxHttpCoreModule::main_conf(&*self.0) else {
                return VariableNames::default();
            };
            let is_hashed = |key: &&ngx_hash_key_t| {
                (*key.value.cast::<ngx_http_variable_t>()).flags & NGX_HTTP_VAR_NOHASH as usize == 0
            };
            let hashed = (*core.variables_keys).keys.as_slice().iter().filter(is_hashed);
            let prefixes = core.prefix_variables.as_slice::<ngx_http_variable_t>();
            VariableNames {
                names: hashed
                    .map(|key| bytes(key.key))
                    .chain(indexed.map(str::as_bytes))
                    .map(Into::into)
                    .collect(),
                prefixes: prefixes.iter().map(|variable| bytes(variable.name).into()).collect(),
            }
        }
    }

    /// Logs an error and returns None if the configuration uses a `$signed_urls_bucket_*` variable
    /// that does not exist. nginx itself accepts any name that starts with a registered prefix.
    pub fn check_bucket_variables(&self) -> Option<()> {
        // SAFETY: `cf` is valid during `postconfiguration`, and nginx keeps both arrays until every
        // module's `postconfiguration` has run. The caller has indexed a variable, so the array of
        // indexed variables exists.
        let unknown = unsafe {
            let core = NgxHttpCoreModule::main_conf(&*self.0)?;
            let exact_names = (*core.variables_keys).keys.as_slice::<ngx_hash_key_t>();
            let used = core.variables.as_slice::<ngx_http_variable_t>();
            used.iter().map(|variable| bytes(variable.name)).find(|&name| {
                name.starts_with(variables::BUCKET_PREFIX.as_bytes())
                    && variables::find_bucket_getter(name).is_none()
                    && !exact_names.iter().any(|variable| bytes(variable.key) == name)
            })
        };
        let Some(name) = unknown else { return Some(()) };
        self.log(NGX_LOG_EMERG, format_args!("unknown \"{}\" variable", name.escape_ascii()));
        None
    }

    /// Makes `name` an indexed variable, and returns its index. Returns None if the allocation
    /// fails.
    pub fn index(&self, name: &str) -> Option<VariableIndex> {
        let mut name = string(name.as_bytes());
        // SAFETY: `cf` is valid during `postconfiguration`, and nginx copies the name.
        unsafe { ngx_http_get_variable_index(self.0, &raw mut name) }
            .try_into()
            .ok()
            .map(VariableIndex)
    }

    pub fn log(&self, level: u32, message: impl Display) {
        // SAFETY: `cf` is valid during `postconfiguration`.
        let log = unsafe { (*self.0).log };
        ngx::ngx_log_error!(level, log, "{message}");
    }
}
