"""Reads the benchmarks' tables on standard input, and draws each row that has a target, as SVG."""

import sys
from html import escape
from math import log10

LEFT: int = 470
DECADE: int = 130
ROW: int = 17
TOP: int = 46
# Longer bars are cut here, and still carry their figure.
LIMIT: float = 200


def x_of(speed: float) -> float:
    return round(LEFT + DECADE * log10(2 * min(max(speed, 0.5), LIMIT)), 1)


def text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'


def bar(y: int, cells: list[str]) -> list[str]:
    job, against, _, _, speed, target, result = cells
    start, end = sorted([x_of(1), x_of(float(speed))])
    mark = x_of(float(target))
    colour = "#2a78b5" if result == "met" else "#d9631e"
    return [
        text(LEFT - 6, y + 11, f"{job} vs {against}".replace("`", ""), "end"),
        f'<rect x="{start}" y="{y + 2}" width="{max(end - start, 2):.1f}" height="11" fill="{colour}"/>',
        f'<path d="M{mark} {y}v15" stroke="#000"/>',
        text(max(end, mark) + 6, y + 11, f"{speed}×" + ("" if result == "met" else " missed")),
    ]


def main() -> None:
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in sys.stdin]
    rows = [cells for cells in lines if len(cells) == 7 and cells[6] in ("met", "**missed**")]
    if not rows:
        sys.exit("chart.py: the input holds no benchmark rows")
    width, height = round(x_of(LIMIT)) + 100, TOP + ROW * len(rows) + 8
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="11">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        text(width / 2, 16, "The speed of placemap against each peer. A black mark is the target.", "middle"),
    ]
    for speed in (0.5, 1, 2, 5, 10, 20, 50, 100):
        parts.append(f'<path d="M{x_of(speed)} {TOP - 4}V{height - 4}" stroke="#ddd"/>')
        parts.append(text(x_of(speed), TOP - 8, f"{speed}×", "middle"))
    for index, cells in enumerate(rows):
        parts += bar(TOP + ROW * index, cells)
    print("\n".join([*parts, "</svg>"]))


if __name__ == "__main__":
    main()
