"""The core under the names, and within the size limits, that it has for particular sets."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.pieces import multiplies_out, piece_counts
from dro_toolkit.arrays import Floats
from dro_toolkit.planning.rule import Rows, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.payoffs import has_fixed_slopes, is_convex_payoff
from dro_toolkit.rules.eventwise.rule import Entry
from dro_toolkit.rules.reductions.faces import is_union

_ENTRIES = "entries in the solver's linear system"
_PIECEWISE = "a convex piecewise-linear expression"
_LARGEST_ORDER = 1e30
"""Keeps the fourth power of a size finite."""


def _entries(order: Floats, count: Floats, least: float) -> Floats:
    """For ``count`` cells: in one matrix inequality, or in one each, whichever is less.

    Each costs at least ``least``, since it is a constraint of its own to compile.
    """
    together, each = (np.minimum(order + n, _LARGEST_ORDER) ** 4 / 4 for n in (count, 1.0))
    return np.minimum(np.maximum(together, least), count * np.maximum(each, least))


def _order(task: Task) -> Floats:
    """The directions in which the pieces of each row vary, on a free support."""
    counts, dimension = piece_counts(task.form), task.form.dimension
    return np.where(has_fixed_slopes(task.form), np.minimum(dimension, counts), dimension)


def _covariance_size(task: Task) -> Floats:
    order = _order(task) if task.set.is_free else task.form.dimension
    return _entries(order, piece_counts(task.form), 100_000)


def _drifting_size(task: Task) -> Floats:
    rank = np.full(task.size, task.set.factor.shape[1])
    order = np.minimum(rank, _order(task)) if task.set.is_free else rank
    return _entries(order, piece_counts(task.form), 50_000)


def _outside_size(task: Task) -> Floats:
    faces = piece_counts(task.form)
    return _entries(np.minimum(task.form.dimension, faces), faces + 1, 10_000)


def _pairs(task: Task) -> Floats:
    return piece_counts(task.form) * task.form.dimension * multiplies_out(task.form)


def _orthants(task: Task) -> Floats:
    return 2.0 ** np.minimum(task.form.dimension, 500) * piece_counts(-task.form)


def _is_convex_with_covariance(task: Task) -> Rows:
    return task.set.cov is not None and is_convex_payoff(task)


def _leaves_polytope(task: Task) -> Rows:
    return task.set.is_correlated and task.set.is_free and is_union(task.form)


def _is_concave_in_dependent(task: Task) -> Rows:
    if task.set.at_most or task.set.independent:
        return False
    return np.isfinite(piece_counts(-task.form)) & (task.form.dimension > 1)


SEMIDEFINITE = Entry(
    "semidefinite",
    "Bertsimas and Popescu (2005)",
    _PIECEWISE,
    _is_convex_with_covariance,
    SizeLimit(30_000_000, _ENTRIES, free=800_000),
    _covariance_size,
    "on an unbounded support",
)
"""The cheapest quadratic above every piece, for a mean and a covariance."""

SEMIDEFINITE_WITH_DRIFT = Entry(
    "semidefinite",
    "Delage and Ye (2010), Lemma 1",
    _PIECEWISE,
    is_convex_payoff,
    SizeLimit(10_000_000, _ENTRIES),
    _drifting_size,
)
"""The same for a mean in an ellipsoid. The moments are upper bounds, so a box is exact too."""

OUTSIDE_POLYTOPE = Entry(
    "semidefinite",
    "Vandenberghe, Boyd and Comanor (2007)",
    "a polytope or its outside, with a known covariance on an unbounded support",
    _leaves_polytope,
    SizeLimit(30_000_000, _ENTRIES),
    _outside_size,
)
"""One point beyond each face, with as much mass as the covariance allows."""

PRICED_PIECES = Entry(
    "priced-pieces",
    "Isii (1962); Wiesemann, Kuhn and Sim (2014)",
    _PIECEWISE,
    is_convex_payoff,
    SizeLimit(100_000, "pairs of a piece and a coordinate", free=100),
    _pairs,
    "without independence",
)
"""A linear programme for MADs about a center, and means in intervals."""

ORTHANTS = Entry(
    "orthants",
    "Jensen's inequality in each orthant",
    "a concave piecewise-linear expression without variables",
    _is_concave_in_dependent,
    SizeLimit(10_000, "pairs of an orthant and a piece"),
    _orthants,
)
"""A linear programme for MADs that are equalities: one point in each orthant about the mean."""
