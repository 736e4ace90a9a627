"""Prints the symbols of the functions that a folder's headers declare, from Clang's JSON syntax tree."""

import json
import sys
from typing import Any


def file_of(node: Any, last: str) -> str:
    """Clang names a file only where it differs from that of the location before."""
    if isinstance(node, dict):
        last = node.get("file", last)
        node = [value for key, value in node.items() if key != "includedFrom"]
    for part in node if isinstance(node, list) else []:
        last = file_of(part, last)
    return last


def main(folder: str) -> None:
    last = ""
    for node in json.load(sys.stdin)["inner"]:
        own, last = file_of(node["loc"], last), file_of(node, last)
        is_external = node["kind"] == "FunctionDecl" and node.get("storageClass") is None and not node.get("isImplicit")
        if is_external and own.startswith(folder):
            print(node["mangledName"])


if __name__ == "__main__":
    main(sys.argv[1])
