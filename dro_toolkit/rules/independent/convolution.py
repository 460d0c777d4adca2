"""A convex function of one aggregate with fixed coefficients, by convolution."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats
from dro_toolkit.bounds import convolution
from dro_toolkit.bounds.convolution import Points
from dro_toolkit.bounds.cvar import cvar
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.independent.terms import one_aggregate
from dro_toolkit.rules.mean_mad.grid import ray_term

DEFAULT_ACCURACY = 1e-3
_MOST_POINTS = 2000
"""The most points of an exact law that enter a counterpart with variables."""
_NEGLIGIBLE_MASS = 1e-20
"""A cell with less mass is trimmed, for a function that does not grow towards the ends."""
_NEGLIGIBLE_MASS_ANY_GROWTH = 1e-30
"""The same for a function with variables, whose growth is not known."""
_LEAST_CENTRAL_SIZE = 1e-6
"""A function that is zero near the mean counts there with this share of its size at the ends."""
_MOST_GROWTH = 1e230
"""Keeps the negligible mass from underflowing."""


class Sum:
    """The aggregate of a task with one row: ``shift`` plus independent terms.

    ``finest`` is the least step of a grid that the limits allow, and ``lattice`` a step of which
    all values are multiples, or None.
    """

    def __init__(self, task: Task) -> None:
        form = task.form
        self.aggregate = Aggregate(form.rebuilt(form.space.unbounded()))
        _, cols, coefficients = self.aggregate.direction.entries
        points, weights, _ = task.set.three_point
        mean, a = form.space.mean[cols], coefficients.constant
        values = (points[cols] - mean[:, None]) * a[:, None]
        narrow_first = np.argsort(np.ptp(values, axis=1))
        self.shift = float(a @ mean)
        self.values, self.weights = values[narrow_first], weights[cols][narrow_first]
        self.negligible = (
            _NEGLIGIBLE_MASS / self._growth() if form.numeric[0] else _NEGLIGIBLE_MASS_ANY_GROWTH
        )
        self.finest, self.lattice = 1.0, 1.0 if not self.values.any() else None
        if self.values.any():
            self.finest = convolution.finest_step(self.values, self.weights, self.negligible)
            widest = np.ptp(self.values, axis=1).sum()
            least = self.finest if form.numeric[0] else widest / _MOST_POINTS
            self.lattice = convolution.lattice_step(self.values, least)

    def _growth(self) -> float:
        """How much larger the function is at the ends of the range than near the mean."""
        deviation = np.sqrt(convolution.variances(self.values, self.weights).sum())
        ends = np.array([self.values.min(axis=1).sum(), self.values.max(axis=1).sum()])
        probes = np.concatenate([ends, np.clip([-deviation, deviation], *ends)])
        sizes = np.abs(self.losses(Points(probes, np.ones(4))).value)
        with np.errstate(all="ignore"):
            ratio = sizes[:2].max() / (sizes[2:].max() or _LEAST_CENTRAL_SIZE * sizes[:2].max())
        return float(np.clip(np.nan_to_num(ratio, nan=1), 1, _MOST_GROWTH))

    def step(self, accuracy: float) -> float:
        """The step of the first grid to try."""
        if self.lattice:
            return self.lattice
        return max(convolution.step_for(self.values, self.weights, accuracy), self.finest)

    def law(self, side: Callable[..., Points], step: float) -> Points:
        """`convolution.spread` or `convolution.contracted` of the terms."""
        return side(self.values, self.weights, step, self.negligible)

    def losses(self, law: Points) -> Vector:
        """The row at each point of a law of the terms' sum."""
        rows = np.zeros(len(law.values), dtype=np.int64)
        return self.aggregate.at(rows, Vector.of(self.shift + law.values))


class Convolution(Rule):
    """The law of ``a @ z`` under the product of the three-point laws, convolved on a grid.

    Exact if the terms lie on a lattice. Otherwise each value is shared between its neighbours on
    the grid, which raises the sum in the convex order: safe. Without variables the contracted law
    gives the other side, and the grid is refined until the two agree to ``accuracy``.
    """

    name = "convolution"
    reference = "Postek et al. (2018), equation 14, by convolution"
    needs = "a convex function of one aggregate of independent coordinates with fixed coefficients"
    limit = SizeLimit(50_000, "coefficients")
    exact_when = "if the terms lie on a lattice"

    def applies(self, task: Task) -> Rows:
        rows, direction = one_aggregate(task)
        return rows & direction.numeric

    def is_exact(self, task: Task) -> Rows:
        return np.array([Sum(row).lattice is not None for row in self.bare(task).single_rows()])

    def size(self, task: Task) -> Floats:
        return task.form.dimension

    def bare(self, task: Task) -> Task:
        """The task without the offsets, which add to the result as they are."""
        return task.on(task.form.without_offset)

    def build(self, task: Task) -> Counterpart:
        bare, accuracy = self.bare(task), (task.options.accuracy or DEFAULT_ACCURACY)
        values, gaps = [], []
        for row in bare.single_rows():
            total = Sum(row)
            if row.form.numeric[0]:
                high, gap = self._two_sided(row, total, accuracy)
                values.append(Vector.of(high))
                gaps += [] if total.lattice else [gap]
            else:
                law = total.law(convolution.spread, total.step(accuracy))
                law = law if total.lattice else convolution.coarsened(law, accuracy)
                values.append((total.losses(law) * law.weights).total())
        note = f"At most {max(gaps) * task.options.unit:.2g} from the exact value." if gaps else ""
        return Counterpart.of(Vector.stack(values), note=note) + self.rays(bare) + task.form.offset

    def rays(self, task: Task) -> Counterpart:
        """What the mass at infinite ends adds."""
        return ray_term(task.form, task.set.three_point.rays)

    def measure(self, task: Task, losses: Floats, weights: Floats) -> float:
        """The operator under a discrete law."""
        return float(weights @ losses)

    def _two_sided(self, task: Task, total: Sum, accuracy: float) -> tuple[float, float]:
        """An upper bound for a row of numbers, and its distance from a lower bound."""

        def bound(side: Callable[..., Points], step: float) -> float:
            law = total.law(side, step)
            return self.measure(task, total.losses(law).value, law.weights)

        step = total.step(accuracy)
        while True:
            high = bound(convolution.spread, step)
            gap = 0.0 if total.lattice else max(high - bound(convolution.contracted, step), 0)
            if not gap > accuracy * abs(high) or step <= total.finest:
                return high, gap
            # The gap falls with the square of the step.
            shrink = np.clip(np.sqrt(0.7 * accuracy * abs(high) / gap), 0.1, 0.8)
            step = max(step * shrink, total.finest)


class ConvolutionCVaR(Convolution):
    """The CVaR of the same laws, when only the offset holds variables."""

    def applies(self, task: Task) -> Rows:
        return super().applies(task) & self.bare(task).form.numeric

    def rays(self, task: Task) -> Counterpart:
        return super().rays(task.on(task.form.positive_part())) * (1 / task.eps)

    def measure(self, task: Task, losses: Floats, weights: Floats) -> float:
        return cvar(losses, weights, task.eps[0])
