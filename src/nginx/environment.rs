//! The environment that nginx was started with, for `secretEnv`.

use std::ffi::{CStr, OsString};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use nginx_sys::{ngx_argc, ngx_os_argv};

/// The value of the variable `name`, as the running nginx has it.
pub fn variable(name: &str) -> Option<Vec<u8>> {
    if super::process::is_signaller() {
        return Some(placeholder_secret(name));
    }
    // A library that calls `setenv` before nginx starts moves the whole environment elsewhere.
    initial_variable(name).or_else(|| std::env::var_os(name).map(OsString::into_encoded_bytes))
}

/// `nginx -s` reads the configuration in its caller's shell, only to find the pid file, and serves
/// nothing. Every algorithm takes this key, and it differs by name, as real ones would.
fn placeholder_secret(name: &str) -> Vec<u8> {
    format!("{:064x}", BuildHasherDefault::<DefaultHasher>::new().hash_one(name)).into_bytes()
}

/// `environ` will not do on a reload: `master_process off` and the perl module replace it with what
/// the `env` directives keep. nginx's own pointer to the first one is private.
fn initial_variable(name: &str) -> Option<Vec<u8>> {
    // SAFETY: `ngx_os_argv` is the `argv` of `main`. On Unix, its closing null is followed by the
    // first environment: pointers to C strings, up to another null. nginx points them at lasting
    // copies before it writes the process title over the strings.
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
