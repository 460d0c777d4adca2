"""From a set to the scalar that a row depends on, and from a law of that scalar back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.marginals import TIE, MadMarginal, Marginal, VarianceMarginal
from dro_toolkit.bounds.piecewise import Piecewise
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.reading import is_piecewise_linear, of_aggregates
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.second_moments import ChebyshevData

SETS = (MeanMADData, ChebyshevData)


def marginals(own: Any, coordinates: Ints) -> Marginal:
    """What a mean-MAD or Chebyshev set says of each of these coordinates alone."""
    mean, lower, upper = (data[coordinates] for data in (own.mean, own.lower, own.upper))
    if isinstance(own, ChebyshevData):
        std = np.minimum(own.std[coordinates], np.sqrt((mean - lower) * (upper - mean)))
        return VarianceMarginal(mean, lower, upper, std, own.at_most)
    plain = MadMarginal(mean, lower, upper, own.mad[coordinates], own.at_most)
    if own.beta is None:
        return plain
    return replace(plain, beta=own.beta[coordinates], closed=np.ones(len(mean), dtype=bool))


def typical_spreads(space: Space, otherwise: float) -> Floats:
    """The MAD or the standard deviation of each coordinate of any sets, where they state one."""
    found = []
    for own in space.sets:
        stated = getattr(own, "mad", getattr(own, "std", None))
        found.append(np.full(own.size, np.inf) if stated is None else np.ravel(stated))
    spreads = np.concatenate(found)
    return np.where(np.isfinite(spreads), spreads, otherwise)


def is_correlated(own: Any) -> bool:
    """Whether the set fixes the covariances between several coordinates."""
    return isinstance(own, ChebyshevData) and own.cov is not None and own.size > 1


def is_uncoupled(own: Any) -> bool:
    """Whether the set holds every coupling of its marginals."""
    return not (is_correlated(own) or own.independent)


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
    own, form, exact = task.set, task.form, is_lone(task)
    if isinstance(own, ChebyshevData):
        free = not own.confined.any() if is_correlated(own) else ~form.touching(own.confined)
        exact = exact | free
    rows = np.flatnonzero(~exact & form.numeric & (own.at_most and is_uncoupled(own)))
    if rows.size:
        # Terms that are copies of each other, up to scale, can move as one.
        direction = Projection(task.take(rows)).direction
        terms = marginals(own, direction.cols).times(direction.vals)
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
        found = []
        if (rows := np.flatnonzero(self.single)).size:
            found.append((rows, marginals(self.set, self.direction.take(rows).cols)))
        if (rows := np.flatnonzero(~self.single)).size:
            found.append((rows, summed(self.set, self.direction.take(rows))))
        return found


def summed(own: Any, direction: Matrix) -> Marginal:
    """Sets that hold the law of each ``direction[i] @ z``. Without covariances, spreads add up."""
    terms = marginals(own, direction.cols).times(direction.vals)
    data = terms.mean, terms.lower, terms.upper, terms.spread
    mean, lower, upper, spread = (np.bincount(direction.rows, x, direction.size) for x in data)
    if not is_correlated(own):
        return type(terms)(mean, lower, upper, spread, True)
    std = np.linalg.norm(direction.value @ own.factor, axis=1)
    certain = std <= 1e-7 * spread * (own.factor.shape[1] < own.size)
    lower, upper = np.where(certain, mean, lower), np.where(certain, mean, upper)
    std = np.minimum(std, np.sqrt((mean - lower) * (upper - mean)))
    return VarianceMarginal(mean, lower, upper, std, own.at_most)


def lifted(own: Any, direction: Matrix, law: Discrete) -> Law:
    """A law of the set under which the one row ``direction @ z`` has the given law."""
    cols, values = direction.cols, direction.vals
    if len(cols) == 1 and not is_correlated(own):
        return Discrete(cols, law.points / values, law.weights, law.attained)
    steps = law.points - values @ own.mean[cols]
    if not is_correlated(own):
        terms = marginals(own, cols)
        shares = np.sign(values) * terms.spread / (np.abs(values) @ terms.spread)
        points = np.clip(terms.mean + steps * shares, terms.lower, terms.upper)
        return Discrete(cols, points, law.weights, law.attained)
    # The regression of z on the scalar, plus independent noise for the rest of the covariance.
    unit = values @ own.factor[cols]
    points = own.mean + steps * (own.factor @ unit) / (unit @ unit)
    rest = np.linalg.svd(unit[None, :])[2][1:] @ own.factor.T
    noise = np.vstack([rest, -rest]) * np.sqrt(len(rest)) if len(rest) else np.zeros((1, own.size))
    if len(cols) == 1:
        points[:, cols], noise[:, cols] = law.points / values, 0
    points = (points[:, None, :] + noise).reshape(-1, own.size)
    weights = np.repeat(law.weights / len(noise), len(noise))
    return Discrete(np.arange(own.size), points, weights, law.attained)
