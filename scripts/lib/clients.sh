# shellcheck shell=bash disable=SC2034
# Goes to a scratch folder that has the sources of SQLite, LMDB and mimalloc under vendor/, and sets
# FLAGS and LIBRARIES for placemap-as-windows. Source it after common.sh.
need_packages gcc binutils
use_installed
read -ra FLAGS < <(pkg-config --cflags placemap-as-windows)
read -ra LIBRARIES < <(pkg-config --libs placemap-as-windows)

WORK=$(mktemp -d)
trap 'rm -rf "$WORK"' EXIT
cd "$WORK" || exit
mkdir src && touch src/lib.rs
cat >Cargo.toml <<END
[package]
name = "clients"
edition = "2024"
[dependencies]
libsqlite3-sys = { version = "=0.41.0", default-features = false }
lmdb-master-sys = { version = "=0.2.6", default-features = false }
libmimalloc-sys = "=0.1.49"
END
cargo vendor -q
