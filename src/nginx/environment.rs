//! Reads the environment that nginx was started with, for `secretEnv`.

use std::collections::HashMap;
use std::ffi::{CStr, OsStr, OsString};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::OnceLock;

use nginx_sys::{ngx_argc, ngx_os_argv};

/// Returns the value that the environment variable `name` had when nginx started.
pub fn variable(name: &str) -> Option<Vec<u8>> {
    if super::process::is_signaller() {
        return Some(placeholder_secret(name));
    }
    // If a library called `setenv` before nginx started, `environ` was moved to a new array, and
    // the initial array may no longer be usable.
    initial_variable(name).or_else(|| std::env::var_os(name).map(OsString::into_encoded_bytes))
}

/// Returns a function that gives what [`variable`] gives now, even in a worker and on any thread. A
/// worker's `environ` has other variables, and Perl or Lua may change it at any time.
pub fn for_workers() -> fn(&str) -> Option<Vec<u8>> {
    static MASTERS: OnceLock<HashMap<OsString, OsString>> = OnceLock::new();
    MASTERS.get_or_init(|| {
        let is_initial = |name: &OsString| name.to_str().and_then(initial_variable).is_some();
        std::env::vars_os().filter(|(name, _)| !is_initial(name)).collect()
    });
    |name| {
        let copied = || Some(MASTERS.get()?.get(OsStr::new(name))?.clone().into_encoded_bytes());
        initial_variable(name).or_else(copied)
    }
}

/// Returns a placeholder secret for `nginx -s`, which parses the configuration only to find the pid
/// file, in a shell that may not have the real secrets. Every algorithm accepts the placeholder as
/// a key, and different names give different placeholders, as real secrets would.
fn placeholder_secret(name: &str) -> Vec<u8> {
    format!("{:064x}", BuildHasherDefault::<DefaultHasher>::new().hash_one(name)).into_bytes()
}

/// Looks up `name` in the process's initial environment. `environ` cannot be used on a reload,
/// because `master_process off` and the perl module replace it with only the variables that `env`
/// directives keep. nginx's own pointer to the initial environment, `ngx_os_environ`, is private.
fn initial_variable(name: &str) -> Option<Vec<u8>> {
    // SAFETY: `ngx_os_argv` is the `argv` of `main`. On Unix, its terminating null is followed by
    // the initial environment, a null-terminated array of C strings. `ngx_init_setproctitle` points
    // the entries at permanent copies before the process title overwrites the original strings.
    unsafe {
        let mut entry = ngx_os_argv.add(usize::try_from(ngx_argc).ok()? + 1);
        while !(*entry).is_null() {
            let rest = CStr::from_ptr(*entry).to_bytes().strip_prefix(name.as_bytes());
            if let Some([b'=', value @ ..]) = rest {
                return Some(value.to_vec());
            }
            entry = entry.add(1);
        }
    }
    None
}
