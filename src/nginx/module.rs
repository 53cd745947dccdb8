//! The nginx module definition: its directives, and the configuration callbacks that call into safe
//! code.

use std::ffi::{CStr, c_char, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use nginx_sys::*;
use ngx::core::{NGX_CONF_ERROR, NGX_CONF_OK, Pool};
use ngx::http::{HttpModule, HttpModuleLocationConf, HttpModuleMainConf, NgxHttpCoreModule};
use signed_urls_engine::Policy;

use super::process::{self, WorkerUser};
use super::variables::CONTEXT_VARIABLE;
use super::{
    Directive, VariableRegistry, Zone, bucket_filter, error_pages, handlers, string, unloading,
    variables,
};
use crate::config::{self, ConfResult, LocConf, MainConf};

/// The symbols that `load_module` looks up. `ngx::ngx_modules!` would define the same symbols, but
/// leave `ngx_module_order` empty.
#[cfg(feature = "export-modules")]
#[allow(non_upper_case_globals, reason = "nginx finds them by these names")]
mod exports {
    use super::super::filter::ngx_http_signed_urls_filter_module;
    use super::{c_char, ngx_http_signed_urls_module, ngx_module_t, ptr};

    const FILTER: *const c_char = c"ngx_http_signed_urls_filter_module".as_ptr();

    #[unsafe(no_mangle)]
    static mut ngx_modules: [*const ngx_module_t; 3] = [
        &raw const ngx_http_signed_urls_module,
        &raw const ngx_http_signed_urls_filter_module,
        ptr::null(),
    ];
    #[unsafe(no_mangle)]
    static mut ngx_module_names: [*const c_char; 3] =
        [c"ngx_http_signed_urls_module".as_ptr(), FILTER, ptr::null()];
    #[unsafe(no_mangle)]
    static mut ngx_module_order: [*const c_char; 3] =
        [FILTER, c"ngx_http_postpone_filter_module".as_ptr(), ptr::null()];
}

#[used]
#[unsafe(no_mangle)]
#[allow(non_upper_case_globals, reason = "nginx finds it by this name")]
pub static mut ngx_http_signed_urls_module: ngx_module_t = ngx_module_t {
    ctx: (&raw const MODULE_CTX).cast_mut().cast(),
    commands: (&raw mut COMMANDS).cast(),
    type_: NGX_HTTP_MODULE as ngx_uint_t,
    init_module: Some(bucket_filter::reinstall),
    init_process: Some(process::start_timer),
    ..ngx_module_t::default()
};

static MODULE_CTX: ngx_http_module_t = ngx_http_module_t {
    preconfiguration: Some(variables::add),
    postconfiguration: Some(postconfiguration),
    create_main_conf: Some(Module::create_main_conf),
    init_main_conf: None,
    create_srv_conf: None,
    merge_srv_conf: None,
    create_loc_conf: Some(create_loc_conf),
    merge_loc_conf: Some(merge_loc_conf),
};

type Setter = fn(&Directive, &mut MainConf, &mut LocConf) -> ConfResult;

const ANY_BLOCK: u32 = NGX_HTTP_MAIN_CONF | NGX_HTTP_SRV_CONF | NGX_HTTP_LOC_CONF;

static mut COMMANDS: [ngx_command_t; 10] = [
    with_type(ANY_BLOCK | NGX_CONF_TAKE12, command(c"signed_urls_config", config::set_policy)),
    command(c"signed_urls", config::set_mode),
    command(c"signed_urls_base_url", config::set_base_url),
    command(c"signed_urls_country", config::set_country),
    command(c"signed_urls_log_level", config::set_log_level),
    with_type(
        NGX_HTTP_SRV_CONF | NGX_HTTP_LOC_CONF | NGX_CONF_TAKE1,
        command(c"signed_urls_bucket", config::set_bucket),
    ),
    with_type(NGX_HTTP_MAIN_CONF | NGX_CONF_TAKE12, command(c"signed_urls_zone", config::set_zone)),
    with_type(
        NGX_HTTP_MAIN_CONF | NGX_CONF_TAKE1,
        command(c"signed_urls_playlist_memory", config::set_playlist_memory),
    ),
    with_type(
        NGX_HTTP_LOC_CONF | NGX_CONF_NOARGS,
        command(c"signed_urls_metrics", config::set_metrics),
    ),
    ngx_command_t::empty(),
];

/// The module's main configuration as nginx stores it.
#[derive(Default)]
pub struct ModuleMainConf {
    pub conf: MainConf,
    pub nginx_refs: NginxRefs,
}

/// References to nginx's variables and handlers, which are looked up in `postconfiguration`.
#[derive(Default)]
pub struct NginxRefs {
    /// The index of the hidden variable that stores the request's context.
    pub context_index: usize,
    /// The index of `$request_uri`.
    pub request_uri_index: usize,
    /// The index of `$scheme`.
    pub scheme_index: usize,
    /// The rewrite module's handler.
    pub rewrite_handler: ngx_http_handler_pt,
}

struct Module;

impl HttpModule for Module {
    fn module() -> &'static ngx_module_t {
        // SAFETY: nginx writes to the module structure only while it loads modules, before it calls
        // any of their callbacks.
        unsafe { &*ptr::addr_of!(ngx_http_signed_urls_module) }
    }
}

