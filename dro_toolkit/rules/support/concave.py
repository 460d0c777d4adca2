"""Rows that are concave in z, by conic duality."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.aggregate import walk
from dro_toolkit.analysis.conic import ConicRegion, conic_form, supports
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.simplify import without_constant_entries
from dro_toolkit.analysis.supports import Copies, linked_parts
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic.standard import balanced
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.duality import support_function
from dro_toolkit.rules.support.base import (
    affine_slopes,
    point_mass,
    scattered,
    tied,
    unbounded,
)
from dro_toolkit.rules.support.points import symbolic
from dro_toolkit.units.atoms import standard_atoms

_INSIDE = (
    "a variable lies inside a term that curves against the worst case, so the result is not convex "
    "in it by the DCP rules. Expand the term so that the variable only multiplies functions of the "
    "uncertain data. If the scenario is yours to choose, as in a distance to the set, make it a "
    "cp.Variable."
)


class Concave(Rule):
    """``a(x) @ z + sum w_k(x) g_k(z)``, with concave ``g_k`` and ``w_k >= 0``. Exact.

    The row is linear in ``(z, t)`` over the set where ``t_k <= g_k(z)``, so conic duality applies.
    This is the Fenchel counterpart of Ben-Tal, den Hertog and Vial (2015), with the conjugates
    read from the conic form of ``g_k``. A parameter that is added inside a ``g_k`` is one more
    entry of that set, tied to its value by a multiplier. A row with variables inside a ``g_k`` is
    not convex in them in general, so it only has a value.
    """

    name = "concave"
    reference = "Ben-Tal, den Hertog and Vial (2015)"
    needs = "an expression that is concave in z"

    def applies(self, task: Task) -> Rows:
        form = task.form
        return (
            form.concave
            & ~form.is_affine
            & (_plain_inside(form) | form.without_offset.fixed | task.value_only)
        )

    def is_exact(self, task: Task) -> Rows:
        return ~task.form.touching(scattered(task.space))

    def build(self, task: Task) -> Counterpart:
        form = task.form
        varying = form.without_offset
        by_dual = np.where(varying.fixed, _numeric_inside(form), _plain_inside(form))
        by_dual &= ~varying.numeric
        counterparts = []
        if (rows := np.flatnonzero(by_dual)).size:
            bounds, standard = UpperBounds(), standard_atoms(form.take(rows))
            lifted = _Lifted(replace(standard, linear=affine_slopes(standard, bounds)))
            largest = support_function(lifted.copies, lifted.owner, lifted.slopes, len(rows))
            counterparts.append((rows, bounds.attach(standard.offset + lifted.charge) + largest))
        if (rows := np.flatnonzero(~by_dual)).size:
            largest = computed(_largest, task.on(varying.take(rows)))
            largest = replace(largest, refusal=largest.refusal and _INSIDE)
            counterparts.append((rows, largest + form.offset.take(rows)))
        return replace(Counterpart.gather(task.size, counterparts), why=unbounded(task.space))

    def law(self, task: Task) -> Law:
        coordinates = tied(task.space, task.form.touches.indices)
        lifted = _Lifted(standard_atoms(without_constant_entries(task.form.frozen())), coordinates)
        return point_mass(coordinates, lifted.maximizer()[: len(coordinates)])


def _numeric_inside(form: Form) -> Mask:
    """Which rows have nothing but numbers inside their terms."""
    return form.every(lambda term: Form.of_term(term).numeric)


def _plain_inside(form: Form) -> Mask:
    """Which rows have nothing but numbers inside their terms, apart from added parameters."""

    def plain(arg: Form) -> Mask:
        tables = [arg.linear, *(weights for weights, _ in arg.terms)]
        numeric = np.all([table.numeric for table in tables], axis=0)
        return numeric & ~arg.offset.decided & _plain_inside(arg)

    return form.every(lambda term: term.every(plain) & (not term.function.parameters))


def _largest(task: Task) -> Floats:
    """All rows in one solve; one by one if some row is infinite."""
    # A variable at zero can leave terms that no longer depend on z.
    form = standard_atoms(without_constant_entries(task.form))
    if not form.dimension.any():
        return form.offset.value
    lifted = _Lifted(form)
    point = lifted.maximizer()
    if np.isfinite(point).all():
        return form.offset.value + np.bincount(lifted.owner, lifted.slopes.value * point, task.size)
    if task.size == 1:
        return np.array([np.inf])
    return np.concatenate([_largest(row) for row in task.single_rows()])


class _Lifted:
    """Each row, but for its offset, as ``slopes @ point`` over a set of its own.

    A point has the coordinates that each row touches, then one entry for each summand, and then
    one for each offset with parameters. ``charge`` is what the multipliers of those add to a row.
    """

    def __init__(self, form: Form, coordinates: Ints | None = None) -> None:
        rows, cols = (index.astype(np.int64) for index in form.touches.nonzero())
        if coordinates is not None:
            rows, cols = np.zeros_like(coordinates), coordinates
        plain, keys = supports(form.space, rows, cols), rows * form.space.size + cols
        v = cp.Variable(plain.support.width)
        z = Vector.of(v).apply(plain.support.basis) + Vector.of(plain.support.center)

        def place(row: Ints, col: Ints) -> Ints:
            return np.searchsorted(keys, row * form.space.size + col)

        row, col, values = form.linear.entries
        owners, slopes, heights = [rows], [values.add_up(place(row, col), len(rows))], []
        ties: list[tuple[cp.Variable, Ints, Vector]] = []

        def untied(inner: Form, owner: Ints) -> tuple[Vector, Matrix]:
            """Put a new variable in the place of each offset that holds parameters."""
            at = np.flatnonzero(~inner.offset.numeric)
            if not at.size:
                return inner.offset, inner.linear
            ties.append((cp.Variable(len(at)), owner[at], inner.offset.take(at)))
            free = Vector.of(ties[-1][0]).add_up(at, inner.size)
            return inner.offset * inner.offset.numeric + free, inner.linear

        for weights, term in form.terms:
            row, entries, values = weights.entries
            plus, minus = values.signs
            sign = np.where(plus | (~minus & term.traits.concave[entries]), 1.0, -1.0)
            concave = Form.of_term(term.take(entries)) * sign
            if not concave.numeric.all():
                concave = walk(concave, row, untied)
            each = np.arange(len(row))
            heights.append(symbolic(concave, each, row, lambda r, c: z.take(place(r, c))))
            owners.append(row)
            slopes.append(values * sign)
        self.charge = Vector.zeros(form.size)
        for free, owner, offsets in ties:
            prices = Vector.of(cp.Variable(free.size))
            self.charge += prices.times(offsets).add_up(owner, form.size)
            owners.append(owner)
            slopes.append(-prices)
        self.owner, self.slopes = np.concatenate(owners), Vector.stack(slopes)
        self.copies = plain
        if len(self.owner) > len(rows):
            stand_ins = [free for free, _, _ in ties]
            self.copies = _hypograph(
                plain, v, Vector.stack(heights), stand_ins, self.owner[len(rows) :]
            )

    def maximizer(self) -> Floats:
        return self.copies.support.maximizers(self.slopes.value[None, :])[0]


def _hypograph(
    plain: Copies, v: cp.Variable, heights: Vector, free: list[cp.Variable], owner: Ints
) -> Copies:
    """The hypograph: the points ``(z, t, free)`` with ``z`` in the copies and ``t <= heights``.

    ``owner`` has the row of each entry of ``t`` and of ``free``.
    """
    t = cp.Variable(heights.size)
    under = t <= heights.expr()
    if not under.is_dcp():
        raise UnsupportedError("CVXPY does not see that the expression is concave in z.")
    form = conic_form([v, t, *free], [*plain.support.constraints(v), under])
    compiled = ConicRegion.of(form)
    basis = sp.block_diag([plain.support.basis, sp.eye_array(len(owner))]) @ compiled.basis
    center = np.concatenate([plain.support.center, np.zeros(len(owner))])
    lifted = balanced(replace(compiled, center=center, basis=sp.csr_array(basis)))
    cone_component, column_component = linked_parts(lifted)
    component_owner = np.zeros(len(cone_component) + len(column_component), dtype=np.int64)
    component_owner[column_component[form.columns]] = np.concatenate([plain.column_owner, owner])
    return Copies(lifted, component_owner[cone_component], component_owner[column_component])
