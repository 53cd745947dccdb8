//! Gives access to the configuration that applies to a request. A configuration does not change
//! after it is loaded.

use nginx_sys::*;

use super::module::{ModuleMainConf, NginxRefs, ngx_http_signed_urls_module};
use super::{HttpRequest, bits};
use crate::config::{LocConf, MainConf};

impl<'r> HttpRequest<'r> {
    /// Returns the module's configuration for the request's current location.
    #[inline]
    pub fn loc_conf(self) -> &'r LocConf {
        // SAFETY: the module's slot in `loc_conf` points to the value from `create_loc_conf`.
        unsafe { &*(*(*self.raw()).loc_conf.add(ngx_http_signed_urls_module.ctx_index)).cast() }
    }

    pub fn main_conf(self) -> &'r MainConf {
        &self.module_main_conf().conf
    }

    /// Returns true if the current location has `satisfy any`.
    pub fn satisfies_any(self) -> bool {
        self.core_loc_conf().satisfy == NGX_HTTP_SATISFY_ANY as usize
    }

    pub fn has_recursive_error_pages(self) -> bool {
        self.core_loc_conf().recursive_error_pages != 0
    }

    pub fn is_in_named_location(self) -> bool {
        // SAFETY: the pointer comes from a reference.
        unsafe { bits::is_named(self.core_loc_conf()) != 0 }
    }

    pub(super) fn nginx_refs(self) -> &'r NginxRefs {
        &self.module_main_conf().nginx_refs
    }

    fn module_main_conf(self) -> &'r ModuleMainConf {
        // SAFETY: the module's slot in `main_conf` points to the value from `create_main_conf`.
        unsafe { &*(*(*self.raw()).main_conf.add(ngx_http_signed_urls_module.ctx_index)).cast() }
    }

    pub(super) fn core_main_conf(self) -> &'r ngx_http_core_main_conf_t {
        // SAFETY: the core module's slot points to a value of the returned type.
        unsafe { &*(*(*self.raw()).main_conf.add(ngx_http_core_module.ctx_index)).cast() }
    }

    pub(super) fn core_srv_conf(self) -> &'r ngx_http_core_srv_conf_t {
        // SAFETY: the core module's slot points to a value of the returned type.
        unsafe { &*(*(*self.raw()).srv_conf.add(ngx_http_core_module.ctx_index)).cast() }
    }

    pub(super) fn core_loc_conf(self) -> &'r ngx_http_core_loc_conf_t {
        // SAFETY: the core module's slot points to a value of the returned type.
        unsafe { &*(*(*self.raw()).loc_conf.add(ngx_http_core_module.ctx_index)).cast() }
    }
}
