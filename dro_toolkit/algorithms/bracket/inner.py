"""The interface of an inner approximation, and the two that need no search."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import ClassVar

import cvxpy as cp
import numpy as np

from dro_toolkit.algorithms.clock import Clock
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Task


class InnerApproximation:
    """A bound from below on each row's true supremum, valid for every decision.

    It is the worst case over a part of the set. The task is always a supremum; `bracket` turns
    the sign for an infimum. In each round `bracket` solves with `bound`, then calls `refine` and
    `guaranteed`, in that order, with the decision in the variables.
    """

    note: ClassVar[str] = ""
    """What the user should know if the bracket stays open."""
    smooth: ClassVar[bool] = False
    """Whether the true supremum is nearly smooth, so that no few scenarios describe it."""
    many_stages: ClassVar[bool] = False
    """Whether its bound holds so many second stages that they are best solved apart."""
    executor: Executor | None = None
    """Where it may solve second stages."""

    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        """Start; the variables may have no values yet."""
        self.task, self.rng = task, rng

    @classmethod
    def applies(cls, task: Task) -> bool:
        """Whether it can take every row of the task."""
        raise NotImplementedError

    @classmethod
    def closes(cls, task: Task) -> bool:
        """Whether it expects to find the true value of a second stage without the atom's rule."""
        return False

    def bound(self) -> Counterpart:
        """The present bound, convex in the variables. It may have variables and constraints."""
        raise NotImplementedError

    def refine(self, clock: Clock, thorough: bool) -> bool:
        """Raise the bound at the present decision, and say whether it rose.

        ``thorough`` is set for a second call after no approximation rose. Return early once
        ``clock.remaining`` is zero.
        """
        return False

    def guaranteed(self) -> Floats | None:
        """A bound from above on each row's true supremum at the present decision, or inf.

        It improves the safe side. None if there is none beyond the atom's own value.
        """
        return None


class Jensen(InnerApproximation):
    """``f(mean) <= E f(z) <= CVaR f(z)`` for convex ``f`` (Jensen 1906). Other rows are free."""

    note = "bounded by its value at the mean only (Jensen's inequality)"

    @classmethod
    def applies(cls, task: Task) -> bool:
        return task.operator in ("expectation", "cvar") and bool(cls._rows(task).any())

    @staticmethod
    def _rows(task: Task) -> Mask:
        return task.form.convex & ~task.form.touching(np.isnan(task.space.mean))

    def bound(self) -> Counterpart:
        task, known = self.task, self._rows(self.task)
        rows = np.flatnonzero(known)
        at_mean = at_point(task.form.take(rows), np.nan_to_num(task.space.mean))
        free = Vector.of(cp.Variable(task.size)) * ~known
        return Counterpart.of(at_mean.add_up(rows, task.size) + free)


class Trivial(InnerApproximation):
    """No bound at all: a constraint on the atom is dropped."""

    note = "left out, since no bound on its other side is known"

    @classmethod
    def applies(cls, task: Task) -> bool:
        return True

    def bound(self) -> Counterpart:
        return Counterpart.of(cp.Variable(self.task.size))
