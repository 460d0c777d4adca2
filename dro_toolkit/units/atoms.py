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
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.conic.homogeneity import Homogeneity, exponent_shift, homogeneity_of
from dro_toolkit.units.rows import largest_by_row

_CANCELLED = 1e-9
"""Relative to its offset, a row this small at the middle of the box is zero there."""
_SMALLEST_UNIT = 1e-100
"""A smaller size gives no unit, since a power of it would underflow."""


class StandardRows(NamedTuple):
    """Row ``i`` is ``units[i]`` times row ``i`` of ``form``."""

    form: Form
    units: Floats


def standard_atoms(form: Form) -> Form:
    """The same rows, with the arguments of their functions near 1 at every depth."""
    return _rescaled(form).form


def standard_rows(form: Form) -> StandardRows:
    """`standard_atoms`, with each row divided by the size of its largest term in z."""
    rescaled, sizes = _rescaled(form)
    units = _units(sizes, _has_known_size(form))
    return StandardRows(rescaled * (1 / units), units)


@singledispatch
def homogeneity(function: Function) -> Homogeneity | None:
    """The identity of a function, if it has one. A function defined elsewhere registers its own."""
    if isinstance(function, Stock):
        return homogeneity_of(function.atom)
    if isinstance(function, Max | Norm):
        return Homogeneity((1,))
    return Homogeneity((2,)) if isinstance(function, Square) else None


class _Sized(NamedTuple):
    """A form, and for each row the size of its largest term in z."""

    form: Form
    sizes: Floats


def _rescaled(form: Form) -> _Sized:
    rows, cols, slopes = form.linear.entries
    moves = slopes.constant * slopes.numeric * _typical_box(form.space)[1][cols]
    sizes, summands = largest_by_row(rows, moves, form.size, otherwise=0), [form.affine_part]
    for weights, term in form.terms:
        rows, entries, values = weights.entries
        standard, heights = _rescaled_term(term)
        summands.append(_weighted(weights, standard))
        moves = values.constant * heights[entries]
        sizes = np.maximum(sizes, largest_by_row(rows, moves, form.size, otherwise=0))
    return _Sized(Form.sum(summands) if form.terms else form, sizes)


def _weighted(weights: Matrix, form: Form) -> Form:
    """``weights @ form``."""
    rows, entries, values = weights.entries
    return form.take(entries).times(values).add_up(rows, weights.size)


def _rescaled_term(term: Term) -> _Sized:
    """One row for each entry of a term, written by the identity of its function."""
    function, identity, ones = term.function, homogeneity(term.function), np.ones(term.size)
    sized = [_rescaled(arg) for arg in term.args]
    args = [arg for arg, _ in sized]

    def applied(function: Function) -> Form:
        return Form.of_term(Term(function, tuple(args), term.sources))

    if identity is None:
        return _Sized(applied(function), ones)
    # What an identity adds is multiplied by the weight of the term, so it must hold no decisions.
    usable = identity.is_pure or args[0].is_affine & _has_known_size(args[0])
    if identity.exponential:
        middle, reach = _typical_range(args[0])
        shift = exponent_shift(middle - reach, middle + reach) * usable
        args[0] -= Vector.of(shift)
        return _Sized(applied(function) * np.exp(shift), np.exp(shift))

    places = list(range(len(args)))
    sharing = [places] if len(identity.degrees) == 1 else [[j] for j in places]
    units, heights, unscaled = [], ones, args[0]
    for group, degree in zip(sharing, identity.degrees, strict=True):
        if any(_is_held_by(function, j) for j in group):
            units.append(ones)
            continue
        sizes = np.max([_argument_sizes(sized[j], term.size) for j in group], axis=0)
        known = [_has_known_size(args[j]).reshape(term.size, -1).all(axis=1) for j in group]
        unit = np.where(usable, _units(sizes, np.all(known, axis=0)), 1.0)
        if identity.width is not None:
            unit = ones * min(unit.max(), _power_of_two(identity.width))
            function = Entrywise(cp.huber(cp.Variable(), identity.width / unit[0]), [True])
            heights = np.minimum(1, 2 * identity.width / np.maximum(sizes, _SMALLEST_UNIT))
        for j in group:
            args[j] *= np.repeat(1 / unit, function.widths[j])
        units.append(unit)
        heights = heights * (sizes if degree > 0 else unit) ** degree
    standard = applied(function) * identity.factor(units)
    if not identity.is_pure:
        logs = np.log(units[0])
        standard += unscaled * (identity.log_slope * logs) + Vector.of(identity.log_constant * logs)
    return _Sized(standard, heights)


def _is_held_by(function: Function, argument: int) -> bool:
    """Whether the function uses a constant of its own, whatever it is given as this argument."""
    if isinstance(function, Entrywise):
        return False
    return isinstance(function, Stock) and function.known[argument]


def _argument_sizes(arg: _Sized, entries: int) -> Floats:
    """The size of an argument for each entry of its term.

    The value at the middle counts only where it is known: a decision may cancel it.
    """
    middle, reach = _typical_range(arg.form)
    sizes = np.maximum(arg.sizes, (np.abs(middle) + reach) * _has_known_size(arg.form))
    return sizes.reshape(entries, -1).max(axis=1)


def _has_known_size(form: Form) -> Mask:
    """Which rows hold nothing but numbers and added parameters that have a value.

    The present value of such a parameter serves, since any units keep the rows the same.
    """
    tables = [form.linear, *(weights for weights, _ in form.terms)]
    numeric = np.all([table.numeric for table in tables], axis=0)
    inside = form.every(lambda term: term.every(_has_known_size) & (not term.function.parameters))
    return numeric & inside & _has_value(form.offset)


def _has_value(offset: Vector) -> Mask:
    parameters = (leaf for leaf in offset.used_leaves() if not leaf.variables())
    return ~offset.decided if all(p.value is not None for p in parameters) else offset.numeric


def _typical_box(space: Space) -> tuple[Floats, Floats]:
    """The middle and the half-width of each coordinate's range.

    An unbounded coordinate is held at its mean, or else as near to zero as it may be. Its `spread`
    may be a mere default, which says nothing of its units.
    """
    closed = np.isfinite(space.upper - space.lower)
    held = np.where(np.isnan(space.mean), np.clip(0.0, space.lower, space.upper), space.mean)
    lower, upper = np.where(closed, space.lower, held), np.where(closed, space.upper, held)
    return (lower + upper) / 2, (upper - lower) / 2


def _typical_range(form: Form) -> tuple[Floats, Floats]:
    """The middle and the half-width of the known affine part of each row, on the typical box."""
    center, radius = _typical_box(form.space)
    slopes = (form.linear * form.linear.numeric).value
    offset = (form.offset * _has_value(form.offset)).value
    middle = offset + slopes @ center
    return middle * (np.abs(middle) >= _CANCELLED * np.abs(offset)), abs(slopes) @ radius


def _units(sizes: Floats, known: Mask) -> Floats:
    """Powers of two near the sizes, which scale without rounding, so that signs stay.

    A size that is not ``known`` is a lower estimate. It gives a power of 16, and at least 1.
    """
    coarse = 16.0 ** np.floor(np.log2(np.maximum(sizes, 1)) / 4)
    return np.where(known & (sizes > _SMALLEST_UNIT), _power_of_two(sizes), coarse)


def _power_of_two(sizes: Floats | float) -> Floats:
    return np.exp2(np.round(np.log2(np.maximum(sizes, _SMALLEST_UNIT))))