// SAFETY: `create_main_conf` creates a value of this type.
unsafe impl HttpModuleMainConf for Module {
    type MainConf = ModuleMainConf;
}

/// Defines a directive that takes one argument and is allowed in `http`, `server` and `location`
/// blocks. `name` is a `CStr` because nginx compares directive names with `ngx_strcmp`.
const fn command(name: &'static CStr, setter: Setter) -> ngx_command_t {
    ngx_command_t {
        name: string(name.to_bytes()),
        type_: (ANY_BLOCK | NGX_CONF_TAKE1) as ngx_uint_t,
        set: Some(set_directive),
        conf: NGX_HTTP_LOC_CONF_OFFSET,
        offset: 0,
        post: setter as *mut c_void,
    }
}

/// Returns `command` with different allowed contexts and argument count.
const fn with_type(type_: u32, command: ngx_command_t) -> ngx_command_t {
    ngx_command_t { type_: type_ as ngx_uint_t, ..command }
}

/// Returns the module's main configuration in `cycle`, or None if the cycle has none.
///
/// # Safety
///
/// The configuration of `cycle` must have been parsed, and `cycle` must outlive the result.
pub(super) unsafe fn cycle_main_conf<'c>(cycle: *const ngx_cycle_t) -> Option<&'c ModuleMainConf> {
    if !unloading::is_configured() {
        return None;
    }
    // SAFETY: the caller passes a parsed cycle. The `http` module's slot is null if there is no
    // `http` block, which `as_ref` checks.
    unsafe {
        let http =
            (*cycle).conf_ctx.add(ngx_http_module.index).read().cast::<ngx_http_conf_ctx_t>();
        http.as_ref()?
            .main_conf
            .add(Module::module().ctx_index)
            .read()
            .cast::<ModuleMainConf>()
            .as_ref()
    }
}

unsafe extern "C" fn set_directive(
    cf: *mut ngx_conf_t,
    command: *mut ngx_command_t,
    conf: *mut c_void,
) -> *mut c_char {
    // SAFETY: nginx passes an element of `COMMANDS`, whose `post` field is a `Setter`, and the
    // current block's `LocConf`.
    let (directive, main, conf, setter) = unsafe {
        let setter = std::mem::transmute::<*mut c_void, Setter>((*command).post);
        (Directive::new(cf), Module::main_conf_mut(&*cf), &mut *conf.cast(), setter)
    };
    let Some(main) = main else { return NGX_CONF_ERROR };
    let outcome = catch_unwind(AssertUnwindSafe(|| setter(&directive, &mut main.conf, conf)));
    let Err(cause) = outcome.unwrap_or_else(|_| Err("panicked".into())) else { return NGX_CONF_OK };
    if !cause.is_empty() {
        directive.log(NGX_LOG_EMERG, format_args!("\"{}\" directive {cause}", directive.name()));
    }
    NGX_CONF_ERROR
}

unsafe extern "C" fn create_loc_conf(cf: *mut ngx_conf_t) -> *mut c_void {
    // SAFETY: `cf` has a valid pool, which drops the value when the configuration is freed.
    unsafe { Pool::from_ngx_pool((*cf).pool) }.allocate(LocConf::default()).cast()
}

