"""Any piecewise-linear function of one scalar, convex or not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.pieces import multiplies_out
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.crossing import Bracket, narrowed
from dro_toolkit.bounds.marginals import Marginal
from dro_toolkit.bounds.piecewise import Piecewise
from dro_toolkit.distributions.base import Discrete, Law, Product
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.linear.cells import Cells, event_cells, payoff_cells
from dro_toolkit.rules.scalar.linear.laws import quantile_law, worst_laws
from dro_toolkit.rules.scalar.linear.programme import worst_values
from dro_toolkit.rules.scalar.numeric import NumericRule, offset_of, without_offset
from dro_toolkit.rules.scalar.projection import (
    Projection,
    has_aggregate,
    lifted,
    projects_exactly,
)
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.units.rows import largest_by_row

_SEGMENTS_AT_ONCE = 50
"""A solve with up to this many segments costs about as much as the smallest."""
_QUANTILE_ACCURACY = 1e-9
"""Where the search stops, as a share of what the row changes by over two spreads."""
_TAIL_TIE = 1e-10
"""A tail that exceeds ``eps`` by this share of it counts as ``eps``."""
_PRICE_IN_A_MODEL = 50
"""A quantile that variables shift has the CVaR to fall back on, so its pieces count this often."""
_INTO_EVENT = 1e-13
"""How far, relatively, a point on the edge of an event is moved into it."""


class OneScalar(NumericRule):
    """Base class: project each row on its scalar, and solve the moment problem of that.

    Variables may shift an expectation, a CVaR or a quantile.
    """

    name = "scalar"
    reference = "Roos et al. (2022), Theorems 7 and 9"
    needs = "a piecewise-linear function of one coordinate or of one sum, with fixed kinks"
    limit = SizeLimit(200_000, "linear pieces")

    def applies(self, task: Task) -> Rows:
        rows = (without_offset(task).form.fixed | task.value_only) & self.wanted(task)
        if task.set.independent:
            rows &= task.form.dimension == 1
        if not rows.any():
            return False
        rows[rows] = has_aggregate(task.form.take(np.flatnonzero(rows)))
        if self.exact and rows.any():
            rows[rows] = projects_exactly(task.take(np.flatnonzero(rows)))
        return rows

    def wanted(self, task: Task) -> Rows:
        """The rows for which no other rule is simpler."""
        return True

    def size(self, task: Task) -> Floats:
        return written_pieces(task.form)

    def build(self, task: Task) -> Counterpart:
        return super().build(without_offset(task)) + offset_of(task)

    def values(self, task: Task) -> Floats:
        projection = Projection(task)
        # A singular covariance can make a scalar certain.
        values = self.certain(task, at_point(task.form, task.space.mean).constant)
        for rows, sets in projection.groups():
            varies = np.flatnonzero(sets.spread > 0)
            if varies.size:
                uncertain = task.take(rows[varies])
                values[rows[varies]] = self.worst(
                    uncertain, Projection(uncertain).functions(), sets.take(varies)
                )
        return values

    def certain(self, task: Task, at_mean: Floats) -> Floats:
        """The result for rows that always take these values."""
        return at_mean.copy()

    def cells(self, task: Task, function: Piecewise, sets: Marginal) -> Cells:
        return payoff_cells(function, sets)

    def worst(self, task: Task, function: Piecewise, sets: Marginal) -> Floats:
        """The result for these functions of scalars in these sets."""
        return worst_values(self.cells(task, function, sets), sets, _cvar_eps(task))

    def law(self, task: Task) -> Law:
        projection = Projection(task)
        ((_, sets),) = projection.groups()
        if sets.spread[0] == 0:
            return Product([])
        if sets.at_most and not task.set.at_most:
            sets = type(sets)(sets.mean, sets.lower, sets.upper, sets.spread, False)
        (law,) = worst_laws(self.cells(task, projection.functions(), sets), sets, _cvar_eps(task))
        return lifted(task.set, projection.direction, self.polished(task, law, sets))

    def polished(self, task: Task, law: Discrete, sets: Marginal) -> Discrete:
        """The law of the scalar, after any last correction."""
        return law


class Payoff(OneScalar):
    """The expectation or CVaR of a payoff, by the moment problem between its kinks. Exact.

    Between two kinks only the mass and its first moments matter, so the size is linear in the
    kinks: a linear programme for the MAD, and one small cone a piece for the variance. A sum of
    coordinates counts as a scalar if it can have every law with its mean and spread, as it can
    under `Chebyshev` on free support (Popescu 2007).
    """

    def wanted(self, task: Task) -> Rows:
        return ~task.form.convex | multiplies_out(task.form) | (task.method == self.name)


class PayoffOfSum(Payoff):
    """The same for a sum whose mean, range and spread are those of its terms added up. Safe."""

    name = "summed"
    exact = False


class Event(OneScalar):
    """The probability of a union of intervals: the moment problem of its indicator. Exact."""

    reference = "Roos et al. (2022), section 2"
    needs = "a piecewise-linear event in one coordinate or one sum"

    def certain(self, task: Task, at_mean: Floats) -> Floats:
        return 1.0 * (at_mean > 0 if task.options.strict else at_mean >= 0)

    def cells(self, task: Task, function: Piecewise, sets: Marginal) -> Cells:
        return event_cells(function, sets, task.options.strict)

    def worst(self, task: Task, function: Piecewise, sets: Marginal) -> Floats:
        return np.clip(super().worst(task, function, sets), 0, 1)

    def polished(self, task: Task, law: Discrete, sets: Marginal) -> Discrete:
        """Move points on the edge of the event just inside, so that rounding keeps them there."""
        plain = task.form.is_affine[0] and np.abs(task.form.linear.vals).tolist() == [1]
        if plain or task.options.strict:
            return law
        points, function = law.points[:, 0], Projection(task).functions()
        step = _INTO_EVENT * (np.abs(points) + np.abs(sets.mean) + np.minimum(sets.spread, 1))
        step[(points == sets.mean) & (sets.beta is not None)] = 0
        tried = np.clip([points - step, points + step], sets.lower, sets.upper)
        left, right = (function.sampled(side) > 0 for side in tried)
        points = np.where(left == right, points, np.where(left, *tried))
        return replace(law, points=points[:, None])


class EventOfSum(Event):
    """The same for a sum whose mean, range and spread are those of its terms added up. Safe."""

    name = "summed"
    exact = False


class QuantileSearch(OneScalar):
    """The quantile, by a search on the sharp probability of exceeding a level. Exact.

    The search starts from Markov's inequality for the distance to the mean, and returns the upper
    end of its last bracket.
    """

    reference = Event.reference
    limit = replace(OneScalar.limit, most=20_000)

    def wanted(self, task: Task) -> Rows:
        return not isinstance(task.set, MeanMADData) or ~task.form.touching(np.isinf(task.set.mad))

    def size(self, task: Task) -> Floats:
        return super().size(task) * np.where(
            task.form.fixed | task.value_only, 1, _PRICE_IN_A_MODEL
        )

    def worst(self, task: Task, function: Piecewise, sets: Marginal) -> Floats:
        steepest = largest_by_row(function.owner, function.slopes, task.size, otherwise=0.0)
        centre, reach = at_point(task.form, task.space.mean).constant, 2 * steepest * sets.spread

        def tails(rows: Ints, levels: Floats) -> Floats:
            excess, marginal = function.take(rows) - levels, sets.take(rows)
            return worst_values(event_cells(excess, marginal, strict=True), marginal)

        return narrowed(
            tails,
            task.eps * (1 + _TAIL_TIE),
            Bracket(centre - reach / (1 - task.eps), centre + reach / task.eps),
            _QUANTILE_ACCURACY * reach,
            levels_at_once=int(np.clip(_SEGMENTS_AT_ONCE // len(function.owner), 1, 31)),
        ).high

    def law(self, task: Task) -> Law:
        return quantile_law(task)


def written_pieces(form: Form) -> Floats:
    """How many affine expressions each row is written with."""
    total = np.ones(form.size)
    for weights, term in form.terms:
        inner = written_pieces(term.args[0]).reshape(term.size, -1).sum(axis=1)
        rows: Ints = weights.entries[0]
        total += np.bincount(rows, inner[weights.entries[1]], form.size)
    return total


def _cvar_eps(task: Task) -> Floats | None:
    return task.eps if task.operator == "cvar" else None
