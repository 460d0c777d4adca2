"""The adjustable form of a convex row, with a decision rule for its multipliers.

By Theorem 3.1 of Roos (2021), ``sup f(A z + b) <= t`` over a polyhedron says that for every slope
``w`` of ``f`` some multipliers of the facets prove ``w @ (A z + b) - f*(w) <= t``. With multipliers
that are affine in ``w`` and ``f*(w)``, this becomes a statement about the slacks ``s_j(z) >= 0``
of the facets, among which ``s_0 = 1``. If the identities

    A z + b = sum of s_j(z) y_j,        1 = sum of s_j(z) r_j

hold for all ``z``, then the perspective of ``f``, being sublinear, gives

    f(A z + b) <= sum of s_j(z) r_j f(y_j / r_j).

The right side is affine in ``z``, so duality finds its largest value on the support exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.conic import dual_variables, product
from dro_toolkit.analysis.curvature import argument_signs
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Norm
from dro_toolkit.analysis.indexing import groups, owners
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.text import shown
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.rules.support.adjustable import cones, perspective
from dro_toolkit.rules.support.adjustable.copies import Sheets, guard
from dro_toolkit.rules.support.adjustable.programme import Programme
from dro_toolkit.rules.support.adjustable.rewrites import SumOfSquares, is_norm
from dro_toolkit.rules.support.adjustable.slacks import Slacks


class Policy(Enum):
    """How the multipliers may depend on the slope of the function."""

    STATIC = "static"
    """``r`` is 1 at the constant slack and 0 elsewhere, and ``y`` is read off from ``A``."""
    LINEAR = "ldr"
    """The same ``r``, with ``y`` free."""
    LIFTED = "lifted"
    """``r`` is free too, and one for the whole row."""
    CONE = "lifted-cone"
    """Each term has its own ``r``, and so has each entry of a Euclidean norm."""
    QUADRATIC = "quadratic"
    """Euclidean norms and sums of squares have a matrix in the place of ``r``."""


@dataclass(frozen=True, eq=False)
class Items:
    """What the rows of a form, or the entries of a term, inherit from the functions around them."""

    sheet: Ints
    scale: Vector
    """A nonnegative factor, which may hold decisions. The copies of ``r`` stand for it."""
    weights: Vector
    """The copies of ``r``."""
    sense: Floats
    """1 where overstating the item is safe, -1 where understating it is, and otherwise 0."""

    def take(self, items: Ints, sheets: Sheets, sense: Floats) -> Items:
        """Some items, which may repeat, with their sense multiplied by ``sense``."""
        weights = self.weights.take(sheets.copies(self.sheet, items))
        return Items(self.sheet[items], self.scale.take(items), weights, self.sense[items] * sense)


class Certificate:
    """Bounds convex rows from above. Construction only lays the copies out; `bound` builds."""

    def __init__(self, form: Form, slacks: Slacks, policy: Policy) -> None:
        self.form, self.slacks, self.policy = form, slacks, policy
        self.programme = Programme()
        touched = slacks.groups_of(form.touches)
        self.rows = Sheets(slacks, touched)
        self.summands, self.owner = self._summands()
        seen = slacks.groups_of(self.summands.touches)
        if policy is not Policy.STATIC:
            # Where groups compete for a budget, a summand gains from seeing the rest of its row.
            rivals = touched @ sp.diags_array(1.0 * slacks.coupled)
            guard((rivals != 0).sum(axis=1)[self.owner].sum())
            seen = seen + rivals[self.owner]
        self.sheets = Sheets(slacks, seen)

    def _summands(self) -> tuple[Form, Ints]:
        """The summands, and the row of each. Those that share ``r`` stay together."""
        summands, owner = self.form.summands()
        if self.policy is not Policy.LIFTED:
            return summands, owner
        alone = summands.every(is_homogeneous)
        labels = np.where(alone, self.form.size + np.arange(len(owner)), owner)
        _, first, summand = np.unique(labels, return_index=True, return_inverse=True)
        return summands.add_up(summand, len(first)), owner[first]

    @cached_property
    def sizes(self) -> Floats:
        """How many coefficients the decision rules of each row have."""
        each = _arguments(self.summands, self.policy) * self.sheets.counts
        return np.bincount(self.owner, each, minlength=self.form.size)

    def bound(self) -> Vector:
        """The bound on each row, subject to ``programme.constraints``."""
        form, programme, every = self.form, self.programme, np.arange(self.form.size)
        sheet, ones = np.arange(self.summands.size), np.ones(self.summands.size)
        weights = self._weights(Vector.of(~self.summands.every(is_homogeneous)), sheet)
        heights = self._rows(self.summands, Items(sheet, Vector.of(ones), weights, ones))

        linear = Form(form.space, Vector.zeros(form.size), form.linear)
        total = self.rows.function(every, self._by_row(heights))
        total += self._target(linear, np.ones(form.size))
        if (users := np.flatnonzero(self.rows.meets(self.slacks.curved))).size:
            guard(len(users) * self.slacks.cones.size)
            duals, constraints = dual_variables(self.slacks.cones, len(users))
            programme.constraints += constraints
            user, row = np.divmod(np.arange(duals.size), self.slacks.cones.size)
            total += self.rows.weighted(every, users[user], self.slacks.curved, row, duals)
        row, column, values = total.entries
        programme.zero(values * (column > 0))
        return (values * (column == 0)).add_up(row, form.size) + form.offset

    def _by_row(self, heights: Vector) -> Vector:
        """Sum the copies of the summands into the multipliers of each row's facets."""
        width, size = self.slacks.facets.shape[0], self.summands.size
        row, facet = self.rows.listed(np.arange(self.form.size))
        summand, summand_facet = self.sheets.listed(np.arange(size))
        place = np.searchsorted(row * width + facet, self.owner[summand] * width + summand_facet)
        numeric = np.logical_and.reduce(
            [np.ones(size, bool), *(w.numeric for w, _ in self.summands.terms)]
        )
        can_rise = np.bincount(place, numeric[summand] & heights.decided, minlength=len(row)) > 0
        sums = heights.add_up(place, len(row))
        # A variable above the sum lets it rise, and keeps a long one out of the equations.
        named = (facet > 0) & (~can_rise | (sums.counts > 4))
        above = self.programme.variable(int(named.sum()))
        self.programme.nonneg(above - sums.take(np.flatnonzero(named)))
        return sums * ~named + above.add_up(np.flatnonzero(named), len(row))

    def split(self, target: Matrix, sheet: Ints, wanted: Mask | None = None) -> Vector:
        """New copies ``y_j`` with ``sum of y_j * s_j == target`` on the set, for each row.

        Only the ``wanted`` rows get variables; by default those that are not zero.
        """
        items = np.flatnonzero(target.counts > 0 if wanted is None else wanted)
        at, total = self.sheets.copies(sheet, items), int(self.sheets.counts[sheet].sum())
        if not items.size:
            return Vector.zeros(total)
        # The facets share an item, so the solver's variables are the copies times their number.
        # Without that, Clarabel often stalls on exponential cones and ends inaccurate.
        counts = self.sheets.counts[sheet[items]]
        copies = self.programme.variable(len(at)) * (1 / np.minimum(counts, 32)[owners(counts)])
        gap = self.sheets.function(sheet[items], copies) - target.take(items)
        self.programme.zero(gap.entries[2])
        return copies.add_up(at, total)

    def _read_off(self, target: Matrix, sheet: Ints) -> Vector:
        """The static copies: each coefficient goes to the facets that bound its column."""
        _, column, values = target.entries
        self.programme.zero(values * (np.diff(self.slacks.basis.indptr) == 0)[column])
        width = self.slacks.facets.shape[0]
        item, facet = self.sheets.listed(sheet)
        row, bounding, values = product(target, self.slacks.basis).entries
        return values.add_up(
            np.searchsorted(item * width + facet, row * width + bounding), len(item)
        )

    def _target(self, form: Form, sense: Floats) -> Matrix:
        """The affine part of a form, in the columns of the support and affine in the decisions."""
        rows, cols, values = form.linear.entries
        sign = (form.space.lower >= 0) * 1.0 - (form.space.upper <= 0)
        values = self.programme.affine(values, sense[rows] * sign[cols])
        linear = Matrix.of((form.size, form.space.size), rows, cols, values)
        offset = self.programme.affine(form.offset, sense)
        return product(linear, self.slacks.to_z) + self.constant(offset)

    def constant(self, values: Vector) -> Matrix:
        """Constant functions of the columns."""
        every = np.arange(values.size)
        return Matrix.of((values.size, self.slacks.width), every, 0 * every, values)

    def _weights(self, scale: Vector, sheet: Ints) -> Vector:
        """The copies of ``r``, which stand for ``scale``."""
        if self.policy in (Policy.STATIC, Policy.LINEAR):
            item, facet = self.sheets.listed(sheet)
            return scale.take(item) * self.slacks.unit[facet]
        return self.split(self.constant(scale), sheet)

    def _rows(self, form: Form, items: Items) -> Vector:
        """The copies of each row of a form."""
        sheet = items.sheet
        target = self._target(form.affine_part.times(items.scale), items.sense)
        static = self.policy is Policy.STATIC
        result = self._read_off(target, sheet) if static else self.split(target, sheet)
        for weights, term in form.terms:
            rows, entries, factors = weights.entries
            term, sign = term.take(entries), np.where(factors.signs[0], 1.0, -1.0)
            inner = items.take(rows, self.sheets, sign)
            if (decided := factors.decided).any():
                inner = self._scaled(inner, term, factors * sign, decided)
                factors = factors * ~decided + Vector.of(sign * decided)
            spread = owners(self.sheets.counts[inner.sheet])
            values = self._entries(term, inner).times(factors.take(spread))
            result += values.add_up(self.sheets.copies(sheet, rows), result.size)
        return result

    def _scaled(self, items: Items, term: Term, factors: Vector, decided: Mask) -> Items:
        """Move weights with decisions inside: ``w f(y)`` is the perspective at ``(w y, w)``."""
        sense = items.sense * (term.traits.nonneg * 1.0 - term.traits.nonpos)
        scale = self.programme.affine(items.scale.times(factors * decided), sense)
        kept = items.weights * ~decided[owners(self.sheets.counts[items.sheet])]
        weights = kept + self._weights(scale, items.sheet)
        return Items(items.sheet, scale + items.scale * ~decided, weights, items.sense)

    def _entries(self, term: Term, items: Items) -> Vector:
        """The copies of each entry of a term."""
        function, sheet = term.function, items.sheet
        conic = perspective.derive(term)
        if (items.sense != conic.sense).any():
            raise UnsupportedError(f"{shown(term.sources[0])} does not make the expression convex.")
        args = []
        for arg, width, rising, free in zip(
            term.args, function.widths, _monotonicity(term), conic.free, strict=True
        ):
            if free:
                entry = np.repeat(np.arange(term.size), width)
                inner = items.take(entry, self.sheets, rising)
                copies = self._argument(arg, inner, conic.twins(arg))
                args.append(copies.take(self.sheets.side_by_side(sheet, width)))
        if self.policy is Policy.CONE and isinstance(function, Norm):
            return cones.lifted_norm(self, args[0], sheet)
        if self.policy is Policy.QUADRATIC and isinstance(function, Norm):
            return cones.quadratic_norm(self, args[0], sheet)
        if isinstance(function, SumOfSquares):
            return cones.quadratic_squares(self, args[0], sheet, items.scale)
        entry = owners(self.sheets.counts[sheet])
        return conic.bounds(self.programme, term, entry, args, items.weights)

    def _argument(self, arg: Form, items: Items, twin: Ints | None) -> Vector:
        """The copies of an argument, in which a row shares those of its ``twin``."""
        if twin is None:
            return self._rows(arg, items)
        distinct, position = np.unique(twin, return_inverse=True)
        originals = items.take(distinct, self.sheets, np.ones(len(distinct)))
        return self._rows(arg.take(distinct), originals).take(
            self.sheets.copies(originals.sheet, position)
        )


