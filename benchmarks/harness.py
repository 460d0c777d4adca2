"""Time the sides of a benchmark from NumPy data to the optimal value, in one process."""

import gc
import multiprocessing
import re
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path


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
    memory: float | None

    HEADER = (
        "| model | size | toolkit, s | by hand, s | toolkit / by hand | peer / toolkit | memory |\n"
        "|---|--:|--:|--:|--:|--:|--:|"
    )

    def __str__(self):
        peer = "" if self.peer is None else f"{self.peer / self.toolkit:.1f}"
        memory = "" if self.memory is None else f"{self.memory:.2f}"
        return (
            f"| {self.name} | {self.size} | {self.toolkit:.3f} | {self.by_hand:.3f} "
            f"| {self.toolkit / self.by_hand:.2f} | {peer} | {memory} |"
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


def resident_growth(case, side, size):
    """How far one call raises the peak resident memory of a new process, the solver's included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_memory_growth, case, side, size).result()


def _memory_growth(case, side, size):
    function, data = getattr(case, side), case.data(size)
    function(case.data(case.sizes[0]))  # Loads the solver.
    before = peak_resident()
    function(data)
    return peak_resident() - before


def peak_resident():
    """On Linux ``ru_maxrss`` starts at the parent's peak, so the kernel's own line is read."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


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
    memory = None
    if size in case.large:  # Smaller models vanish in the noise of the allocator.
        memory = resident_growth(case, "toolkit", size) / max(
            resident_growth(case, "by_hand", size), 1
        )
    return Row(case.name, size, best["toolkit"], best["by hand"], best.get("peer"), memory)
