"""Prints each public item and signature in a crate's rustdoc pages. Usage: items.py FOLDER"""

import re
import sys
from html import unescape
from pathlib import Path


def plain(markup: str) -> str:
    words = " ".join(unescape(re.sub(r"<[^>]*>", "", markup)).split())
    return re.sub(r"\( |,? \)", lambda found: found[0].strip(", "), words).replace("const fn", "fn")


def items(root: Path, page: Path) -> list[str]:
    # What follows comes from the standard library, and changes with it.
    text = page.read_text().split('id="blanket-implementations"')[0]
    if "<title>Redirection" in text:
        return []
    name = str(page.relative_to(root).with_suffix(""))
    own = re.findall(r'<h4 class="code-header">(pub .*?)</h4>', text.split('id="deref-methods')[0], re.S)
    traits = re.findall(r'<h3 class="code-header">(impl.*?)</h3>', text, re.S)
    parts = re.findall(r'id="((?:variant|structfield)\.[\w.]+)"', text)
    function = re.findall(r'item-decl"><code>(pub (?:unsafe )?fn.*?)</code>', text, re.S)
    lines = [plain(item) for item in own + traits + parts + function]
    unstable = ("Freeze for", "UnsafeUnpin for", "StructuralPartialEq for")
    return [name, *(f"{name}: {line}" for line in lines if " !" not in line and not any(word in line for word in unstable))]


def main(root: Path) -> None:
    pages = (page for page in root.rglob("*.*.html") if "internal" not in page.parts)
    print("\n".join(sorted({line for page in pages for line in items(root, page)})))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
