"""What `maximize_convex` returns."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp

from dro_toolkit.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class ConvexMaximum:
    """A feasible point and its value, which is a lower bound on the global maximum."""

    value: float
    """The value of the expression at the point."""
    point: dict[cp.Variable, Floats]
    """The value of every variable of the expression and the constraints."""
    status: str
    """``"local maximum"``, or ``"feasible point"`` if the climb from it was cut short."""
    start: str
    """What led to the point: a family of starts, ``"initial"``, or ``"none"`` if no start did."""
    timed_out: bool
    """Whether the time limit cut the search, or a solve in it, short."""
    others: tuple[ConvexMaximum, ...] = ()
    """The next best distinct points, best first: at most ``keep - 1``."""

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        ending = " The time limit ended the search." if self.timed_out else ""
        return (
            f"{self.status.capitalize()} with value {self.value:.10g}; "
            f"the global maximum may be larger.{ending}"
        )
