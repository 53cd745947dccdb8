# shellcheck shell=bash
# Part of lib.sh: downloads a release of nginx's source, and checks it before it is unpacked.

# Who signs nginx's releases, by https://nginx.org/en/pgp_keys.html: the name of the key's file, and its fingerprint.
# The keys come from the same server as the source, so it is these fingerprints that are trusted.
NGINX_SIGNERS=(
    arut:43387825DDB1BB97EC36BA5D007C8D7C15D87369
    pluknet:D6786CE303D9A9022998DC6CC8464D549AF75C0A
    sb:7338973069ED3F443F4D37DFA64FD5B17ADB39A8
    thresh:13C82A63B603576156E30A4EA0EA981B66B0D967
)
# scripts/build --fetch sets this.
may_fetch=false

# download URL FILE
download() {
    if command -v curl >/dev/null; then
        curl --fail --silent --show-error --location --connect-timeout 30 --speed-time 60 --output "$2" "$1"
    else
        wget -q -O "$2" "$1"
    fi
}

sha256_of() { sha256sum <"$1" | cut -d ' ' -f 1; }

# check_signature FILE URL: FILE came from URL, and lies in a throwaway folder.
check_signature() {
    local file=$1 url=$2 keys=${2%/*/*}/keys signer status fingerprint
    local instead="To check it by a checksum that you trust, set NGINX_SOURCE_SHA256."
    command -v gpg >/dev/null || need gpg
    command -v gpg >/dev/null || die "there is no gpg to check the signature of $url. $instead"
    download "$url.asc" "$file.asc" || die "could not download the signature $url.asc. $instead"

    mkdir -m 700 "$file.keyring"
    local gpg=(gpg --homedir "$file.keyring" --batch --no-options --no-autostart --no-auto-key-retrieve)
    for signer in "${NGINX_SIGNERS[@]}"; do
        # Only one of the keys is needed.
        { download "$keys/${signer%:*}.key" "$file.key" && "${gpg[@]}" --import "$file.key"; } 2>/dev/null ||
            say "could not get the key $keys/${signer%:*}.key"
    done

    # The status lines decide, not the exit code: a release outlives the key that signed it, so an expired key will do.
    status=$("${gpg[@]}" --status-fd 1 --verify "$file.asc" "$file" 2>/dev/null) || true
    case $status in
    *'[GNUPG:] BADSIG '*) die "$url does not match its signature: it is damaged, or was changed" ;;
    *'[GNUPG:] REVKEYSIG '*) die "$url is signed by a key that has been revoked. $instead" ;;
    *'[GNUPG:] NO_PUBKEY '*) die "$url is signed by a key that is not in $keys. $instead" ;;
    esac
    # The last field is the primary key's fingerprint, also when a subkey signed.
    fingerprint=$(awk '$2 == "VALIDSIG" { print $NF; exit }' <<<"$status")
    [ -n "$fingerprint" ] || die "$url.asc is not a signature of $url. $instead"
    [[ " ${NGINX_SIGNERS[*]} " == *":$fingerprint "* ]] ||
        die "$url is signed by $fingerprint, which is not one of nginx's release keys. $instead"
    say "good signature by $fingerprint"
}

# agree_to_fetch RELEASE URL
agree_to_fetch() {
    local answer missing="building for $NGINX needs the source of $1"
    ! $may_fetch || return 0
    if [ -t 0 ] && [ -t 2 ]; then
        say "$missing"
        read -r -p "Fetch $2? [y/N] " answer || true
        [[ $answer != [yY] && $answer != [yY]es ]] || return 0
    fi
    die "$missing. Run scripts/build --fetch to download it from $2, or set NGINX_SOURCE_DIR to its tree."
}

# fetch_nginx_source RELEASE: points NGINX_SOURCE_DIR at the source of a release such as nginx/1.28.3.
fetch_nginx_source() {
    local release=$1 base=${NGINX_DOWNLOAD_URL:-https://nginx.org/download} wanted=${NGINX_SOURCE_SHA256:-}
    # A fork's structures can differ from those of the nginx with its number, and the module would still load.
    [[ $release =~ ^nginx/[0-9]+\.[0-9]+\.[0-9]+$ ]] ||
        die "$NGINX is $release, whose source is not nginx.org's. Set NGINX_SOURCE_DIR to the tree that it was built from."
    [[ $wanted =~ ^([0-9a-fA-F]{64})?$ ]] || die "NGINX_SOURCE_SHA256 is not 64 hexadecimal digits"
    wanted=$(tr A-F a-f <<<"$wanted")

    local name=nginx-${release#*/}
    local url=${base%/}/$name.tar.gz kept=$TARGET/fetched/$name
    export NGINX_SOURCE_DIR=$kept/source
    if [ -d "$kept/source" ] && { [ -z "$wanted" ] || [ "$wanted" = "$(sha256_of "$kept/$name.tar.gz")" ]; }; then
        return
    fi

    agree_to_fetch "$release" "$url"
    command -v curl >/dev/null || command -v wget >/dev/null || need curl ca-certificates
    say "fetching $url"
    mkdir -p "$TARGET/fetched"
    # A subshell, so that the trap leaves the caller's alone.
    (
        work=$(mktemp -d "$kept.XXXXXX")
        trap 'rm -rf "$work"' EXIT
        file=$work/$name.tar.gz
        download "$url" "$file" || die "could not download $url"
        if [ -z "$wanted" ]; then
            check_signature "$file" "$url"
        elif [ "$(sha256_of "$file")" != "$wanted" ]; then
            die "the SHA-256 of $url is $(sha256_of "$file"), and NGINX_SOURCE_SHA256 is $wanted"
        fi

        mkdir -p "$work/checked/source"
        tar -x -z -o -f "$file" -C "$work/checked/source" --strip-components 1 || die "could not unpack $url"
        # A signature does not cover the file's name.
        found=$(release_of_tree "$work/checked/source") || die "$url is not nginx's source"
        [ "$found" = "$release" ] || die "$url holds $found, not $release"
        mv "$file" "$work/checked"
        rm -rf "$kept"
        mv "$work/checked" "$kept"
    )
}
