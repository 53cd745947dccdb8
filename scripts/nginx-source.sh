# shellcheck shell=bash
# Part of lib.sh: finds the source of the nginx on PATH, and configures it to match.

DEBIAN_SOURCE=/usr/share/nginx/src

# True when the nginx on PATH is Debian's or Ubuntu's, whose headers are in nginx-dev.
nginx_is_debians() {
    [ "$(readlink -f "$(command -v nginx)")" = /usr/sbin/nginx ] &&
        dpkg-query -W -f '${Provides}' nginx 2>/dev/null | grep -q nginx-abi-
}

# release_of_binary NGINX: prints, say, nginx/1.28.3 or openresty/1.27.1.2. Tengine names itself first, then nginx.
release_of_binary() {
    "$1" -v 2>&1 | awk '$2 == "version:" && !found { found = 1; print $3 } END { exit !found }'
}

# release_of_tree TREE: prints what an nginx built from TREE would. Each fork puts that together from other macros.
release_of_tree() {
    [ -f "$1/src/core/nginx.h" ] || return 1
    printf '%s\n' '#include <nginx.h>' '#ifdef TENGINE_VER' TENGINE_VER '#else' NGINX_VER '#endif' |
        cc -E -P -I "$1/src/core" - | grep '"' | tail -n 1 | tr -d '" '
}

# check_tree TREE RELEASE
check_tree() {
    local found
    found=$(release_of_tree "$1") || die "$1 is not nginx's source: it has no src/core/nginx.h that names a version"
    [ "$found" = "$2" ] || die "$1 is the source of $found, but $NGINX is $2"
}

# check_build_dir FOLDER RELEASE: configure records no version, so this goes by what is in and around the folder.
check_build_dir() {
    local found
    if found=$(release_of_tree "$1/..") && [ "$found" != "$2" ]; then
        die "$1 was configured for $found, but $NGINX is $2"
    elif found=$(release_of_binary "$1/nginx") && [ "$found" != "$2" ]; then
        die "$1 holds a build of $found, but $NGINX is $2"
    fi
}

# Without --with-compat, TLS moves the fields of a connection. nginx compares only http's TLS when it loads a module.
check_tls() {
    local said ours=without theirs=without
    said=$("$NGINX" -V 2>&1)
    [[ "$said " != *' --with-compat '* ]] || return 0
    [[ $said != *'TLS SNI support'* ]] || theirs=with
    ! grep -q '^#define NGX_SSL ' "$1/ngx_auto_config.h" || ours=with
    [ "$ours" = "$theirs" ] || die "$NGINX was built $theirs TLS, but $1 is configured $ours it. $CONFIGURE_IT_YOURSELF"
}

CONFIGURE_IT_YOURSELF="Configure nginx's source with the arguments that nginx -V shows, and set NGINX_SOURCE_DIR to it."

