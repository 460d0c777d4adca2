"""The package's own runs of HiGHS, on models that it keeps between solves."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats
from dro_toolkit.errors import SolveError

_THREAD = threading.local()
"""HiGHS has one scheduler a thread. ``inside`` says whether this one is in the block below."""


@contextmanager
def threads_left_open() -> Iterator[None]:
    """Stop the scheduler of HiGHS on leaving, unless it was running on entry.

    The first run in a thread starts a scheduler, and any later run that asks for another number
    of threads fails. A run that asks for none, as the package's do, takes the scheduler it finds.
    Where HiGHS cannot tell whether one is running, it is stopped: the next run starts another.
    Of nested blocks only the outermost acts, so a loop of runs can share one scheduler.
    """
    if getattr(_THREAD, "inside", False):
        yield
        return
    threads = getattr(highspy.Highs, "getThreadSchedulerNumThreads", None)
    running = threads is not None and threads() > 0
    _THREAD.inside = True
    try:
        yield
    finally:
        _THREAD.inside = False
        if not running:
            highspy.Highs.resetGlobalScheduler(True)


def linear_model(
    cost: Floats,
    bounds: tuple[Any, Any],
    matrix: sp.sparray,
    sides: tuple[Any, Any],
    **options: Any,
) -> highspy.Highs:
    """``min cost @ x`` with ``x`` within ``bounds`` and ``matrix @ x`` within ``sides``."""
    highs, width = highspy.Highs(), len(cost)
    for option, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(option, value)
    highs.addVars(width, *(np.full(width, end, dtype=float) for end in bounds))
    highs.changeColsCost(width, np.arange(width, dtype=np.int32), cost)
    add_rows(highs, matrix, sides)
    return highs


def add_rows(highs: highspy.Highs, matrix: sp.sparray, sides: tuple[Any, Any]) -> None:
    """Keep ``matrix @ x`` between two numbers or arrays."""
    rows = sp.csr_array(matrix)
    ends = (np.full(rows.shape[0], end, dtype=float) for end in sides)
    highs.addRows(rows.shape[0], *ends, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


def least(highs: highspy.Highs, seconds: float = np.inf) -> float:
    """Run a linear model, and give its optimum: inf if it is infeasible, -inf if unbounded."""
    status = highspy.HighsModelStatus
    highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
    for _ in range(2):
        highs.run()
        if (outcome := highs.getModelStatus()) == status.kOptimal:
            return float(highs.getObjectiveValue())
        if outcome in (status.kInfeasible, status.kUnbounded):
            return np.inf if outcome == status.kInfeasible else -np.inf
        highs.clearSolver()
    raise SolveError(
        f"A linear programme ended with {highs.modelStatusToString(outcome)!r}. Rescale the data "
        "so that its numbers are closer to 1, or allow more time."
    )
