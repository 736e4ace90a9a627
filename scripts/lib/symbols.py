"""Prints placemap_symbols.h for the exported symbols on standard input."""

import sys

PREFIX = "placemap_"
SUFFIX = "_utf32"
# The headers alone call the first three kinds, and the last has a list of its own.
LEFT_OUT = ("Seh", "PrintTo", "Scan", "Interlocked")

HEAD = """\
/*
 * Sends a program's own declarations to the library's symbols. Private to placemap_as_windows.h.
 * scripts/check-headers makes this file from the exports, and says when it is out of date.
 *
 * Clang's precompiled headers lose these pragmas. So this may be read again, and for Clang macros rename
 * the calls that would otherwise link, silently, to their UTF-16 forms.
 */
#include "placemap_interlocked_symbols.h"
"""


def print_pragmas(names: set[str], symbols: set[str], suffix: str) -> None:
    for name in sorted(names):
        symbol = (name if name in symbols else PREFIX + name) + suffix
        if symbol != name:
            print(f"#pragma redefine_extname {name} {symbol}")


def main() -> None:
    symbols = set(sys.stdin.read().split())
    names = {name for symbol in symbols if not (name := symbol.removeprefix(PREFIX)).startswith(LEFT_OUT)}
    wide = {name for name in names if name + SUFFIX in names}
    print(HEAD)
    print_pragmas({name for name in names - wide if not name.endswith(SUFFIX)}, symbols, suffix="")
    print("\n#if __SIZEOF_WCHAR_T__ == 4 && !defined(PLACEMAP_UTF16)")
    print_pragmas(wide, symbols, suffix=SUFFIX)
    print("#ifdef __clang__")
    for name in sorted(name for name in wide & symbols if name.endswith("W") or "WideChar" in name):
        print(f"#define {name} {name}{SUFFIX}")
        print(f"#pragma redefine_extname {name}{SUFFIX} {name}{SUFFIX}")
    print("#endif\n#else")
    print_pragmas(wide, symbols, suffix="")
    print("#endif")


if __name__ == "__main__":
    main()
