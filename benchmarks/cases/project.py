"""The time, memory and accuracy of `Project.expected_duration` on PSPLIB instances.

The target, for each instance on both supports: at most 10 s and 1 GB, exact with 30 activities,
and otherwise a guaranteed bracket under 1%. The instances are the ``.sm`` files under the folder
in ``DRO_DATA``; without any, networks of the same sizes and density are generated.
"""

import os
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import peak_memory, timed
from dro_toolkit.applications import Project

SUPPORTS = ((0.95, 1.15), (0.85, 1.45))
MOST_SECONDS, MOST_BYTES, MOST_GAP = 10, 1e9, 0.01


def generated(size, seed, support):
    """Three first activities, then up to three predecessors each, and means from 1 to 10."""
    rng = np.random.default_rng(seed)
    predecessors = [
        rng.integers(j // 4, j, rng.integers(1, 4)) if j > 2 else [] for j in range(size)
    ]
    mean = rng.integers(1, 11, size)
    lower, upper = np.outer(support, mean)
    times = {"optimistic": lower, "likely": (6 * mean - lower - upper) / 4, "pessimistic": upper}
    return Project({"activity": range(size), "predecessors": predecessors, **times})


def instances(quick):
    """For each instance by name, a function from the support to the project."""
    folder = os.environ.get("DRO_DATA")
    files = sorted(Path(folder).rglob("*.sm")) if folder else []
    if files:
        files.sort(key=lambda file: file.stat().st_size)
        return {f.name: partial(Project.from_psplib, f) for f in files[: 2 if quick else None]}
    return {
        f"generated {size}-{seed}": partial(generated, size, seed)
        for size in ((30,) if quick else (30, 60, 90, 120))
        for seed in range(2)
    }


def analyse(read, support):
    return read(support).expected_duration()


def report(quick):
    print("| project | activities | support | seconds | peak MB | widest bracket | target |")
    print("|---|--:|---|--:|--:|--:|---|")
    for name, read in instances(quick).items():
        for support in SUPPORTS:
            size = len(read(support).activities)
            result, seconds = timed(analyse, read, support)
            memory = peak_memory(analyse, read, support)
            # A PSPLIB file adds a start and a finish to its 30 activities.
            accurate = result.exact if size <= 32 else result.gap < MOST_GAP
            met = accurate and seconds <= MOST_SECONDS and memory <= MOST_BYTES
            bracket = "exact" if result.exact else f"{result.gap:.4%}"
            print(
                f"| {name} | {size} | {support[0]} to {support[1]} | {seconds:.2f} "
                f"| {memory / 1e6:.0f} | {bracket} | {'met' if met else 'MISSED'} |",
                flush=True,
            )
