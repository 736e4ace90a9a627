# shellcheck shell=bash
# Packs the test suite into a folder that needs no compiler. Source it after common.sh.
# In that folder, `sh run-suite` runs it.

# pack_suite FOLDER
pack_suite() {
    local folder=$1 build=$TARGET/debug program name
    rm -rf "$folder" && mkdir -p "$folder"/{deps,examples,c}
    cargo test -q --workspace --no-run --message-format=json | test_programs | while read -r program; do
        name=${program##*/}
        cp "$program" "$folder/deps/${name%-*}"
    done
    # One builds the C programs, which are built here instead. The other makes no system call.
    rm "$folder"/deps/{programs,placemap}
    cp "$build/placemap" "$build/deps/libplacemap_win32.so" "$folder"
    for program in crates/placemap/examples/*.rs; do
        cp "$build/examples/$(basename "$program" .rs)" "$folder/examples"
    done
    strip --strip-debug "$folder"/{placemap,*.so,deps/*,examples/*}
    grep -l '^CASE' conformance/*.c crates/placemap-win32/tests/c/*.c | while read -r program; do
        # shellcheck disable=SC2016
        cc -std=c99 -D_GNU_SOURCE -O1 "${WARNINGS[@]}" -pthread -Iconformance \
            -Icrates/placemap-win32/include "$program" -o "$folder/c/$(basename "$program" .c)" \
            -L"$folder" -Wl,-rpath,'$ORIGIN/..' -lplacemap_win32
    done
    cp scripts/lib/run-suite "$folder"
    chmod -R a+rX "$folder"
}
