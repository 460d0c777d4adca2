"""A form at a point that is itself a variable, and quickly at many points that are numbers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import MAX_LOOPED, Entrywise, Function, Stock
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import argument_rows, call, needed
from dro_toolkit.arrays import Floats, Ints

Coordinates = Callable[[Ints, Ints], Vector]
"""Gives coordinate ``cols[k]`` of the point ``which[k]``."""


def symbolic(form: Form, rows: Ints, which: Ints, coordinates: Coordinates) -> Vector:
    """Row ``rows[j]`` at the point ``which[j]``, with the signs that the support gives."""
    row, cols, slopes = form.linear.take(rows).entries
    linear = slopes.times(coordinates(which[row], cols)).add_up(row, len(rows))
    summands = [form.offset.take(rows), linear]
    for weights, term in form.terms:
        request, entries, points, position, factors = needed(weights, term, rows, which)
        if len(request):
            args = [
                symbolic(arg, arg_rows, at, coordinates)
                for arg, arg_rows, at in argument_rows(term, entries, points)
            ]
            values = call(term, entries, args).take(position)
            summands.append(values.times(factors).add_up(request, len(rows)))
    return Vector.sum(summands)


def numbers(form: Form, coordinates: Ints, points: Floats) -> Floats:
    """The rows of a frozen form, one column each, at points of the coordinates that it touches.

    The result is NaN outside the domain.
    """
    values = form.offset.constant + points @ form.linear.value[:, coordinates].T
    for weights, term in form.terms:
        args = [numbers(arg, coordinates, points) for arg in term.args]
        inner = _applied(term.function, args).reshape(len(points), term.size)
        for j in term.function.nonneg_domain:
            inner[(args[j] < 0).reshape(len(points), term.size, -1).any(axis=2)] = np.nan
        values = values + inner @ weights.value.T
    return values


def is_looped(function: Function) -> bool:
    """Whether CVXPY needs an atom of its own for each value of the function."""
    return isinstance(function, Stock) and not isinstance(function, Entrywise)


def _applied(function: Function, args: list[Floats]) -> Floats:
    runs = [arg.reshape(-1, width) for arg, width in zip(args, function.widths, strict=True)]
    step = MAX_LOOPED if is_looped(function) else len(runs[0])
    batches = ([run[k : k + step].ravel() for run in runs] for k in range(0, len(runs[0]), step))
    return np.concatenate([function.numbers(batch) for batch in batches]).astype(float)
