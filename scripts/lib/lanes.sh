# shellcheck shell=bash
# Runs lists of stages side by side, since few stages keep two processors busy. Source it after common.sh.

LANES=()

# stage COMMAND...: prints all its output at its end, so that two stages do not mix theirs.
stage() (
    log=$(mktemp)
    trap 'cat "$log" >&3; rm "$log"' EXIT
    exec 3>&1 >"$log" 2>&1
    say "$*"
    TIMEFORMAT="$* took %0R seconds, at %P%% of a processor"
    time "$@" 3>&-
)

# lane STAGE...: starts them in the background, one after another, in a process group of their own.
lane() {
    set -m
    (for name; do stage "$name"; done) </dev/null &
    LANES+=($!)
    set +m
    trap 'kill -- "${LANES[@]/#/-}" 2>/dev/null || true' EXIT
}

# The first failure ends the script, and with it the other lanes.
await_lanes() {
    for _ in "${LANES[@]}"; do wait -n; done
}