def is_gentle(term: Term) -> Mask:
    """Which entries have a finite recession function."""
    return term.every(lambda arg: arg.every(is_gentle)) & perspective.derive(term).gentle


def is_homogeneous(term: Term) -> Mask:
    """Which entries are positively homogeneous in their affine arguments."""
    inner = term.every(lambda arg: arg.every(is_homogeneous))
    return inner & perspective.derive(term).homogeneous


def _monotonicity(term: Term) -> list[Floats]:
    """For each row of each argument: 1 if the function rises with it, -1 if it falls, else 0."""
    function = term.function
    if is_norm(function):
        legs = term.args[0].traits
        return [np.where(legs.nonneg, 1.0, -1.0 * legs.nonpos)]
    signs = argument_signs(term)
    result = np.zeros(signs.shape)
    for _, at in groups((signs + 1) @ 3 ** np.arange(len(term.args))):
        traits = function.traits(signs[at[0]].tolist())
        result[at] = np.where(traits.increasing, 1.0, -1.0 * np.array(traits.decreasing))
    return [np.repeat(row, width) for row, width in zip(result.T, function.widths, strict=True)]


def _arguments(form: Form, policy: Policy) -> Floats:
    """How many scalars each row copies, at all depths."""
    total = np.zeros(form.size)
    for weights, term in form.terms:
        each = np.zeros(term.size)
        for arg, width in zip(term.args, term.function.widths, strict=True):
            each += width + _arguments(arg, policy).reshape(term.size, width).sum(axis=1)
        if isinstance(term.function, Norm | SumOfSquares):
            width = term.function.widths[0]
            each += {Policy.CONE: width, Policy.QUADRATIC: width * (width + 1) / 2}.get(policy, 0)
        rows, entries, _ = weights.entries
        total += np.bincount(rows, each[entries], minlength=form.size)
    return total
