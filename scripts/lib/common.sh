# shellcheck shell=bash disable=SC2034
# What the scripts share. Source it; it sets ROOT, TARGET and CACHE.
set -euo pipefail

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
TARGET=${CARGO_TARGET_DIR:-$ROOT/target}
# Large downloads stay outside the checkout, so that every clone shares them.
CACHE=${PLACEMAP_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/placemap}
WARNINGS=(-Wall -Wextra -Werror)
cd "$ROOT"

say() { printf '\n== %s\n' "$*"; }

die() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
    exit 1
}

update_package_lists() {
    [[ -n ${PLACEMAP_LISTS_ARE_FRESH:-} ]] || apt-get -qq update
    export PLACEMAP_LISTS_ARE_FRESH=1
}

# Installs those of the Debian packages that are missing.
need_packages() {
    local package missing=()
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || die "install these packages, or run as root: ${missing[*]}"
    say "installing ${missing[*]}"
    update_package_lists
    DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends "${missing[@]}" >/dev/null
}

# cross_cargo TRIPLE COMMAND ARGUMENTS...
# It uses rustup's target if that is installed. Otherwise Debian's Rust builds the standard library.
cross_cargo() {
    local triple=$1 command=$2
    shift 2
    if rustup target list --installed 2>/dev/null | grep -qx "$triple"; then
        CARGO_TARGET_DIR=$TARGET/cross cargo "$command" --target "$triple" "$@"
        return
    fi
    need_packages rustc-web cargo-web rust-web-src rust-web-clippy >&2
    PATH=/usr/bin:$PATH RUSTC=/usr/bin/rustc RUSTDOC=/usr/bin/rustdoc RUSTC_BOOTSTRAP=1 \
        CARGO_TARGET_DIR=$TARGET/cross /usr/bin/cargo "$command" -Zbuild-std --target "$triple" "$@"
}

# link_with_placemap SOURCE PROGRAM OPTIONS...
link_with_placemap() {
    cargo build -q --release -p placemap-win32
    "${CC:-cc}" "${@:3}" "${WARNINGS[@]}" -Icrates/placemap-win32/include "$1" -o "$2" \
        -L"$TARGET/release" -Wl,-rpath,"$TARGET/release" -lplacemap_win32
}

# Reads Cargo's JSON messages, and prints the path of each test program.
test_programs() {
    grep '"profile":{[^}]*"test":true' | sed -n 's/.*"executable":"\([^"]*\)".*/\1/p'
}

# Installs the C library under $TARGET, and points pkg-config and the loader at it.
use_installed() {
    need_packages make pkg-config
    rm -rf "$TARGET/prefix"
    make -s install PREFIX="$TARGET/prefix" CARGO_TARGET_DIR="$TARGET"
    export PKG_CONFIG_PATH=$TARGET/prefix/lib/pkgconfig LD_LIBRARY_PATH=$TARGET/prefix/lib
}
