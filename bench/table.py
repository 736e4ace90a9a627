"""Turns the times that win32.c printed on each side into a table. Usage: table.py OURS WINE"""

import sys
from pathlib import Path
from statistics import median


def medians(path: str) -> dict[tuple[str, float], float]:
    times: dict[tuple[str, float], list[float]] = {}
    for line in Path(path).read_text().splitlines():
        job, target, seconds = line.split("|")
        times.setdefault((job, float(target)), []).append(float(seconds))
    return {key: median(values) for key, values in times.items()}


def figure(value: float) -> str:
    return f"{value:.{(value < 100) + (value < 10)}f}"


def time(seconds: float) -> str:
    unit, name = (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "µs") if seconds >= 1e-6 else (1e-9, "ns")
    return f"{figure(seconds / unit)} {name}"


def main(ours_path: str, wine_path: str) -> None:
    wine = medians(wine_path)
    print("| Job | Against | placemap | Other | Speed | Target | Result |\n|---|---|--:|--:|--:|--:|---|")
    for (job, target), ours in medians(ours_path).items():
        theirs = wine[job, target]
        result = "met" if theirs / ours >= target else "**missed**"
        cells = [f"{job} (C)", "Wine", time(ours), time(theirs), figure(theirs / ours), figure(target), result]
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main(*sys.argv[1:])
