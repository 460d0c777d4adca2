"""What `bracket` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dro_toolkit.algorithms.scenario.worst import Scenario
from dro_toolkit.atoms.decision_rule import BEST_AMONG_RULES


@dataclass(frozen=True, repr=False)
class Bracket:
    """``lower <= true optimum <= upper``, to the accuracy of the solver.

    As in CVXPY, an infeasible minimum is inf and an unbounded one -inf.
    """

    lower: float
    upper: float
    status: str
    """Why the search ended: ``"converged"``, ``"stalled"`` (nothing more was found), ``"time
    limit"``, ``"solver failed"``, ``"infeasible"`` or ``"unbounded"``. The ends hold in each case.
    """
    history: tuple[tuple[float, float], ...]
    """``(lower, upper)`` at the start, and after each round."""
    notes: tuple[str, ...] = ()
    """For a bracket that stays open, how each safe atom was bounded from the other side; and
    whether the optimum is only the best among decision rules."""
    confidence: float | None = None
    """The level at which both ends hold together, if they come from samples; None if certain."""
    scenarios: tuple[Scenario, ...] = ()
    """For an infeasible model with `recourse`, scenarios that no decision can serve together."""

    @property
    def gap(self) -> float:
        """``upper - lower``, as a share of the larger end in size."""
        return relative_gap(self.lower, self.upper)

    def __repr__(self) -> str:
        rounds = len(self.history) - 1
        optimum = "optimum among the rules" if BEST_AMONG_RULES in self.notes else "true optimum"
        summary = (
            f"The {optimum} lies in [{self.lower:.8g}, {self.upper:.8g}]: gap {self.gap:.3%}, "
            f"{self.status} after {rounds} round{'s' * (rounds != 1)}."
        )
        return "\n".join([summary, *self._on_samples(), *self._on_scenarios(), *self.notes])

    def _on_samples(self) -> list[str]:
        if self.confidence is None:
            return []
        return [
            f"The ends come from samples, and hold together with {100 * self.confidence:g}% "
            "confidence. Feasibility was checked on the samples only."
        ]

    def _on_scenarios(self) -> list[str]:
        if not self.scenarios:
            return []
        which = "this scenario" if len(self.scenarios) == 1 else "these scenarios together"
        with np.printoptions(threshold=30, precision=6):
            points = [f"  {np.asarray(scenario.point)}" for scenario in self.scenarios]
        return [f"No decision can serve {which}:", *points]


def relative_gap(lower: float, upper: float) -> float:
    if lower == upper:
        return 0.0
    if math.isinf(upper - lower):
        return math.inf
    return (upper - lower) / max(abs(lower), abs(upper))
