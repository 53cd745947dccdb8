# shellcheck shell=bash
# Debian roots under $TARGET/systems: making them, and running a command in one. Source it after lib.sh.

# shellcheck disable=SC2034 # for the scripts that source this
SYSTEMS=$TARGET/systems
export CARGO_HOME=${CARGO_HOME:-$HOME/.cargo}

# Prints DEBIAN_MIRROR, or the mirror that this machine's apt uses.
debian_mirror() {
    local mirror=${DEBIAN_MIRROR:-}
    # shellcheck disable=SC2016 # apt's own variable
    [ -n "$mirror" ] || mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n '/^http/p' | sed -n 1p)
    echo "${mirror:-http://deb.debian.org/debian}"
}

# make_root FOLDER SUITE: makes the root unless it is there.
make_root() {
    if [ ! -d "$1" ]; then
        need debootstrap debian-archive-keyring
        say "making a root of Debian $2"
        rm -rf "$1.new"
        mkdir -p "$1.new"
        unshare --mount debootstrap --variant=minbase --include=ca-certificates "$2" "$1.new" "$(debian_mirror)" >"$1.log" 2>&1 ||
            die "debootstrap failed; see $1.log"
        mv "$1.new" "$1"
    fi
    # Packages must not start their servers on this machine's network.
    printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$1/usr/sbin/policy-rc.d"
    echo force-unsafe-io >"$1/etc/dpkg/dpkg.cfg.d/unsafe-io"
    copy_network_settings "$1"
}

# Lets apt, pip and cargo in a root reach their registries the way they do here.
copy_network_settings() {
    local file
    for file in /etc/hosts /etc/resolv.conf /etc/pip.conf "$HOME/.config/pip/pip.conf"; do
        [ ! -f "$file" ] || install -D -m 644 "$file" "$1$file"
    done
    apt-config dump --no-empty Acquire::{http,https,Check-Date,Check-Valid-Until} >"$1/etc/apt/apt.conf.d/99host"
    if ! diff -r /usr/local/share/ca-certificates "$1/usr/local/share/ca-certificates" >/dev/null 2>&1; then
        cp -rL /usr/local/share/ca-certificates "$1/usr/local/share"
        chroot "$1" update-ca-certificates >/dev/null 2>&1
    fi
}

# copy_checkout FOLDER: puts the checkout's files there, with their times, so that cargo rebuilds only what changed.
copy_checkout() {
    mkdir -p "$1/target"
    find "$1" -mindepth 1 -maxdepth 1 ! -name target -exec rm -rf {} +
    git ls-files -z --cached --others --exclude-standard | tar -c --null --files-from - --ignore-failed-read | tar -x -C "$1"
}

# in_root FOLDER COMMAND...: runs the command in the root's /src, with this machine's Rust in /opt/rust and its crates.
# The mounts and the processes have namespaces of their own, so none outlives the command.
in_root() {
    # shellcheck disable=SC2016 # for the inner shell
    unshare --mount --pid --fork --kill-child bash -euc '
        root=$1 rust=$2
        shift 2
        mount --bind "$root" "$root"
        mount -t proc proc "$root/proc"
        mount --rbind /dev "$root/dev"
        mount --rbind /sys "$root/sys"
        mount -t tmpfs tmpfs "$root/tmp"
        mount --mkdir --bind --read-only "$rust" "$root/opt/rust"
        mount --mkdir --bind "$CARGO_HOME" "$root$CARGO_HOME"
        chroot "$root" env --chdir /src --unset={CARGO_TARGET_DIR,NGINX_SOURCE_DIR,NGINX_BUILD_DIR,TMPDIR} \
            LC_ALL=C.UTF-8 PATH=/usr/sbin:/usr/bin:/opt/rust/bin "$@"
        exit' in_root "$1" "$(rustc --print sysroot)" "${@:2}"
}

# seed_build ROOT FOLDER: starts a root's target folder from this machine's release build, where there is one. The Rust
# is the same, and build scripts run on a newer libc. What holds C or bindings is left for the root's own compilers.
seed_build() {
    [ -d "$TARGET/release" ] && [ ! -d "$2/release" ] || return 0
    local here there
    here=$(getconf GNU_LIBC_VERSION) there=$(chroot "$1" getconf GNU_LIBC_VERSION)
    dpkg --compare-versions "${here#* }" le "${there#* }" || return 0
    mkdir -p "$2"
    cp -a "$TARGET/release" "$2"
    cargo clean --quiet --release --target-dir "$2" --package={aws-lc-sys,nginx-sys,ngx-http-signed-urls,signed-urls,signed-urls-cli}
}
