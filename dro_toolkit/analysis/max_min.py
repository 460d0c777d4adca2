"""A piecewise-linear row of numbers, of any curvature, as a maximum of concave functions."""

from __future__ import annotations

from itertools import product
from math import prod

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.errors import TooLargeError

MaxMin = list[Floats]
"""The largest, over the list, of the least of the rows ``(slopes, offset)`` of each array."""

_PIECES_EACH = 8
"""How many affine pieces a concave function may have on average, if there are the most of them."""


def max_min(form: Form, coordinates: Ints, most: float) -> list[MaxMin]:
    """Each row, over these coordinates, as a maximum of at most ``most`` concave functions.

    Sums and minima distribute over maxima, and sums over minima.
    """
    affine = np.column_stack([form.linear.value[:, coordinates].toarray(), form.offset.constant])
    rows = [[piece[None, :]] for piece in affine]
    for weights, term in form.terms:
        (width,) = term.function.widths
        scaled = term.take(weights.cols).args[0] * np.repeat(weights.vals, width)
        inner = max_min(scaled, coordinates, most)
        for k, (row, weight) in enumerate(zip(weights.rows, weights.vals, strict=True)):
            options = inner[k * width : (k + 1) * width]
            summand = _largest(options) if weight > 0 else _least(options, most)
            sizes = [sum(map(len, function)) for function in (rows[row], summand)]
            _require(len(rows[row]) * len(summand), sizes[0] * sizes[1], most)
            sums = (a[:, None] + b for a, b in product(rows[row], summand))
            rows[row] = _largest([[_lowest(each.reshape(-1, affine.shape[1])) for each in sums]])
    return rows


def _largest(options: list[MaxMin]) -> MaxMin:
    """Of parallel affine functions only the highest is kept."""
    concave = [each for option in options for each in option]
    curved = [each for each in concave if len(each) > 1]
    if len(curved) == len(concave):
        return curved
    affine = -_lowest(-np.vstack([each for each in concave if len(each) == 1]))
    return [*curved, *affine[:, None, :]]


def _least(options: list[MaxMin], most: float) -> MaxMin:
    _require(prod(map(len, options)), 0, most)
    return [_lowest(np.vstack(choice)) for choice in product(*options)]


def _lowest(pieces: Floats) -> Floats:
    """Of parallel pieces only the lowest."""
    if len(pieces) == 1:
        return pieces
    pieces = pieces[np.argsort(pieces[:, -1], kind="stable")]
    return pieces[np.unique(pieces[:, :-1] + 0.0, axis=0, return_index=True)[1]]


def _require(functions: float, pieces: float, most: float) -> None:
    if functions > most or pieces > _PIECES_EACH * most:
        raise TooLargeError(
            f"The expression has more than {most:,.0f} regions on which it is concave, or too many "
            "pieces in them. Use fewer terms, or raise max_size."
        )
