"""What the rules for the worst value share."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import owners, starts
from dro_toolkit.analysis.leaves import ENTRY_BITS
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.reductions import largest
from dro_toolkit.analysis.space import Space
from dro_toolkit.analysis.supports import boxed, support
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic.homogeneity import is_square
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.errors import UnboundedError
from dro_toolkit.planning.counterpart import UpperBounds
from dro_toolkit.set_data.samples import BallData
from dro_toolkit.set_data.scenario_supports import RepeatedData
from dro_toolkit.set_data.supports import BudgetData


def point_mass(coordinates: Ints, point: Floats) -> Law:
    """The law that is always ``point``."""
    if not np.isfinite(point).all():
        raise UnboundedError("The worst case is infinite, so no scenario attains it.")
    return Discrete(coordinates, point[None, :], np.ones(1))


def free_labels(space: Space) -> Ints:
    """Label the coordinates so that the support is a product over the labels."""
    runs = [len(s.unit) if isinstance(s, RepeatedData) else s.size for s in space.sets]
    every = np.arange(space.size)
    within = (every - space.starts[space.block]) % np.array(runs, dtype=np.int64)[space.block]
    return np.where(boxed(space), every, every - within)


def tied(space: Space, coordinates: Ints) -> Ints:
    """These coordinates and all that cannot stay at the center of their set while they move."""
    labels = tied_labels(space)
    return np.flatnonzero(np.isin(labels, labels[coordinates]))


def tied_labels(space: Space) -> Ints:
    """Label the coordinates, alike where they are `tied`."""
    budget = np.array([isinstance(s, BudgetData) for s in space.sets])[space.block]
    return np.where(budget, np.arange(space.size), free_labels(space))


def finite_support(space: Space) -> Mask:
    """Which coordinates live on finitely many points, of which `support` is only the hull."""
    flags = [isinstance(s, BallData) and s.on_samples for s in space.sets]
    return np.array(flags, dtype=bool)[space.block]


def scattered(space: Space) -> Mask:
    """Which coordinates have a support that may be less than its hull, which `support` gives."""
    flags = [isinstance(s, BallData) and s.is_scattered for s in space.sets]
    return np.array(flags, dtype=bool)[space.block]


def center_of(space: Space) -> Floats:
    """A point well inside the support."""
    return support(space).center


def unbounded(space: Space) -> str:
    """Why a worst value is infinite, with the names of the sets."""
    endless = np.unique(space.block[np.isinf(space.upper - space.lower)])
    names = " and ".join(dict.fromkeys(space.sets[b].name for b in endless)) or "set"
    return (
        f"the support of the {names} is unbounded in a direction in which the expression grows; "
        "bound it, as with finite lower and upper ends."
    )


def affine_slopes(form: Form, bounds: UpperBounds) -> Matrix:
    """The coefficients of z, with a variable for each curved one whose coordinate has one sign.

    The worst case rises with the coefficient of a nonnegative coordinate.
    """
    linear, space = form.linear, form.space
    if linear.affine.all():
        return linear
    rows, cols, values = linear.entries
    sign = np.where(space.lower >= 0, 1.0, -1.0 * (space.upper <= 0))[cols]
    sign = sign * (values * sign).curvature[0]
    slopes = values * (sign == 0) + bounds.affine(values * sign) * sign
    return Matrix.of((linear.size, linear.width), rows, cols, slopes)


def largest_of(values: Vector, counts: Ints) -> Vector:
    """The maximum of each run of entries; ``counts`` gives the positive lengths of the runs.

    Squares with one weight give ``w square(max(abs(y)))``. A solver takes that as a quadratic
    objective, which it scales; a maximum of squares near 1e9 it may call infeasible.
    """
    owner, leaves = owners(counts), values.used_leaves()
    if len(leaves) == 1 and is_square(leaves[0]) and _is_affine_vector(leaves[0].args[0]):
        single = (values.counts == 1).all() and values.keys.all()
        weights = values.vals[starts(counts)[:-1]] if single else None
        if weights is not None and (weights > 0).all() and (values.vals == weights[owner]).all():
            roots = Vector.of(leaves[0].args[0]).take(values.keys % (1 << ENTRY_BITS))
            both = Vector.stack([roots, -roots]).take(np.argsort(np.tile(owner, 2), kind="stable"))
            top = largest(both, np.repeat(owner, 2), len(counts)).nonnegative()
            return Vector.of(cp.square(top.expr())) * weights
    return largest(values, owner, len(counts))


def _is_affine_vector(expr: cp.Expression) -> bool:
    return expr.ndim == 1 and expr.is_affine() and not expr.is_constant()
