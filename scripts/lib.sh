# shellcheck shell=bash
# What the scripts share: installing what is missing, and building the module for an nginx.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
TARGET=${CARGO_TARGET_DIR:-$ROOT/target}
MODULE=ngx_http_signed_urls_module.so
# What the tests need of the vendored nginx and the memcheck one, beyond realip, ssl and v2.
VENDORED_MODULES="--with-file-aio --with-threads --with-http_addition_module --with-http_auth_request_module"
VENDORED_MODULES+=" --with-http_dav_module --with-http_gunzip_module --with-http_gzip_static_module"
VENDORED_MODULES+=" --with-http_secure_link_module --with-http_slice_module --with-http_sub_module"

# An ordinary user's PATH lacks nginx on Debian.
PATH=$PATH:/usr/local/sbin:/usr/sbin:$HOME/.cargo/bin
# These may be relative to where the script was started.
[[ ${NGINX_SOURCE_DIR:-/} == /* ]] || NGINX_SOURCE_DIR=$PWD/$NGINX_SOURCE_DIR
[[ ${NGINX_BUILD_DIR:-/} == /* ]] || NGINX_BUILD_DIR=$PWD/$NGINX_BUILD_DIR
cd "$ROOT" || exit
mkdir -p "$TARGET"
TARGET=$(cd "$TARGET" && pwd)

# shellcheck source=scripts/nginx-source.sh
. scripts/nginx-source.sh
# shellcheck source=scripts/nginx-fetch.sh
. scripts/nginx-fetch.sh

say() { printf '==> %s\n' "$*" >&2; }

die() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# need PACKAGE...: installs those of these Debian packages that are missing.
need() {
    if ! command -v apt-get >/dev/null; then
        say "no apt here; make sure that you have your system's equivalents of: $*"
        return
    fi
    local package missing=()
    for package; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    say "installing ${missing[*]}"
    as_root apt-get update -qq >&2 || say "apt-get update failed; trying the package lists at hand"
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >"$TARGET/apt.log" ||
        die "could not install ${missing[*]}; see $TARGET/apt.log"
}

need_compilers() {
    scripts/check-rust || exit
    need build-essential libclang-dev libpcre2-dev libssl-dev zlib1g-dev
    command -v cc >/dev/null || die "there is no C compiler, cc, on PATH: see docs/install.md"
    # For musl, Rust links statically. It then makes no shared library, and bindgen cannot load libclang.
    local dynamic='-C target-feature=-crt-static'
    if [[ $("${RUSTC:-rustc}" -vV) == *'host: '*-musl* && ${RUSTFLAGS:-} != *"$dynamic"* ]]; then
        export RUSTFLAGS="${RUSTFLAGS:+$RUSTFLAGS }$dynamic"
    fi
}

# check_loads FILE: has NGINX load this module, and touches nothing of that nginx's own.
check_loads() {
    local prefix said loaded=true
    # Not in /tmp, where code may not be allowed to run.
    prefix=$(mktemp -d "$TARGET/load.XXXXXX")
    cp "$1" "$prefix/$MODULE"
    {
        echo "load_module $MODULE; pid nginx.pid; error_log stderr; events {}"
        # As root, nginx looks up its workers' user, who may not exist here.
        [ "$(id -u)" != 0 ] || echo "user $(id -un) $(id -gn);"
    } >"$prefix/nginx.conf"
    said=$("$NGINX" -t -q -p "$prefix/" -c "$prefix/nginx.conf" -e stderr 2>&1) || loaded=false
    rm -rf "$prefix"
    $loaded || die "$NGINX does not load the module that was built: see docs/install.md#when-nginx-refuses-the-module" \
        $'\n'"$said"
}

# build_module system|vendored FILE [FEATURE]: builds the module to FILE, and sets NGINX to the nginx it is for.
build_module() {
    local build=(cargo build --release --locked --package ngx-http-signed-urls --features "${3:-}") objs
    if [ "$1" = system ]; then
        use_system_nginx
        "${build[@]}"
    else
        env -u NGINX_SOURCE_DIR -u NGINX_BUILD_DIR NGX_CONFIGURE_ARGS="$VENDORED_MODULES" \
            "${build[@]}" --features vendored --message-format json-render-diagnostics >"$TARGET/vendored.json"
        objs=$(sed -n 's/.*"DEP_NGINX_BUILD_DIR","\([^"]*\)".*/\1/p' "$TARGET/vendored.json")
        NGINX=$objs/nginx
    fi
    check_loads "$TARGET/release/lib$MODULE"
    install -D -m 644 "$TARGET/release/lib$MODULE" "$2"
}

# Fills dist/ for the nginx on PATH, or for the vendored one when there is none, and sets NGINX.
# dist/ is left alone until everything is built.
build_dist() {
    local kind=system
    need_compilers
    if ! command -v nginx >/dev/null; then
        [ -z "${NGINX_SOURCE_DIR:-}" ] || die "NGINX_SOURCE_DIR is set, but there is no nginx on PATH to build for"
        say "no nginx on PATH: building the vendored one"
        kind=vendored
    fi
    build_module "$kind" "$TARGET/staged/$MODULE"
    cargo build --release --locked --package signed-urls-cli

    install -D -m 644 "$TARGET/staged/$MODULE" "dist/$MODULE"
    install -m 755 "$TARGET/release/signed-urls" dist/signed-urls
    if [ "$kind" = vendored ]; then install -m 755 "$NGINX" dist/nginx; else rm -f dist/nginx; fi
}

# Prints the folder of the nginx source that the `vendored` feature builds.
vendored_source() {
    cargo metadata --locked --format-version 1 --features vendored |
        grep -o '"manifest_path":"[^"]*/nginx-src-[^"]*"' | sed 's/.*:"\(.*\)Cargo.toml"/\1nginx/'
}

# Installs the pinned npm packages of t/clients into $TARGET/clients.
need_node_packages() {
    command -v npm >/dev/null || need nodejs npm
    local folder=$TARGET/clients
    cmp -s t/clients/package-lock.json "$folder/installed-lock.json" && return
    say "installing the npm packages of t/clients"
    install -D -m 644 -t "$folder" t/clients/package.json t/clients/package-lock.json
    (cd "$folder" && npm ci --silent --ignore-scripts && cp package-lock.json installed-lock.json) >&2
}

# Installs the pinned PyPI packages of t/clients into $TARGET/venv.
need_python_packages() {
    python3 -c 'import ensurepip' 2>/dev/null || need python3-venv
    local folder=$TARGET/venv
    cmp -s t/clients/requirements.txt "$folder/requirements.txt" && return
    say "installing the PyPI packages of t/clients"
    python3 -m venv --clear "$folder"
    "$folder/bin/pip" install --quiet --disable-pip-version-check -r t/clients/requirements.txt >&2
    cp t/clients/requirements.txt "$folder"
}
