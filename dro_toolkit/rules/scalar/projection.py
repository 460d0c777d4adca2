"""From a set to the scalar that a row depends on, and from a law of that scalar back."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeAlias, TypeGuard

import numpy as np

from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.arrays import Ints, Mask
from dro_toolkit.bounds.marginals import TIE, MadMarginal, Marginal, VarianceMarginal
from dro_toolkit.bounds.piecewise import Piecewise
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.reading import is_piecewise_linear, of_aggregates
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.second_moments import ChebyshevData

MeanAndSpread: TypeAlias = MeanMADData | ChebyshevData
"""The sets that state a mean, a range, and a MAD or a variance for each coordinate."""
_CANCELLED_STD = 1e-7
"""Under a singular covariance, a sum with this share of the deviations of its terms is certain."""


def marginals(ambiguity: MeanAndSpread, coordinates: Ints) -> Marginal:
    """What a mean-MAD or Chebyshev set says of each of these coordinates alone."""
    mean, lower, upper = (
        data[coordinates] for data in (ambiguity.mean, ambiguity.lower, ambiguity.upper)
    )
    if isinstance(ambiguity, ChebyshevData):
        std = np.minimum(ambiguity.std[coordinates], np.sqrt((mean - lower) * (upper - mean)))
        return VarianceMarginal(mean, lower, upper, std, ambiguity.at_most)
    plain = MadMarginal(mean, lower, upper, ambiguity.mad[coordinates], ambiguity.at_most)
    if ambiguity.beta is None:
        return plain
    return replace(plain, beta=ambiguity.beta[coordinates], closed=np.ones(len(mean), dtype=bool))


def is_correlated(ambiguity: SetData) -> TypeGuard[ChebyshevData]:
    """Whether the set fixes the covariances between several coordinates."""
    return isinstance(ambiguity, ChebyshevData) and ambiguity.is_correlated


def is_uncoupled(ambiguity: SetData) -> bool:
    """Whether the set holds every coupling of its marginals."""
    return not (is_correlated(ambiguity) or ambiguity.independent)


def is_lone(task: Task) -> Mask:
    """Which rows depend on one coordinate, which can have every law of its `marginals`."""
    single = task.form.dimension == 1
    if not is_correlated(task.set) or not (confined := task.set.confined).any():
        return single
    return single & task.form.touching(confined) & (confined.sum() == 1)


def has_aggregate(form: Form) -> Mask:
    """Which rows are piecewise-linear functions of one linear combination of z."""
    rows = is_piecewise_linear(form) & (form.dimension > 0)
    several = np.flatnonzero(rows & (form.dimension > 1) & ~form.is_affine)
    if several.size:
        rows[several] = Aggregate(form.take(several)).holds
    return rows


def projects_exactly(task: Task) -> Mask:
    """Of rows with an aggregate, those for which it can have every law of its `Projection`."""
    ambiguity, form, exact = task.set, task.form, is_lone(task)
    if isinstance(ambiguity, ChebyshevData):
        free = ambiguity.is_free if is_correlated(ambiguity) else ~form.touching(ambiguity.confined)
        exact = exact | free
    rows = np.flatnonzero(~exact & form.numeric & (ambiguity.at_most and is_uncoupled(ambiguity)))
    if rows.size:
        # Terms that are copies of each other, up to scale, can move as one.
        direction = Projection(task.take(rows)).direction
        terms = marginals(ambiguity, direction.cols).times(direction.vals)
        lead = direction.indptr[direction.rows]
        with np.errstate(invalid="ignore"):
            ends = np.array([terms.below, terms.above]) / terms.spread
        exact[rows] = ~direction.rows_with(~np.isclose(ends, ends[:, lead], TIE, 0).all(axis=0))
    return exact


class Projection:
    """Rows of numbers as functions of the scalars ``direction @ z``.

    The scalar of a row on one coordinate is that coordinate.
    """

    def __init__(self, task: Task) -> None:
        self.form, self.set = task.form, task.set
        self.single = self.form.dimension == 1
        first = self.form.touches.indices[self.form.touches.indptr[:-1]].astype(np.int64)
        self.direction = Matrix.selector(first, task.space.size) * self.single
        if not self.single.all():
            self.direction += Aggregate(self.form).direction * ~self.single

    def functions(self) -> Piecewise:
        """Each row as a function of its scalar."""
        return of_aggregates(self.form, self.direction.vals[self.direction.indptr[:-1]])

    def groups(self) -> list[tuple[Ints, Marginal]]:
        """The rows on one coordinate and the others, each with the sets of their scalars."""
        groups = []
        if (rows := np.flatnonzero(self.single)).size:
            groups.append((rows, marginals(self.set, self.direction.take(rows).cols)))
        if (rows := np.flatnonzero(~self.single)).size:
            groups.append((rows, summed(self.set, self.direction.take(rows))))
        return groups


def summed(ambiguity: MeanAndSpread, direction: Matrix) -> Marginal:
    """Sets that hold the law of each ``direction[i] @ z``. Without covariances, spreads add up."""
    terms = marginals(ambiguity, direction.cols).times(direction.vals)
    data = terms.mean, terms.lower, terms.upper, terms.spread
    mean, lower, upper, spread = (np.bincount(direction.rows, x, direction.size) for x in data)
    if not is_correlated(ambiguity):
        return type(terms)(mean, lower, upper, spread, True)
    std = np.linalg.norm(direction.value @ ambiguity.factor, axis=1)
    certain = std <= _CANCELLED_STD * spread * (ambiguity.factor.shape[1] < ambiguity.size)
    lower, upper = np.where(certain, mean, lower), np.where(certain, mean, upper)
    std = np.minimum(std, np.sqrt((mean - lower) * (upper - mean)))
    return VarianceMarginal(mean, lower, upper, std, ambiguity.at_most)


def lifted(ambiguity: MeanAndSpread, direction: Matrix, law: Discrete) -> Law:
    """A law of the set under which the one row ``direction @ z`` has the given law."""
    cols, values = direction.cols, direction.vals
    if len(cols) == 1 and not is_correlated(ambiguity):
        return Discrete(cols, law.points / values, law.weights, law.attained)
    steps = law.points - values @ ambiguity.mean[cols]
    if not is_correlated(ambiguity):
        terms = marginals(ambiguity, cols)
        shares = np.sign(values) * terms.spread / (np.abs(values) @ terms.spread)
        points = np.clip(terms.mean + steps * shares, terms.lower, terms.upper)
        return Discrete(cols, points, law.weights, law.attained)
    # The regression of z on the scalar, plus independent noise for the rest of the covariance.
    unit = values @ ambiguity.factor[cols]
    points = ambiguity.mean + steps * (ambiguity.factor @ unit) / (unit @ unit)
    rest = np.linalg.svd(unit[None, :])[2][1:] @ ambiguity.factor.T
    noise = (
        np.vstack([rest, -rest]) * np.sqrt(len(rest))
        if len(rest)
        else np.zeros((1, ambiguity.size))
    )
    if len(cols) == 1:
        points[:, cols], noise[:, cols] = law.points / values, 0
    points = (points[:, None, :] + noise).reshape(-1, ambiguity.size)
    weights = np.repeat(law.weights / len(noise), len(noise))
    return Discrete(np.arange(ambiguity.size), points, weights, law.attained)
