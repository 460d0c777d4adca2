"""Solve relaxations: whole, or by the L-shaped method if they hold many second stages."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import store_value
from dro_toolkit.algorithms.bracket import l_shaped
from dro_toolkit.algorithms.bracket.decomposition import decomposed
from dro_toolkit.algorithms.bracket.model import is_large
from dro_toolkit.algorithms.clock import Clock, OutOfTime
from dro_toolkit.algorithms.solving import Solver
from dro_toolkit.algorithms.variables import value_of
from dro_toolkit.algorithms.workers import in_order

WHAT = "the other side of a bracket"


class Relaxations:
    """``decompose`` says whether the L-shaped method may take the large ones."""

    def __init__(self, solve: Solver, executor: Executor | None, decompose: bool) -> None:
        self.solve, self.executor = solve, executor
        self.decompose = decompose and solve.name in (None, cp.HIGHS)

    def least(self, problem: cp.Problem, accuracy: l_shaped.Accuracy, clock: Clock) -> float:
        """A bound from below near the optimum, whose decision is left in the variables."""
        return next(self._bounds([problem], accuracy, clock, None))

    def each(
        self, problems: Iterable[cp.Problem], accuracy: l_shaped.Accuracy, clock: Clock
    ) -> Generator[float, None, None]:
        """`least` for one problem after the other, while the executor works ahead."""
        return self._bounds(problems, accuracy, clock, self.executor)

    def _bounds(
        self,
        problems: Iterable[cp.Problem],
        accuracy: l_shaped.Accuracy,
        clock: Clock,
        executor: Executor | None,
    ) -> Generator[float, None, None]:
        def job(problem: cp.Problem) -> tuple[Any, tuple[Any, ...]]:
            apart = decomposed(problem) if self.decompose and is_large(problem) else None
            return (problem, apart), (apart and apart.programme, accuracy, clock)

        with closing(in_order(l_shaped.solve, map(job, problems), executor)) as outcomes:
            for (problem, apart), outcome in outcomes:
                if outcome is not None:
                    apart.unpack(outcome.point)
                    yield outcome.lower
                elif clock.remaining == 0:
                    raise OutOfTime
                else:
                    yield self.solve(problem, WHAT, clock.remaining, timed=is_large(problem))


def complete_decision(problem: cp.Problem) -> None:
    """Give a value to each variable that the last solve did not hold."""
    for variable in problem.variables():
        if value_of(variable) is None:
            store_value(variable, variable.project(np.zeros(variable.shape)))
