"""Time the sides of a benchmark from NumPy data to the optimal value, in one process."""

import gc
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    """A model written up to three ways. Each side maps ``data(size)`` to the optimal value."""

    name: str
    sizes: tuple[int, ...]
    """The usual sizes, at which the peer runs too."""
    large: tuple[int, ...]
    """Further sizes, for the toolkit and the hand-written model only."""
    data: Callable
    toolkit: Callable
    by_hand: Callable
    peer: Callable | None = None
    tolerance: float = 1e-5
    """How closely the optimal values must agree, relatively."""


@dataclass(frozen=True)
class Row:
    """The seconds that each side took, and the toolkit's peak memory over the hand-written."""

    name: str
    size: int
    toolkit: float
    by_hand: float
    peer: float | None
    memory: float

    HEADER = (
        "| model | size | toolkit, s | by hand, s | toolkit / by hand | peer / toolkit | memory |\n"
        "|---|--:|--:|--:|--:|--:|--:|"
    )

    def __str__(self):
        peer = "" if self.peer is None else f"{self.peer / self.toolkit:.1f}"
        return (
            f"| {self.name} | {self.size} | {self.toolkit:.3f} | {self.by_hand:.3f} "
            f"| {self.toolkit / self.by_hand:.2f} | {peer} | {self.memory:.2f} |"
        )


def timed(function, *arguments):
    """The result of one call, and its seconds."""
    gc.collect()
    start = time.perf_counter()
    result = function(*arguments)
    return result, time.perf_counter() - start


def peak_memory(function, *arguments):
    """The peak of the bytes that Python and NumPy allocate in one call."""
    gc.collect()
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def measure(case, size, with_peer, repeats=7, budget=4.0):
    """The best of up to ``repeats`` interleaved runs; a side stops after ``budget`` seconds."""
    data = case.data(size)
    sides = {"by hand": case.by_hand, "toolkit": case.toolkit}
    if with_peer and case.peer is not None:
        sides["peer"] = case.peer
    values, seconds = {}, {name: [] for name in sides}
    for _ in range(repeats):
        for name, side in sides.items():
            if sum(seconds[name]) < budget:
                values[name], elapsed = timed(side, data)
                seconds[name].append(elapsed)
    reference = values["by hand"]
    for name, value in values.items():
        if not abs(value - reference) <= case.tolerance * max(1, abs(reference)):
            raise SystemExit(f"{case.name}, size {size}: {name} gives {value}, not {reference}")
    best = {name: min(times) for name, times in seconds.items()}
    memory = peak_memory(case.toolkit, data) / peak_memory(case.by_hand, data)
    return Row(case.name, size, best["toolkit"], best["by hand"], best.get("peer"), memory)
