"""Equations that hold on a whole support."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dro_toolkit.analysis.conic import ConicRegion, Kind, product, support
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.lifting import Lifting, can_lift
from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.analysis.prices import has_products, priced
from dro_toolkit.analysis.rewriting import columns, holding
from dro_toolkit.analysis.rule_atoms import Hinge
from dro_toolkit.analysis.space import Space
from dro_toolkit.analysis.supports import boxed
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart, Step
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.decision_rules.events import Cases, by_event, by_point, has_moving_events
from dro_toolkit.rules.eventwise.union import by_scenario, gapped_sets
from dro_toolkit.rules.support.base import finite_support, free_labels
from dro_toolkit.set_data.supports import BudgetData, EllipsoidData
from dro_toolkit.units.rows import largest_by_row, row_units

_FLAT = 1e-6
"""A set thinner than this, in its standard units, has no extent in that direction."""
_FLAT_ELLIPSOID = 1e-12
"""The same for an ellipsoid, whose axes are given and need no solve."""
_DEPENDENT = 1e-10
"""Relative to the largest, a singular value of a set's equations this small is zero."""
_CANCELLED = 1e-9
"""In the unit of its row, a slope along a computed direction this small is zero."""
_STEP = Step("affine-hull", True, "Gorissen, Yanikoglu and den Hertog (2015)")
_DIFFERS = (
    "the two sides differ by uncertain data that no variable can cancel. Use an inequality, or let "
    "a DecisionRule follow the data."
)
_NOT_AFFINE = (
    "A robust equation must be affine both in the uncertain data and in the variables. Over "
    "finitely many points it may be any function of the data, and over a box it may hold a price "
    "times a rule in other coordinates. Write it as two inequalities, or keep the one that matters."
)


def constant_value(task: Task) -> Counterpart:
    """The value at one point, subject to equations that keep each row constant. Exact.

    A row that is not affine is taken apart: by the points of a finite set, by the events of its
    rules, by its prices, and by its bends. Any row is taken apart by the scenarios of an
    `EventWise`.
    """
    task.on(Form.free(task.space, 0.0)).plan()  # checks the name of the method
    return _constant(task, task.form)


def _constant(task: Task, form: Form) -> Counterpart:
    if gapped_sets(form.space).any():
        return _in_all_cases(task, by_scenario(form)[0])
    if form.is_affine.all():
        return _of_affine(form)
    curved = form.nonlinear_part
    if curved.touching(finite_support(form.space)).any():
        return _in_all_cases(task, by_point(form))
    if has_moving_events(form).any() and not form.space.labels.any():
        return _in_all_cases(task, by_event(form))
    if (products := has_products(form)).any() and (prices := priced(form)).holds[products].all():
        # An affine function of the prices is constant if its slopes are zero.
        amounts = _constant(task, prices.amounts)
        return _constant(task, prices.rest) + _vanishing(amounts, prices.row, form.size)
    if holding(form, Hinge).any() and can_lift(form).all():
        lifting = Lifting(form)
        if lifting.lifted.is_affine.all():
            return _without_bends(task, lifting)
    raise UnsupportedError(_NOT_AFFINE)


def _in_all_cases(task: Task, cases: Cases) -> Counterpart:
    """The value in the first case, which all others have too."""
    each = _constant(task, cases.form)
    row = np.arange(cases.form.size) // cases.total
    first = each.value.take(np.arange(0, cases.form.size, cases.total))
    gaps, sizes = each.value - first.take(row), np.abs(each.value.constant)
    noise = _CANCELLED * largest_by_row(row, sizes, first.size, otherwise=0)[row]
    gaps *= ~gaps.numeric | (np.abs(gaps.constant) > noise)
    return _vanishing(replace(each, value=gaps), row, first.size) + first


def _without_bends(task: Task, lifting: Lifting) -> Counterpart:
    """Hinges that bend at different places inside the support cannot cancel each other."""
    lifted, space = lifting.lifted, lifting.space
    is_hinge = lifting.columns_of(np.ones(len(lifting.knots), dtype=bool))
    rows, cols, weights = columns(lifted.linear, is_hinge).entries
    knots = np.unique(cols) - space.size
    axes, axis = np.unique(lifting.axis[knots], return_inverse=True)
    directions = lifting.axes.take(axes)
    if directions.touching(~boxed(space)).any():
        ends = (Task(task.planner, "value", directions * sign) for sign in (1, -1))
        high, low = (np.asarray(evaluate(end.counterpart()))[axis] for end in ends)
        first, _ = along_hull(directions.linear, space).representatives()
        inside = (-low < lifting.knots[knots]) & (lifting.knots[knots] < high)
        if not inside.all() or len(np.unique(first)) < len(axes):
            raise UnsupportedError(
                "In a robust equation each breakpoint must lie inside the support, and no two "
                "coordinates that bend may be tied to each other. Leave out such breakpoints or "
                "coordinates, or write two inequalities."
            )
    straight = Form(lifted.space, lifted.offset, columns(lifted.linear, ~is_hinge))
    straight = straight.renumbered(space, np.arange(len(is_hinge)) * ~is_hinge)
    bends = _of_affine(Form.free(space, weights * lifting.spread[lifting.column_axis[cols]]))
    return _of_affine(straight) + _vanishing(bends, rows, lifted.size)


