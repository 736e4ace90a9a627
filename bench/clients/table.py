"""Prints the median of each job in two files of turns, ours and Linux's, as a table."""

import sys
from statistics import median


def medians(path: str) -> dict[str, float]:
    turns: dict[str, list[float]] = {}
    with open(path, encoding="utf-8") as lines:
        for line in lines:
            job, nanoseconds = line.split("\t")
            turns.setdefault(job, []).append(float(nanoseconds))
    return {job: median(times) / 1000 for job, times in turns.items()}


ours, native = medians(sys.argv[1]), medians(sys.argv[2])
print("| Job | On placemap | Built for Linux | Time over Linux's |\n|---|--:|--:|--:|")
for job, time in ours.items():
    print(f"| {job} | {time:.1f} µs | {native[job]:.1f} µs | {time / native[job]:.2f} |")
