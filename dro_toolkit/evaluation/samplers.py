"""Laws inside a set, to test a decision on more than its worst case."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Floats, Layout, as_floats, count, generator, labels_of, reindex
from dro_toolkit.distributions.base import Discrete, Product
from dro_toolkit.distributions.copula import GaussianCopula
from dro_toolkit.distributions.distribution import Distribution
from dro_toolkit.distributions.polytope import uniform_weights
from dro_toolkit.errors import (
    InvalidArgumentError,
    InvalidSetError,
    TooLargeError,
    UnsupportedError,
)
from dro_toolkit.estimation.scipy_laws import read_law
from dro_toolkit.estimation.table import warn
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.second_moments import covariance_factor
from dro_toolkit.sets.base import data_of, layout_of
from dro_toolkit.sets.checks import read_second_moments
from dro_toolkit.sets.mean_mad import MeanMADFamily
from dro_toolkit.tables import as_pandas

MAX_GRID = 500
MAX_WORK = 5e9
"""The most laws times entries times grid points times steps."""
_SAME_POINT = 1e-9
"""A grid point within this share of the MAD of an added point gives way to it."""


def hit_and_run(
    set: Any, n: int | None = None, *, points: int = 50, steps: int | None = None, rng: Any = None
) -> Any:
    """A random law of a mean-MAD set, or a list of ``n`` (Postek et al. 2018, section 3.3).

    The entries of each law are independent. Each lies on a grid over its range, and its weights
    are drawn uniformly from all that give the moments of the set, by the method of Smith (1984).

    Parameters
    ----------
    set
        A `MeanMAD` or `MeanMADBeta` with a bounded support, or an `Uncertain` of one.
    points
        The number of equidistant grid points. The mean is added to them, and with ``beta`` the
        mean of the values below it.
    steps
        The length of the chain behind each law; by default ``points ** 2``. The moments are met
        after any number, but a short chain stays near the middle of the set.
    rng
        A NumPy generator or a seed.
    """
    layout, mean_mad = _bounded_mean_mad("set", set)
    laws, points, rng = (
        1 if n is None else count("n", n),
        count("points", points, 2),
        generator(rng),
    )
    steps = points**2 if steps is None else count("steps", steps)
    if points > MAX_GRID or laws * mean_mad.size * points * steps > MAX_WORK:
        raise TooLargeError(
            f"{laws:,} laws of {mean_mad.size:,} entries with {points:,} points and {steps:,} "
            f"steps pass the limit of {MAX_WORK:.0e} for their product, or of {MAX_GRID} points; "
            "lower n, points or steps."
        )
    beta = np.zeros(mean_mad.size) if mean_mad.beta is None else mean_mad.beta
    data = np.column_stack([mean_mad.mean, mean_mad.mad, mean_mad.lower, mean_mad.upper, beta])
    factors: list[list[Discrete]] = [[] for _ in range(laws)]
    distinct, kind = np.unique(data, axis=0, return_inverse=True)
    for k, entry in enumerate(distinct):
        alike = np.flatnonzero(kind.ravel() == k)
        grid, matrix, target = _polytope(entry, points, mean_mad.at_most)
        weights = uniform_weights(matrix, target, laws * len(alike), steps, rng)[:, : len(grid)]
        for marginals, chosen in zip(factors, np.split(weights, laws), strict=True):
            marginals += [
                Discrete(np.array([j]), grid[p > 0, None], p[p > 0] / p.sum())
                for j, p in zip(alike, chosen, strict=True)
            ]
    members = [Distribution(Product(marginals), [layout]) for marginals in factors]
    return members[0] if n is None else members


def gaussian_copula(marginals: Any, correlation: Any) -> Distribution:
    """The law with these marginals whose dependence is that of a normal vector.

    It lies in every set that restricts the marginals only and holds these.

    Parameters
    ----------
    marginals
        A discrete law such as one from `hit_and_run`; a bounded mean-MAD set, for its three-point
        laws; or frozen scipy.stats laws: a list, a dict, or one for all entries.
    correlation
        The correlation matrix of the normal vector, which may be singular, or one number for all
        pairs. The correlations of the law itself differ from it.
    """
    layout, laws = _marginals(marginals)
    correlation = as_pandas("correlation", correlation)
    if layout.labels and len(layout.shape) == 1 and len(labels_of(correlation) or ()) == 2:
        correlation = reindex("correlation", correlation, layout.labels * 2, InvalidArgumentError)
    matrix = as_floats("correlation", correlation)
    if not layout.shape and matrix.ndim == 2:
        axes = labels_of(correlation)
        layout, laws = Layout((len(matrix),), axes and axes[:1]), laws * len(matrix)
    size = layout.size
    if not matrix.shape:
        matrix = np.where(np.eye(size, dtype=bool), 1, matrix)
    if matrix.shape != (size, size) or not np.allclose(np.diag(matrix), 1):
        raise InvalidArgumentError(
            f"correlation must be one number, or a {size} x {size} matrix with ones on its "
            "diagonal."
        )
    try:
        read_second_moments(np.zeros(size), matrix, None)
    except InvalidSetError as failure:
        reason = str(failure).replace("cov", "correlation", 1).replace(", or pass std alone", "")
        raise InvalidArgumentError(reason) from None
    return Distribution(GaussianCopula(laws, covariance_factor(matrix)), [layout])


def _bounded_mean_mad(name: str, given: Any) -> tuple[Layout, MeanMADData]:
    ambiguity = given.set if isinstance(given, Uncertain) else given
    if not isinstance(ambiguity, MeanMADFamily):
        raise UnsupportedError(
            f"{name} is of type {type(ambiguity).__name__}, but must be a MeanMAD or a MeanMADBeta."
        )
    problem = "a law is drawn on a bounded support; give the set finite lower and upper ends."
    layout, data = layout_of(ambiguity), data_of(ambiguity)
    for end, values in (("lower", data.lower), ("upper", data.upper)):
        layout.require(np.isfinite(values), end, values, problem, InvalidArgumentError)
    return layout, data


def _polytope(entry: Floats, points: int, at_most: bool) -> tuple[Floats, Floats, Floats]:
    """The grid, and the equations for its weights followed by a slack. ``beta`` is 0 if unknown."""
    mean, mad, lower, upper, beta = entry
    if mad == 0:
        return np.array([mean]), np.ones((1, 1)), np.ones(1)
    grid = np.linspace(lower, upper, points)
    for extra in [mean, *([max(mean - mad / (2 * (1 - beta)), lower)] if beta else [])]:
        near = (np.abs(grid - extra) < _SAME_POINT * mad) & (grid != mean)
        grid = np.union1d(grid[~near], [extra])
    gaps = (grid - mean) / mad
    rows = [np.ones(len(grid)), gaps, np.abs(gaps), *([gaps >= 0] if beta else [])]
    matrix, target = (
        np.array(rows, dtype=float),
        np.array([1, 0, 1, beta][: len(rows)], dtype=float),
    )
    return grid, np.column_stack([matrix, [0, 0, 1]]) if at_most else matrix, target


def _marginals(given: Any) -> tuple[Layout, list[Any]]:
    if isinstance(given, Distribution):
        entries = np.ndindex(given._layout.shape)
        plain = Distribution(given._law, [Layout(given._layout.shape)], (), given._coordinates)
        return given._layout, [plain.marginal(index)._listed for index in entries]
    if isinstance(given, Uncertain | MeanMADFamily):
        layout, mean_mad = _bounded_mean_mad("marginals", given)
        if mean_mad.independent and mean_mad.size > 1:
            warn("The set is independent, so a law with correlation lies outside it.")
        return layout, [law.listed() for law in mean_mad.marginals(np.arange(mean_mad.size))]
    law = read_law(given, "marginals", InvalidArgumentError)
    return law.layout, list(law.marginals)