# Prints the arguments that NGINX was configured with, one a line. nginx puts single quotes around a value that has
# a space, and does not escape the quotes within it. So a value ends at a quote that the next option or nothing follows.
configure_arguments() {
    local rest quoted="^(--[^= ]*=)'(.*)\$" word
    rest=$("$NGINX" -V 2>&1 | sed -n 's/^configure arguments: *//p')
    while [ -n "$rest" ]; do
        if [[ $rest =~ $quoted ]]; then
            word=${BASH_REMATCH[1]} rest="${BASH_REMATCH[2]} --"
            [[ $rest == *"' --"* ]] || die "could not read the arguments in nginx -V. $CONFIGURE_IT_YOURSELF"
            printf '%s\n' "$word${rest%%"' --"*}"
            rest=--${rest#*"' --"}
            rest=${rest%--}
            rest=${rest% }
        else
            word=${rest%% *}
            printf '%s\n' "$word"
            rest=${rest#"$word"}
        fi
        rest=${rest# }
    done
}

# configure runs what is in a module's folder, and anyone can make a path such as /tmp/build/module.
is_trusted_folder() {
    [ -d "$1" ] && { [ -O "$1" ] || [ "$(stat -L -c %u "$1")" = 0 ]; }
}

# matching_flags TREE: prints the flags that give TREE the structures of NGINX, one a line.
matching_flags() {
    local arguments argument folder
    arguments=$(configure_arguments) || exit
    if grep -qx -e --with-compat <<<"$arguments"; then
        # --with-compat does not make up for a missing cache or PCRE.
        grep -x -e --with-compat -e --with-pcre -e '--without-.*' <<<"$arguments"
        return
    fi
    while IFS= read -r argument; do
        case $argument in
        '' | --builddir=*) ;;
        # These need libraries, and change no structure.
        --with-http_xslt_module* | --with-http_image_filter_module* | --with-http_perl_module*) ;;
        --with-http_geoip_module* | --with-stream_geoip_module* | --with-google_perftools_module) ;;
        --add-module=* | --add-dynamic-module=* | --with-openssl=* | --with-pcre=* | --with-zlib=* | --with-libatomic=*)
            folder=${argument#*=}
            [[ $folder == /* ]] || folder=$1/$folder
            if is_trusted_folder "$folder"; then
                printf '%s\n' "${argument%%=*}=$folder"
            else
                say "leaving out $argument: there is no such folder of yours or root's"
                [[ $argument != --with-pcre=* ]] || echo --with-pcre
            fi
            ;;
        *) printf '%s\n' "$argument" ;;
        esac
    done <<<"$arguments"
}

# configure_nginx TREE FLAG...
configure_nginx() {
    local tree=$1 configure=./configure
    shift
    [ -f "$tree/configure" ] || configure=auto/configure
    say "configuring nginx in $tree"
    (cd "$tree" && sh "$configure" "$@") >"$TARGET/configure.log" 2>&1 && return
    tail -n 8 "$TARGET/configure.log" >&2
    die "nginx's configure failed; see $TARGET/configure.log"
}

# Configures NGINX_SOURCE_DIR for NGINX, and points it at the result. That is a folder of links to the tree, so the
# tree may be read-only, and may serve another nginx of the same version.
configure_to_match() {
    local tree=$NGINX_SOURCE_DIR lines flag flags=() key
    lines=$(matching_flags "$tree") || exit
    while IFS= read -r flag; do
        [ -z "$flag" ] || flags+=("$flag")
    done <<<"$lines"
    [ -z "${NGINX_BUILD_DIR:-}" ] || flags+=("--builddir=$NGINX_BUILD_DIR")

    # cargo reads the headers again only for a new path.
    key=$({ echo "$tree" "${flags[@]}" && "$NGINX" -V 2>&1 && cat "$tree"/src/*/*.h; } | sha256sum | cut -c 1-12)
    NGINX_SOURCE_DIR=$TARGET/nginx-configured-$key
    [ ! -f "$NGINX_SOURCE_DIR/configured" ] || [ -n "${NGINX_BUILD_DIR:-}" ] || return 0
    rm -rf "$NGINX_SOURCE_DIR"
    mkdir "$NGINX_SOURCE_DIR"
    ln -s "$tree"/* "$NGINX_SOURCE_DIR"
    rm -f "$NGINX_SOURCE_DIR"/{objs,Makefile}
    configure_nginx "$NGINX_SOURCE_DIR" "${flags[@]}"
    touch "$NGINX_SOURCE_DIR/configured"
}

use_nginx_dev() {
    need nginx-dev
    NGINX_SOURCE_DIR=$TARGET/nginx-dev-$(dpkg-query -W -f '${Version}' nginx-dev | tr -c 'A-Za-z0-9.' -)
    [ ! -f "$NGINX_SOURCE_DIR/objs/Makefile" ] || return 0
    rm -rf "$NGINX_SOURCE_DIR"
    cp -r "$DEBIAN_SOURCE" "$NGINX_SOURCE_DIR"
    # shellcheck source=/dev/null
    . "$DEBIAN_SOURCE/conf_flags"
    configure_nginx "$NGINX_SOURCE_DIR" "${NGX_CONF_FLAGS[@]}"
}

# Sets NGINX to the nginx on PATH, and points NGINX_SOURCE_DIR at a configured tree that matches it.
use_system_nginx() {
    local release
    NGINX=$(command -v nginx)
    # cargo takes an empty one for a path.
    [ -n "${NGINX_BUILD_DIR:-}" ] || unset NGINX_BUILD_DIR
    if [ -z "${NGINX_SOURCE_DIR:-}" ]; then
        if [ -n "${NGINX_BUILD_DIR:-}" ]; then
            NGINX_SOURCE_DIR=$(dirname "$NGINX_BUILD_DIR")
        elif nginx_is_debians; then
            use_nginx_dev
        fi
    fi
    # Only now, since installing nginx-dev can upgrade nginx.
    release=$(release_of_binary "$NGINX") || die "$NGINX -v names no version: $("$NGINX" -v 2>&1)"
    [[ $release != Angie/* ]] ||
        die "$NGINX is $release. The module does not build for Angie, which has renamed a field that nginx-sys uses."
    [ -n "${NGINX_SOURCE_DIR:-}" ] || fetch_nginx_source "$release"

    check_tree "$NGINX_SOURCE_DIR" "$release"
    if [ -f "${NGINX_BUILD_DIR:-$NGINX_SOURCE_DIR/objs}/Makefile" ]; then
        check_build_dir "${NGINX_BUILD_DIR:-$NGINX_SOURCE_DIR/objs}" "$release"
    else
        configure_to_match
    fi
    check_tls "${NGINX_BUILD_DIR:-$NGINX_SOURCE_DIR/objs}"
    export NGINX_SOURCE_DIR
}
