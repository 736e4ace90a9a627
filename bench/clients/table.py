"""Prints the median of each job in two files of turns, ours and Linux's, as a table."""

import sys
from statistics import median

# The most time over Linux's, by a job's first word.
TARGETS: dict[str, float] = {"LMDB": 2, "SQLite": 1.3, "mimalloc": 1.2, "Open": 1.6}


def medians(path: str) -> dict[str, float]:
    turns: dict[str, list[float]] = {}
    with open(path, encoding="utf-8") as lines:
        for line in lines:
            job, nanoseconds = line.split("\t")
            turns.setdefault(job, []).append(float(nanoseconds))
    return {job: median(times) / 1000 for job, times in turns.items()}


ours, native = medians(sys.argv[1]), medians(sys.argv[2])
print("| Job | On placemap | Built for Linux | Time over Linux's | Target | Result |")
print("|---|--:|--:|--:|--:|---|")
for job, time in ours.items():
    ratio, target = time / native[job], TARGETS[job.split()[0].rstrip(",")]
    result = "met" if ratio <= target else "**missed**"
    print(f"| {job} | {time:.1f} µs | {native[job]:.1f} µs | {ratio:.2f} | {target} | {result} |")