unsafe extern "C" fn merge_loc_conf(
    cf: *mut ngx_conf_t,
    parent: *mut c_void,
    child: *mut c_void,
) -> *mut c_char {
    // SAFETY: during a merge, `cf` has the child's context, and the core module has created and
    // merged its own configuration already.
    let server_ctx = unsafe {
        let core =
            (*(*cf).ctx.cast::<ngx_http_conf_ctx_t>()).srv_conf.add(ngx_http_core_module.ctx_index);
        core.read().cast::<ngx_http_core_srv_conf_t>().as_ref().and_then(|core| core.ctx.as_ref())
    };
    // For `init_worker_by_lua*`, each worker merges empty configurations that belong to no `server`
    // block. They come with the real main configuration, which must not change any more.
    let Some(server_ctx) = server_ctx else { return NGX_CONF_OK };
    // SAFETY: `parent` and `child` are distinct values from `create_loc_conf`, and a server's context
    // has a slot for every module.
    let (cf_ref, parent, conf, server) = unsafe {
        let server = server_ctx.loc_conf.add(Module::module().ctx_index).read();
        (&*cf, &*parent.cast(), &mut *child.cast::<LocConf>(), server)
    };
    let (Some(main), Some(core)) =
        (Module::main_conf_mut(cf_ref), NgxHttpCoreModule::location_conf(cf_ref))
    else {
        return NGX_CONF_ERROR;
    };
    if let Err(cause) =
        conf.merge_from_parent(parent, server == child).and_then(|()| main.conf.check_bucket(conf))
    {
        ngx::ngx_log_error!(NGX_LOG_EMERG, cf_ref.log, "{cause}");
        return NGX_CONF_ERROR;
    }
    // SAFETY: nginx is merging this location, and has already merged the core module's
    // configuration for it.
    let add_marker = || unsafe { error_pages::add_location_marker(cf, core) };
    if conf.active_policy().is_some() && add_marker().is_none() {
        return NGX_CONF_ERROR;
    }
    conf.has_path_tokens = conf
        .active_policy()
        .is_some_and(|id| main.conf.policies.get(id).may_have(Policy::has_path_tokens));
    main.conf.server_has_path_tokens |= conf.is_server && conf.has_path_tokens;
    main.conf.some_location_satisfies_any |= core.satisfy == NGX_HTTP_SATISFY_ANY as usize;
    NGX_CONF_OK
}

unsafe extern "C" fn postconfiguration(cf: *mut ngx_conf_t) -> ngx_int_t {
    // SAFETY: nginx calls `postconfiguration` with a valid `cf`, at the end of the `http` block.
    let (main, registry) = unsafe { (Module::main_conf_mut(&*cf), VariableRegistry::new(cf)) };
    let finish = |main: &mut ModuleMainConf| {
        // SAFETY: `cf` is the configuration being parsed, and the zone is stored in that
        // configuration.
        let zone = |name, size| unsafe { Zone::add(cf, name, size) };
        let ModuleMainConf { conf, nginx_refs } = main;
        let index = |name| Some(registry.index(name)?.0);
        (nginx_refs.context_index, nginx_refs.request_uri_index, nginx_refs.scheme_index) =
            (index(CONTEXT_VARIABLE)?, index("request_uri")?, index("scheme")?);
        conf.find_variables(&registry)?;
        registry.check_bucket_variables()?;
        conf.prepare_buckets(&registry)?;
        conf.check_state_file(&registry)?;
        conf.set_requirements(&registry);
        conf.add_zones(zone)?;
        // SAFETY: `cf` is valid, and no call into nginx changes the core module's configuration
        // while this reference is in use.
        let core = NgxHttpCoreModule::main_conf_mut(unsafe { &*cf })?;
        (!conf.has_policies() || handlers::add(core, conf, nginx_refs)).then_some(())
    };
    main.and_then(finish).map_or(NGX_ERROR as ngx_int_t, |()| NGX_OK as ngx_int_t)
}

/// Checks that the workers' user can read every file that the workers follow. That user is
/// known only after all of nginx.conf has been parsed.
///
/// # Safety
///
/// `cycle` must be the cycle being initialized, and its configuration must have been parsed.
pub(super) unsafe fn check_file_access(cycle: *const ngx_cycle_t) -> ngx_int_t {
    // SAFETY: the caller guarantees that `cycle` is valid. The old cycle's log is used because it
    // is the one that reaches the terminal.
    let (main, user, log) =
        unsafe { (cycle_main_conf(cycle), WorkerUser::of(cycle), (*(*cycle).old_cycle).log) };
    let check = |main: &ModuleMainConf| {
        catch_unwind(AssertUnwindSafe(|| main.conf.check_files(user)))
            .unwrap_or_else(|_| Err("checking the files panicked".into()))
    };
    match main.map_or(Ok(Vec::new()), check) {
        Ok(warnings) => {
            for warning in warnings {
                ngx::ngx_log_error!(NGX_LOG_WARN, log, "signed_urls: {warning}");
            }
            NGX_OK as ngx_int_t
        }
        Err(cause) => {
            ngx::ngx_log_error!(NGX_LOG_EMERG, log, "signed_urls: {cause}");
            NGX_ERROR as ngx_int_t
        }
    }
}
