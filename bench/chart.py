"""Reads the benchmarks' tables on standard input, and draws a dozen of their rows as SVG."""

import sys
from html import escape
from math import log10

LEFT: int = 400
DECADE: int = 150
ROW: int = 24
TOP: int = 52
GRID: tuple[float, ...] = (0.5, 1, 2, 5, 10, 20, 50, 100)
# The start of a row's job, and its peer.
CHOSEN: tuple[tuple[str, str], ...] = (
    ("Reserve, release (C)", "system calls"),
    ("Commit, touch, decommit (C)", "system calls"),
    ("Protect a page, and back (C)", "system calls"),
    ("Map, unmap (Rust)", "memmap2"),
    ("Safe read of 1 MiB, from RAM", "memmap2"),
    ("Open a section by name", "`shm_open`"),
    ("Write watch", "`mprotect` and a handler"),
    ("Append 100 bytes", "`write`"),
    ("Ring, threads, 64 bytes", "rtrb"),
    ("Async ring", "tokio's `UnixStream`"),
    ("Query, 10,000 live (C)", "Wine"),
    ("Map, unmap (C)", "Wine"),
)


def x_of(speed: float) -> float:
    return round(LEFT + DECADE * log10(10 * min(max(speed, 0.1), GRID[-1])), 1)


def text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'


def bar(y: int, cells: list[str]) -> list[str]:
    job, against, _, _, speed = cells[:5]
    start, end = sorted([x_of(1), x_of(float(speed))])
    colour = "#2a78b5" if float(speed) >= 1 else "#d9631e"
    return [
        text(LEFT - 6, y + 14, f"{job}, against {against}".replace("`", ""), "end"),
        f'<rect x="{start}" y="{y + 2}" width="{max(end - start, 2):.1f}" height="16" fill="{colour}"/>',
        text(end + 6, y + 14, f"{speed}×"),
    ]


def find(rows: list[list[str]], job: str, against: str) -> list[str]:
    for cells in rows:
        if cells[0].startswith(job) and cells[1] == against:
            return cells
    sys.exit(f"chart.py: the input has no row for {job}, against {against}")


def main() -> None:
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in sys.stdin]
    rows = [cells for cells in lines if len(cells) == 7]
    width, height = round(x_of(GRID[-1])) + 50, TOP + ROW * len(CHOSEN) + 8
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="12">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        text(width / 2, 18, "How many times as fast as the other placemap is", "middle"),
    ]
    for speed in (0.2, *GRID):
        parts.append(f'<path d="M{x_of(speed)} {TOP - 4}V{height - 4}" stroke="#ddd"/>')
        parts.append(text(x_of(speed), TOP - 8, f"{speed}×", "middle"))
    for index, (job, against) in enumerate(CHOSEN):
        parts += bar(TOP + ROW * index, find(rows, job, against))
    print("\n".join([*parts, "</svg>"]))


if __name__ == "__main__":
    main()
