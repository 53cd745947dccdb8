# shellcheck shell=sh disable=SC2154 # nginx's configure and ./config set these variables
# Adds the rule that builds the Rust library to nginx's Makefile.

signed_urls_objs=$(cd "$NGX_OBJS" && pwd)
signed_urls_target=${CARGO_TARGET_DIR:-$signed_urls_objs/signed-urls}
# With these listed, "sudo make install" has no reason to run cargo.
signed_urls_sources=$(find "$ngx_addon_dir/src" "$ngx_addon_dir"/crates/signed-urls-engine/src "$ngx_addon_dir"/crates/signed-urls-state/src -type f | tr '\n' ' ')

cat >>"$NGX_MAKEFILE" <<END

$signed_urls_product:	$signed_urls_library

$signed_urls_library:	\$(CORE_DEPS) \$(HTTP_DEPS) $ngx_addon_dir/Cargo.lock $signed_urls_sources
	NGINX_SOURCE_DIR="$PWD" NGINX_BUILD_DIR="$signed_urls_objs" MAKEFLAGS= \\
	cargo rustc --release --locked --no-default-features --lib --crate-type staticlib \\
		--manifest-path $ngx_addon_dir/Cargo.toml --target-dir "$signed_urls_target"
	cp "$signed_urls_target/release/libngx_http_signed_urls_module.a" $signed_urls_library

END
