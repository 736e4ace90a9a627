# shellcheck shell=bash
# Gives a script Wine 10. Source it after common.sh, call start_wine "$@", and then run programs
# with "$WINE". A Wine 10 on the PATH is used as it is. Otherwise Debian 13's runs in a chroot.

WINE=$ROOT/scripts/lib/run-wine
export WINEDEBUG=-all WINEPREFIX=$CACHE/wine-prefix WINEDLLOVERRIDES="mscoree,mshtml,winedbg.exe="

has_own_wine() {
    [[ $(wine --version 2>/dev/null) == wine-10* ]]
}

make_wine_chroot() {
    [[ -e $1/.complete ]] && return
    ((EUID == 0)) || die "install Wine 10, or run as root"
    need_packages debootstrap
    say "installing Wine 10 in $1"
    rm -rf --one-file-system "$1"
    mkdir -p "$1"
    debootstrap --variant=minbase trixie "$1" >/dev/null
    DEBIAN_FRONTEND=noninteractive chroot "$1" \
        apt-get -qq install --no-install-recommends wine wine64 >/dev/null 2>&1
    touch "$1/.complete"
}

start_wine() {
    local folder chroot=$CACHE/wine
    mkdir -p "$WINEPREFIX" "$TARGET"
    if ! has_own_wine; then
        if [[ -z ${PLACEMAP_WINE_CHROOT:-} ]]; then
            make_wine_chroot "$chroot"
            # The mounts below then vanish with the script.
            PLACEMAP_WINE_CHROOT=$chroot exec unshare --mount "$ROOT/scripts/${0##*/}" "$@"
        fi
        for folder in /proc /sys /dev "$ROOT" "$TARGET" "$WINEPREFIX"; do
            mkdir -p "$chroot$folder"
            mount --rbind "$folder" "$chroot$folder"
        done
    fi
    # One server serves every program, which makes them start quickly. The prefix is our own.
    trap 'WINE_COMMAND=wineserver "$WINE" -k || true' EXIT
    WINE_COMMAND=wineserver "$WINE" -p >/dev/null 2>&1 || true
    "$WINE" wineboot >/dev/null 2>&1
}
