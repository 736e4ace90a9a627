# shellcheck shell=bash
# Packs the test suite into a folder that needs no compiler. Source it after common.sh.
# In that folder, `sh run-suite` runs it.

# pack_suite FOLDER [TRIPLE COMPILER]
pack_suite() {
    local folder=$1 triple=${2:-} compiler=${3:-cc} build=$TARGET/debug cargo=(cargo) packages=(--workspace) program name
    # shellcheck disable=SC2016
    local link=(-L"$folder" '-Wl,-rpath,$ORIGIN/..' -lplacemap_win32) strip=strip
    [[ -z $triple ]] || build=$TARGET/cross/$triple/debug cargo=(cross_cargo "$triple")
    # For this machine it stays in, so that the features are those of `cargo test`, which has built all this.
    [[ -z $triple ]] || packages+=(--exclude placemap-bench)
    [[ $triple != aarch64-* ]] || strip=aarch64-linux-gnu-strip
    rm -rf "$folder" && mkdir -p "$folder"/{deps,examples,c}
    # The other tests build the C programs, which are built here instead, or make no system call.
    "${cargo[@]}" build -q --profile test "${packages[@]}" --message-format=json-render-diagnostics \
        --lib --bins --examples --test allocator --test command --test linux --test portable >"$folder/built"
    for program in $(test_programs <"$folder/built"); do
        name=${program##*/}
        cp "$program" "$folder/deps/${name%-*}"
    done
    cp "$build/placemap" "$folder"
    for program in crates/placemap/examples/*.rs; do
        cp "$build/examples/$(basename "$program" .rs)" "$folder/examples"
    done
    if [[ $triple == *-musl ]]; then
        link=(-static -s "$build/libplacemap_win32.a" -L"$UNWINDER" -lunwind)
    else
        $strip --strip-debug "$build/libplacemap_win32.so" -o "$folder/libplacemap_win32.so"
    fi
    $strip --strip-debug "$folder"/{placemap,deps/*,examples/*}
    grep -l '^CASE' conformance/*.c crates/placemap-win32/tests/c/*.c | while read -r program; do
        $compiler -std=c99 -D_GNU_SOURCE -O1 "${WARNINGS[@]}" -pthread -Iconformance \
            -Icrates/placemap-win32/include "$program" -o "$folder/c/$(basename "$program" .c)" "${link[@]}"
    done
    cp scripts/lib/run-suite "$folder"
    chmod -R a+rX "$folder"
}
