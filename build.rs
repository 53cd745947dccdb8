//! Compiles `src/nginx/bits.c` against the same nginx headers that `nginx-sys` generated its
//! bindings from.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=src/nginx/bits.c");
    println!("cargo::rerun-if-env-changed=DEP_NGINX_INCLUDE");

    let mut build = cc::Build::new();
    build.includes(env::split_paths(&env::var_os("DEP_NGINX_INCLUDE").unwrap_or_default()));
    for define in env::var("DEP_NGINX_CFLAGS").unwrap_or_default().split_whitespace() {
        build.flag(define);
    }
    build.file("src/nginx/bits.c").warnings(false).compile("signed_urls_bits");

    // The macOS linker must allow undefined symbols, because nginx's symbols are resolved only when
    // nginx loads the module.
    if env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "macos") {
        println!("cargo::rustc-link-arg=-Wl,-undefined,dynamic_lookup");
    }
}
