"""Standard units inside the nonlinear terms of a form, by the identities of `conic.homogeneity`.

The rows keep their values, and every function that has an identity gets arguments of order 1.
"""

from __future__ import annotations

from functools import singledispatch
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Entrywise, Function, Max, Norm, Square, Stock
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.quadratic_form import QuadraticForm
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.conic.homogeneity import Homogeneity, exponent_shift, homogeneity_of
from dro_toolkit.units.rows import largest_by_row
from dro_toolkit.units.sizes import (
    SMALLEST_UNIT,
    AffineSizes,
    Sizes,
    TypicalBox,
    has_value,
    power_of_two,
)


class StandardRows(NamedTuple):
    """Row ``i`` is ``units[i]`` times row ``i`` of ``form``."""

    form: Form
    units: Floats


def standard_atoms(form: Form) -> Form:
    """The same rows, with the arguments of their functions near 1 at every depth."""
    return _rescaled(form, TypicalBox.of_support(form.space), 1.0).form


def standard_rows(form: Form, box: TypicalBox | None = None, leeway: float = 1.0) -> StandardRows:
    """`standard_atoms`, with each row divided by the size of its largest term in z.

    Sizes are taken on ``box``, by default that of the support. One within a factor ``leeway`` of 1
    is left alone, and if all are, the result holds ``form`` itself.
    """
    sized = _rescaled(form, box or TypicalBox.of_support(form.space), leeway)
    units = sized.moves.units(leeway)
    return StandardRows(sized.form if (units == 1).all() else sized.form * (1 / units), units)


@singledispatch
def homogeneity(function: Function) -> Homogeneity | None:
    """The identity of a function, if it has one. A function defined elsewhere registers its own."""
    if isinstance(function, Stock):
        return homogeneity_of(function.atom)
    if isinstance(function, Max | Norm):
        return Homogeneity((1,))
    return Homogeneity((2,)) if isinstance(function, Square) else None


@homogeneity.register
def _of_quadratic_form(function: QuadraticForm) -> Homogeneity:
    return Homogeneity((2, 1))


class _Sized(NamedTuple):
    """A form, with the sizes of its affine part and of its terms."""

    form: Form
    affine: AffineSizes
    terms: Sizes

    @property
    def moves(self) -> Sizes:
        return self.affine.moves.joined(self.terms)

    @property
    def values(self) -> Sizes:
        return self.affine.values.joined(self.terms)


class _Rewritten(NamedTuple):
    """The entries of a term, as ``factors * term + rest``."""

    term: Term
    heights: Sizes
    """The sizes of the entries."""
    factors: Floats | None = None
    rest: Form | None = None


def _rescaled(form: Form, box: TypicalBox, leeway: float) -> _Sized:
    sizes, terms, rests = Sizes(np.zeros(form.size), np.zeros(form.size)), [], []
    for weights, term in form.terms:
        rewritten = _rewritten(term, box, leeway)
        least, most = (weights.vals * heights[weights.cols] for heights in rewritten.heights)
        most = np.where(weights.keys == 0, most, np.inf)
        sizes = sizes.joined(
            Sizes(*(largest_by_row(weights.rows, s, form.size, 0) for s in (least, most)))
        )
        if rewritten.rest is not None:
            rows, entries, values = weights.entries
            rests.append(rewritten.rest.take(entries).times(values).add_up(rows, form.size))
        if rewritten.factors is not None:
            vals = weights.vals * rewritten.factors[weights.cols]
            weights = Matrix(
                weights.indptr, weights.cols, weights.keys, vals, weights.width, weights.leaves
            )
        terms.append((weights, rewritten.term))
    affine = AffineSizes.of(form, box)
    if any(new is not old for (_, new), (_, old) in zip(terms, form.terms, strict=True)):
        form = Form.sum([Form(form.space, form.offset, form.linear, tuple(terms)), *rests])
    return _Sized(form, affine, sizes)


def _rewritten(term: Term, box: TypicalBox, leeway: float) -> _Rewritten:
    """A term by the identity of its function; ``term`` itself if nothing changes."""
    function, identity, ones = term.function, homogeneity(term.function), np.ones(term.size)
    sized = [_rescaled(arg, box, leeway) for arg in term.args]
    args = [arg.form for arg in sized]

    def applied() -> Term:
        same = all(new is old for new, old in zip(args, term.args, strict=True))
        return term if same else Term(function, tuple(args), term.sources)

    if identity is None:
        return _Rewritten(applied(), Sizes(ones, np.inf * ones))
    if identity.exponential:
        middle, reach = sized[0].affine.middle, sized[0].affine.reach
        shift = exponent_shift(middle - reach, middle + reach) * _is_known_affine(args[0])
        shift *= np.abs(shift) > np.log(leeway)
        if shift.any():
            args[0] -= Vector.of(shift)
        return _Rewritten(applied(), Sizes(np.exp(shift), np.inf * ones), np.exp(shift))

    # What an identity adds is multiplied by the weight of the term, so it must hold no decisions.
    usable = not identity.log_slope or _is_known_affine(args[0])
    places = list(range(len(args)))
    sharing = [places] if len(identity.degrees) == 1 else [[j] for j in places]
    units, least, most, unscaled = [], ones, ones, args[0]
    for group, degree in zip(sharing, identity.degrees, strict=True):
        if any(_is_held_by(function, j) for j in group):
            units.append(ones)
            continue
        sizes = Sizes(0 * ones, 0 * ones)
        for j in group:
            of_rows = sized[j].values
            if isinstance(function, Max):
                # A maximum loses no accuracy to a piece that lies far off, as a distant cap does.
                moves = sized[j].moves
                of_rows = Sizes(np.minimum(of_rows.least, 2 * moves.least), moves.most)
            sizes = sizes.joined(of_rows.of_runs(term.size))
        unit = np.where(usable, sizes.units(leeway), 1.0)
        if identity.width is not None:
            unit = ones * min(unit.max(), power_of_two(np.array(identity.width), leeway))
            function = Entrywise(cp.huber(cp.Variable(), identity.width / unit[0]), [True])
            least = np.minimum(1, 2 * identity.width / np.maximum(sizes.least, SMALLEST_UNIT))
        if (unit != 1).any():
            for j in group:
                args[j] *= np.repeat(1 / unit, function.widths[j])
        units.append(unit)
        least = least * (sizes.least if degree > 0 else unit) ** degree
        most = most * (np.maximum(sizes.most, SMALLEST_UNIT) if degree > 0 else unit) ** degree
    rest, logs = None, np.log(units[0])
    if not identity.is_pure and logs.any():
        rest = unscaled * (identity.log_slope * logs) + Vector.of(identity.log_constant * logs)
    return _Rewritten(applied(), Sizes(least, most), identity.factor(units), rest)


def _is_held_by(function: Function, argument: int) -> bool:
    """Whether the function uses a constant of its own, whatever it is given as this argument."""
    if isinstance(function, Entrywise):
        return False
    if isinstance(function, QuadraticForm):
        return argument == 0  # A decision that multiplies z counts as 1.
    return isinstance(function, Stock) and function.known[argument]


def _is_known_affine(form: Form) -> Mask:
    return form.is_affine & form.linear.numeric & has_value(form.offset)
