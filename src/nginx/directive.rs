//! Gives a directive handler access to the directive that nginx is parsing.

use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::ptr::NonNull;

use nginx_sys::{
    NGX_HTTP_LOC_CONF, NGX_OK, ngx_conf_full_name, ngx_conf_t, ngx_http_compile_complex_value,
    ngx_http_compile_complex_value_t, ngx_http_complex_value_t, ngx_int_t, ngx_pcalloc, ngx_str_t,
};
use ngx::http::{HttpModuleLocationConf, NgxHttpCoreModule};

use super::{bytes, string};

/// A directive value that may contain variables, compiled into the configuration's pool.
#[derive(Clone, Copy)]
pub struct ComplexValue(pub(super) NonNull<ngx_http_complex_value_t>);

/// Compiles `value` into a complex value. Returns None on an error, which nginx has then logged.
///
/// # Safety
///
/// `cf` must be the configuration being parsed, and `value` must be allocated in its pool.
pub(super) unsafe fn compile(cf: *mut ngx_conf_t, mut value: ngx_str_t) -> Option<ComplexValue> {
    // SAFETY: nginx itself initializes both structures by zeroing them. The configuration's pool
    // outlives every request.
    unsafe {
        let compiled =
            NonNull::new(ngx_pcalloc((*cf).pool, size_of::<ngx_http_complex_value_t>()))?;
        let mut ccv: ngx_http_compile_complex_value_t = std::mem::zeroed();
        (ccv.cf, ccv.value, ccv.complex_value) = (cf, &raw mut value, compiled.cast().as_ptr());
        let is_ok = ngx_http_compile_complex_value(&raw mut ccv) == NGX_OK as ngx_int_t;
        is_ok.then_some(ComplexValue(compiled.cast()))
    }
}

/// The directive that nginx is currently parsing.
pub struct Directive(*mut ngx_conf_t);

impl Directive {
    /// # Safety
    ///
    /// `cf` must be the argument of a directive handler, and the result must not outlive that call.
    pub(super) unsafe fn new(cf: *mut ngx_conf_t) -> Self {
        Self(cf)
    }

    pub fn name(&self) -> impl Display {
        String::from_utf8_lossy(self.arg(0))
    }

    /// Returns the directive's first argument.
    pub fn value(&self) -> &[u8] {
        self.arg(1)
    }

    /// Returns the directive's second argument, if it has one.
    pub fn parameter(&self) -> Option<&[u8]> {
        // SAFETY: `Directive::new` requires a valid `cf`, whose `args` are the directive's words.
        (unsafe { (*(*self.0).args).nelts } > 2).then(|| self.arg(2))
    }

    /// Returns the argument as a path.
    pub fn path(&self) -> Result<PathBuf, String> {
        self.resolve(self.value())
    }

    /// Resolves a relative path against the directory of nginx.conf.
    pub fn resolve(&self, path: &[u8]) -> Result<PathBuf, String> {
        let mut name = string(path);
        // SAFETY: the cycle is the one being configured. For a relative path, nginx points `name`
        // at a new string in the cycle's pool.
        unsafe {
            if ngx_conf_full_name((*self.0).cycle, &raw mut name, 1) != NGX_OK as ngx_int_t {
                return Err("ran out of memory".into());
            }
            Ok(OsStr::from_bytes(bytes(name)).into())
        }
    }

    /// Compiles the argument into a complex value. The error is empty, because nginx logs the
    /// cause.
    pub fn compile(&self) -> Result<ComplexValue, String> {
        // SAFETY: `Directive::new` requires a valid `cf`. The directive's arguments are in the
        // configuration's pool.
        unsafe { compile(self.0, string(self.value())) }.ok_or_else(String::new)
    }

    /// Parses the argument as a size, such as `10m`.
    pub fn size(&self) -> Option<usize> {
        // SAFETY: nginx only reads the string.
        unsafe { nginx_sys::ngx_parse_size(&mut string(self.value())) }.try_into().ok()
    }

    /// Makes the metrics page the content handler of the current location.
    pub fn set_metrics_handler(&self) {
        // SAFETY: `Directive::new` requires a valid `cf`.
        let core = NgxHttpCoreModule::location_conf_mut(unsafe { &*self.0 });
        core.into_iter().for_each(|core| core.handler = Some(super::handlers::serve));
    }

    pub fn is_in_location(&self) -> bool {
        // SAFETY: `Directive::new` requires a valid `cf`.
        unsafe { (*self.0).cmd_type & NGX_HTTP_LOC_CONF as usize != 0 }
    }

    /// Returns the directive's position as `FILE:LINE`.
    pub fn position(&self) -> String {
        // SAFETY: `conf_file` is valid while nginx parses a directive.
        let (name, line) =
            unsafe { (bytes((*(*self.0).conf_file).file.name), (*(*self.0).conf_file).line) };
        format!("{}:{line}", String::from_utf8_lossy(name))
    }

    pub fn log(&self, level: u32, message: impl Display) {
        ngx::ngx_conf_log_error!(level, self.0, "{message}");
    }

    fn arg(&self, index: usize) -> &[u8] {
        // SAFETY: `args` is an array of `ngx_str_t` with the directive's name and arguments, whose
        // bytes are in the configuration's pool.
        unsafe {
            (*(*self.0).args).as_slice::<ngx_str_t>().get(index).map_or(&[], |&arg| bytes(arg))
        }
    }
}
