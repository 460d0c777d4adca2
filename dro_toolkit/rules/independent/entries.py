"""When the routes prefer a rule for independent coordinates to the more general ones."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.arrays import Floats
from dro_toolkit.planning.rule import Rows
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.independent.convolution import Convolution
from dro_toolkit.rules.independent.envelopes import Envelopes
from dro_toolkit.rules.independent.shares import MOST_EXPONENTIAL
from dro_toolkit.rules.independent.terms import one_aggregate
from dro_toolkit.rules.mean_mad.three_point import ThreePointCVaR
from dro_toolkit.rules.scalar.numeric import without_offset


def is_convex_in_independent(task: Task) -> Rows:
    """The rows whose CVaR can be had exactly by listing scenarios; no joint constraint."""
    joint = task.options.joint & ~task.form.is_affine
    return task.form.convex & task.set.independent & ~joint


def scenario_counts(task: Task) -> Floats:
    """How many scenarios the exact CVaR of each row would list, as they count against a limit."""
    return ThreePointCVaR().size(without_offset(task))


def is_aggregate(task: Task) -> Rows:
    """The rows whose excess over a threshold goes to `Convolution` or `Envelopes`."""
    return one_aggregate(task)[0]


def aggregate_cost(task: Task) -> Floats:
    """The size of each row against the limit of `Envelopes`: coefficients times pieces.

    A fixed coefficient goes to `Convolution`, and counts less by the ratio of the two limits.
    """
    counts = piece_counts(task.form)
    variable = np.where(np.isfinite(counts), counts, 1)
    fixed = Envelopes.limit.most / Convolution.limit.most
    return task.form.dimension * np.where(one_aggregate(task)[1].numeric, fixed, variable)


def aggregate_quantile_cost(task: Task) -> Floats:
    """`aggregate_cost` for a quantile: the limit is used up by `MOST_EXPONENTIAL` coefficients.

    Past that, "bernstein-soc" is nearly as tight and easier to solve.
    """
    cones = task.form.dimension * Envelopes.limit.most / MOST_EXPONENTIAL
    return np.where(one_aggregate(task)[1].numeric, aggregate_cost(task), cones)


def has_integer_coefficients(task: Task) -> Rows:
    """The rows that should stay linear, since the free solvers for integers take no cones."""
    return task.has_integers and task.form.linear.decided


def coefficients(task: Task) -> Floats:
    """How many coefficients each row has."""
    return 1.0 * task.form.dimension


def variable_coefficients(task: Task) -> Floats:
    """The same, or none for a row whose coefficients hold no variables."""
    return 1.0 * task.form.dimension * task.form.linear.decided