def _vanishing(constant: Counterpart, owner: Ints, size: int) -> Counterpart:
    """Zero for each of ``size`` rows, provided that the constants which it owns are zero."""
    values = constant.value
    open_rows, broken = np.flatnonzero(~values.numeric), values.numeric & (values.constant != 0)
    zero = replace(constant, value=values * 0.0, infinite=constant.endless | broken, why=_DIFFERS)
    equations = [values.take(open_rows).expr() == 0] if open_rows.size else []
    return zero.add_up(owner, size).subject_to(equations)


def _of_affine(form: Form) -> Counterpart:
    """An affine function is constant on a set exactly if it is so on the set's affine hull."""
    if not (form.offset.affine & form.linear.affine).all():
        raise UnsupportedError(_NOT_AFFINE)
    used, space = np.unique(form.linear.cols), form.space
    center = np.zeros(space.size)
    center[used] = support(space, used).center
    rows, _, slopes = along_hull(form.linear, space).entries
    value = Counterpart.of(form.offset + form.linear.dot(center), steps=(_STEP,))
    return value + _vanishing(Counterpart(slopes), rows, form.size)


def along_hull(linear: Matrix, space: Space) -> Matrix:
    """The slope of each row along each direction of a basis of the affine hull."""
    used = np.unique(linear.cols)
    if not used.size:
        return linear
    # The factors of the support, each a run of coordinates; a box is taken whole.
    labels = np.where(boxed(space), space.starts[space.block], free_labels(space))
    factors = [(space.block[label], used[at]) for label, at in groups(labels[used])]
    bases = sp.block_diag([_directions(space, *factor) for factor in factors], "csr")
    position = np.zeros(space.size, dtype=np.int64)
    position[used] = np.arange(len(used))
    linear, bases = linear.moved(position, len(used)), sp.csr_array(bases)
    slopes = product(linear, bases)
    # The basis is computed, so terms that should cancel leave a small remainder.
    sizes = row_units(linear, abs(bases).sum(axis=1))
    mixed = np.diff(bases.tocsc().indptr)[slopes.cols] > 1
    vals = slopes.vals * ~(mixed & (np.abs(slopes.vals) < _CANCELLED * sizes[slopes.rows]))
    rows, cols, shape = slopes.rows, slopes.cols, (slopes.size, slopes.width)
    return Matrix.collect(shape, rows, cols, slopes.keys, vals, slopes.leaves)


def _directions(space: Space, block: int, coordinates: Ints) -> sp.csr_array:
    """Columns that span the directions in which these coordinates of one set can move."""
    eye = sp.eye_array(len(coordinates), format="csr")
    if boxed(space)[coordinates[0]] or isinstance(space.sets[block], BudgetData):
        return eye
    region = support(space, coordinates)
    spanning = region.basis.toarray()
    scale = np.abs(spanning).max(axis=1, initial=0, keepdims=True)
    scale[scale == 0] = 1
    spanning, least = spanning / scale, _FLAT_ELLIPSOID
    if not isinstance(space.sets[block], EllipsoidData):
        spanning, least = _spanning(replace(region, basis=sp.csr_array(spanning))), _FLAT / 10
    vectors, lengths, _ = np.linalg.svd(spanning, full_matrices=False)
    vectors = vectors[:, lengths > least]
    return eye if vectors.shape[1] == len(coordinates) else sp.csr_array(scale * vectors)


def _spanning(region: ConicRegion) -> Floats:
    """Directions of the set from its center, one a column."""
    cones, matrix = region.cones, region.matrix.toarray()
    equations = cones.rows_of(Kind.ZERO)
    if cones.polyhedral and (region.offset[~equations] > 100 * _FLAT).all():
        return region.basis @ scipy.linalg.null_space(matrix[equations], rcond=_DEPENDENT)
    # Probe the part of the set near its center, each time across all directions seen so far.
    size = len(region.center)
    near = replace(region, center=np.zeros(size)).near_center(1.0)
    rng, seen, across = np.random.default_rng(0), np.empty((size, 0)), np.eye(size)
    while across.shape[1]:
        probes = (across @ np.linalg.qr(rng.standard_normal((across.shape[1],) * 2))[0]).T
        points = near.maximizers(np.vstack([probes, -probes]))
        if np.abs(points @ across).max() <= _FLAT:
            break
        vectors, lengths, _ = np.linalg.svd(np.hstack([seen, points.T]))
        rank = max(int((lengths > _FLAT).sum()), seen.shape[1] + 1)
        seen, across = vectors[:, :rank], vectors[:, rank:]
    return seen
