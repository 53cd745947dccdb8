# shellcheck shell=bash
# What the scripts share: installing what is missing, and building the module for an nginx.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
TARGET=${CARGO_TARGET_DIR:-$ROOT/target}
MODULE=ngx_http_signed_urls_module.so
DEBIAN_SOURCE=/usr/share/nginx/src
# What the tests need of the vendored nginx and the memcheck one, beyond realip, ssl and v2.
VENDORED_MODULES="--with-file-aio --with-threads --with-http_addition_module --with-http_auth_request_module"
VENDORED_MODULES+=" --with-http_dav_module --with-http_gunzip_module --with-http_gzip_static_module"
VENDORED_MODULES+=" --with-http_secure_link_module --with-http_slice_module --with-http_sub_module"

# An ordinary user's PATH lacks nginx on Debian.
PATH=$PATH:/usr/local/sbin:/usr/sbin:$HOME/.cargo/bin
cd "$ROOT" || exit
mkdir -p "$TARGET"
TARGET=$(cd "$TARGET" && pwd)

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
    command -v cargo >/dev/null || die "Rust 1.89 or later is needed: see https://rustup.rs"
    need build-essential libclang-dev libpcre2-dev libssl-dev zlib1g-dev
}

# True when the nginx on PATH is Debian's or Ubuntu's, whose headers are in nginx-dev.
nginx_is_debians() {
    [ "$(readlink -f "$(command -v nginx)")" = /usr/sbin/nginx ] &&
        dpkg-query -W -f '${Provides}' nginx 2>/dev/null | grep -q nginx-abi-
}

# Points NGINX_SOURCE_DIR at a configured tree that matches the nginx on PATH.
use_system_nginx() {
    NGINX=$(command -v nginx)
    if [ -z "${NGINX_SOURCE_DIR:-}" ]; then
        nginx_is_debians || die "$NGINX ($(nginx -v 2>&1)) is not from Debian or Ubuntu." \
            "Set NGINX_SOURCE_DIR to that version's source tree: see docs/install.md"
        need nginx-dev
        NGINX_SOURCE_DIR=$TARGET/nginx-dev-$(dpkg-query -W -f '${Version}' nginx-dev | tr -c 'A-Za-z0-9.' -)
        if [ ! -f "$NGINX_SOURCE_DIR/objs/Makefile" ]; then
            rm -rf "$NGINX_SOURCE_DIR"
            cp -r "$DEBIAN_SOURCE" "$NGINX_SOURCE_DIR"
            # shellcheck source=/dev/null
            . "$DEBIAN_SOURCE/conf_flags"
            configure_nginx "$NGINX_SOURCE_DIR" "${NGX_CONF_FLAGS[@]}"
        fi
    elif [ ! -f "${NGINX_BUILD_DIR:-$NGINX_SOURCE_DIR/objs}/Makefile" ]; then
        configure_nginx "$NGINX_SOURCE_DIR" --with-compat
    fi
    export NGINX_SOURCE_DIR
}

# configure_nginx TREE FLAG...
configure_nginx() {
    local tree=$1 configure=./configure
    shift
    [ -f "$tree/configure" ] || configure=auto/configure
    say "configuring nginx in $tree"
    (cd "$tree" && sh "$configure" "$@") >"$TARGET/configure.log" 2>&1 ||
        die "nginx's configure failed; see $TARGET/configure.log"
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
    install -D -m 644 "$TARGET/release/lib$MODULE" "$2"
}

# Fills dist/ for the nginx on PATH, or for the vendored one when there is none, and sets NGINX.
build_dist() {
    need_compilers
    if command -v nginx >/dev/null; then
        build_module system "dist/$MODULE"
        rm -f dist/nginx
    elif [ -n "${NGINX_SOURCE_DIR:-}" ]; then
        die "NGINX_SOURCE_DIR is set, but there is no nginx on PATH to build for"
    else
        say "no nginx on PATH: building the vendored one"
        build_module vendored "dist/$MODULE"
        install -m 755 "$NGINX" dist/nginx
    fi
    cargo build --release --locked --package signed-urls-cli
    install -m 755 "$TARGET/release/signed-urls" dist/signed-urls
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
