//! Evaluates nginx's variables without changing what the rest of the configuration sees.
//!
//! A variable can come from a `map` with regular expressions. When one of those matches, nginx
//! overwrites the request's `$1` to `$9`, and every named capture of the same name. A client could
//! then choose the file in `location ~ ^/dl/(.+) { alias /www/$1; }`. So every evaluation that the
//! module starts goes through [`HttpRequest::preserving_captures`].

use std::mem::MaybeUninit;
use std::slice;

use nginx_sys::*;

use super::{ComplexValue, HttpRequest, VariableIndex, bits, bytes, string};

impl<'r> HttpRequest<'r> {
    /// Returns a variable's value, which is empty if the variable is not set. Returns None if nginx
    /// cannot get a value.
    pub fn variable(self, variable: VariableIndex) -> Option<&'r [u8]> {
        // SAFETY: the index belongs to the request's configuration.
        self.read_variable(|| unsafe { ngx_http_get_flushed_variable(self.raw(), variable.0) })
    }

    /// Works like [`HttpRequest::variable`] for a variable that was given no index when the
    /// configuration was read. `name` is in lower case, and one of the [`VariableNames`](super::VariableNames).
    #[cold]
    pub fn variable_by_name(self, name: &str) -> Option<&'r [u8]> {
        let mut name = string(name.as_bytes());
        // SAFETY: nginx only reads the name, and does not keep it after the call.
        self.read_variable(|| unsafe {
            ngx_http_get_variable(self.raw(), &raw mut name, ngx_hash_key(name.data, name.len))
        })
    }

    fn read_variable(
        self,
        get: impl FnOnce() -> *mut ngx_http_variable_value_t,
    ) -> Option<&'r [u8]> {
        // SAFETY: nginx returns a value or null. It is copied before the captures are restored.
        let value = self.preserving_captures(|| unsafe { get().as_ref().copied() })?;
        let value = match value.not_found() {
            0 => ngx_str_t { len: value.len() as usize, data: value.data },
            _ => ngx_str_t::empty(),
        };
        // SAFETY: a variable's bytes last as long as the request.
        Some(unsafe { bytes(value) })
    }

    /// Evaluates a directive's value, which may contain variables.
    pub fn evaluate(self, value: ComplexValue) -> &'r [u8] {
        let mut result = ngx_str_t::empty();
        // SAFETY: the value was compiled for this configuration.
        let code = self.preserving_captures(|| unsafe {
            ngx_http_complex_value(self.raw(), value.0.as_ptr(), &raw mut result)
        });
        assert!(code == NGX_OK as ngx_int_t, "nginx could not evaluate a directive's value");
        // SAFETY: the result is in the request's pool, or in the configuration's.
        unsafe { bytes(result) }
    }

    /// Returns the location's `limit_rate`, in bytes per second. Zero means no limit.
    pub(super) fn configured_limit_rate(self) -> usize {
        // SAFETY: the value belongs to the request's location. If it is null, nginx returns the default.
        self.preserving_captures(|| unsafe {
            ngx_http_complex_value_size(self.raw(), self.core_loc_conf().limit_rate, 0)
        })
    }

    /// Runs `work`, and then restores the cached values of all variables. Use this to evaluate
    /// variables earlier than nginx would, when nginx must not cache the results.
    pub fn without_caching_variables<T>(self, work: impl FnOnce() -> T) -> T {
        let count = self.core_main_conf().variables.nelts;
        // SAFETY: a request has one value for each indexed variable, in an array that never moves.
        let values = || unsafe { slice::from_raw_parts_mut((*self.raw()).variables, count) };
        let saved = self.collect(values().iter().copied());
        let result = work();
        values().copy_from_slice(saved);
        result
    }

    /// Runs `evaluate`, and then restores the numbered captures, and the named captures that had a
    /// value.
    ///
    /// A named capture that had no value keeps the one that `evaluate` gave it. nginx caches a
    /// `map`'s result and never matches it again, so the `map` has no later chance to set the
    /// capture.
    fn preserving_captures<T>(self, evaluate: impl FnOnce() -> T) -> T {
        if self.core_main_conf().ncaptures == 0 {
            // No regular expression in the configuration has a capture.
            return evaluate();
        }
        let r = self.raw();
        // SAFETY: `variables` is the array of indexed variables, which does not change after the
        // configuration is loaded.
        let variables =
            unsafe { self.core_main_conf().variables.as_slice::<ngx_http_variable_t>() };
        // nginx has no flag for named captures, but it adds each of them with
        // `NGX_HTTP_VAR_CHANGEABLE`.
        let changeable = variables
            .iter()
            .filter(|variable| variable.flags & NGX_HTTP_VAR_CHANGEABLE as usize != 0);
        // SAFETY: a request has one value for each indexed variable.
        let values = changeable
            .map(|variable| (variable.index, unsafe { (*r).variables.add(variable.index).read() }));
        let named = self.collect(values.filter(|(_, value)| value.valid() != 0));

        let mut numbered = MaybeUninit::<bits::Captures>::uninit();
        // SAFETY: the request is valid. `save_captures` initializes `numbered`, and the assertion
        // below stops on a failure.
        let code = unsafe { bits::save_captures(r, numbered.as_mut_ptr()) };
        assert!(code == NGX_OK as ngx_int_t, "nginx ran out of memory");
        let result = evaluate();
        // SAFETY: `numbered` and `named` were saved from this request, and the memory that they
        // point to is still valid.
        unsafe {
            bits::restore_captures(r, numbered.as_ptr());
            named.iter().for_each(|&(index, value)| (*r).variables.add(index).write(value));
        }
        result
    }
}
