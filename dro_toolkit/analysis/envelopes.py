"""Piecewise-linear rows that lie above the rows of a form, everywhere on the support."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import AtomKind
from dro_toolkit.analysis.curvature import argument_signs
from dro_toolkit.analysis.extents import Extent, extents
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Entrywise, Function, LogSumExp, Max, Norm, Square
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.lines import (
    LOGISTIC,
    Curve,
    Lines,
    curve_lines,
    log_sum_exp_lines,
    norm_lines,
)
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.errors import UnsupportedError

_WIDEST = 3
"""The lines for a norm or a log-sum-exp grow exponentially with its entries."""
_LOGISTIC_BEND = 4.0
"""The logistic function is nearly affine beyond this distance from zero."""
_DEFAULT_LINES, _FEWEST_LINES, _MOST_LINES = 16, 5, 400


def line_counts(accuracy: float | None) -> Iterator[int]:
    """The lines for each atom: as many as ``accuracy`` asks for, and then ever fewer.

    With ``k`` lines the error is at most about ``5 / k^2`` of a norm, and ``2 / k^2`` for the
    logistic function.
    """
    count = _DEFAULT_LINES if accuracy is None else int(np.ceil(np.sqrt(5 / accuracy)))
    count = min(max(count, _FEWEST_LINES), _MOST_LINES)
    while count >= _FEWEST_LINES:
        yield count
        count = int(0.75 * count)


def has_envelope(form: Form) -> Mask:
    """Which rows hold only maxima, and smooth atoms of at most three numbers."""
    return form.every(lambda term: term.every(has_envelope) & _has_lines(term.function))


def envelope(form: Form, count: int, side: Floats | float = 1.0) -> Form:
    """Rows above those of the form, or below where ``side`` is -1; see `has_envelope`.

    Each smooth convex atom gives way to a maximum of about ``count`` lines, which lies above the
    atom if the row rises with it and below otherwise. A maximum rises with its pieces, so the same
    is then done within them. A convex row has a convex envelope above it.
    """
    if not form.terms:
        return form
    side, parts = np.broadcast_to(side, form.size), [form.affine_part]
    for weights, term in form.terms:
        rows, entries, factors = weights.entries
        nonneg, nonpos = factors.signs
        if not (nonneg | nonpos).all():
            raise UnsupportedError("A term is multiplied by a factor of unknown sign.")
        bounded = _of_term(term.take(entries), count, side[rows] * np.where(nonneg, 1.0, -1.0))
        parts.append(bounded.times(factors).add_up(rows, form.size))
    return Form.sum(parts)


def bend_of(function: Function) -> float:
    """How far from zero a function with bounded slopes is curved; inf for any other."""
    if function.kind is AtomKind.HUBER and isinstance(function, Entrywise):
        return float(function.atom.M.value)
    logistic = function.kind is AtomKind.LOGISTIC or isinstance(function, LogSumExp)
    return _LOGISTIC_BEND if logistic else np.inf


def _has_lines(function: Function) -> bool:
    if isinstance(function, Norm | LogSumExp):
        return 2 <= function.widths[0] <= _WIDEST
    if isinstance(function, Entrywise):
        return function.widths == (1,) and not function.parameters
    return isinstance(function, Max | Square)


def _of_term(term: Term, count: int, side: Floats) -> Form:
    function, (arg,), (width,) = term.function, term.args, term.function.widths
    if isinstance(function, Max):
        return envelope(arg, count, np.repeat(side, width)).largest(np.full(term.size, width))
    traits = function.traits([0])
    if not (traits.convex or traits.concave):
        raise UnsupportedError(f"{term.sources[0]} is neither convex nor concave.")
    turn = 1.0 if traits.convex else -1.0
    lines = _lines(term, turn, count, side * turn > 0)
    counts = np.array([len(each.intercepts) for each in lines])
    slopes = sp.csr_array(sp.block_diag([each.slopes for each in lines]))
    slopes.eliminate_zeros()
    pieces = arg.apply(slopes) + Vector.of(np.concatenate([each.intercepts for each in lines]))
    return envelope(pieces, count, np.repeat(side * turn, counts)).largest(counts) * turn


def _lines(term: Term, turn: float, count: int, above: Mask) -> list[Lines]:
    """For each entry, the lines of ``turn`` times the function, which is convex."""
    function, (arg,), (width,) = term.function, term.args, term.function.widths
    signs, bend = argument_signs(term)[:, 0].tolist(), bend_of(function)
    if isinstance(function, Norm):
        # A norm rises with an entry of known sign, and so must its lines, to keep the row convex.
        nonneg, nonpos = (trait.reshape(-1, width) for trait in arg.traits[2:])
        least, most = np.where(nonneg, 0, -np.inf), np.where(nonpos, 0, np.inf)
        polygons = (norm_lines(width, count, bool(upper)) for upper in above)
        clipped = (np.clip(p.slopes, *ends) for p, *ends in zip(polygons, least, most, strict=True))
        return [Lines(s, np.zeros(len(s))) for s in (np.unique(s, axis=0) for s in clipped)]

    @cache
    def of_curve(extent: Extent, sign: int, upper: bool) -> Lines:
        if isinstance(function, LogSumExp):
            return log_sum_exp_lines(width, curve_lines(LOGISTIC, extent, count, upper))
        if function.nonneg_domain and extent.low < 0:
            raise UnsupportedError(f"{term.sources[0]} may leave its domain.")
        return curve_lines(_curve(function, turn, sign), extent, count, upper)

    if width > 2:
        places = [Extent(-np.inf, np.inf, np.nan, 0.0)] * term.size
    else:
        firsts = width * np.arange(term.size)
        places = extents(arg if width == 1 else arg.take(firsts + 1) - arg.take(firsts))
    placed = (_placed(extent, bend) for extent in places)
    return [of_curve(*each) for each in zip(placed, signs, above.tolist(), strict=True)]


def _placed(extent: Extent, bend: float) -> Extent:
    """If nothing says where the argument will lie, the knots go where the function is curved."""
    if not np.isnan(extent.center):
        return extent._replace(spread=extent.spread or 1.0)
    if not 0 < bend < np.inf:
        raise UnsupportedError("The range of a smooth term depends on the decisions.")
    return extent._replace(center=0.0, spread=bend)


def _curve(function: Function, turn: float, sign: int) -> Curve:
    traits = function.traits([sign])
    rises, falls = (traits.increasing[0], traits.decreasing[0])[:: int(turn)]
    steepest = {AtomKind.LOGISTIC: 1.0, AtomKind.HUBER: 2 * bend_of(function)}.get(
        function.kind, np.inf
    )
    return Curve(
        lambda y: turn * function.numbers([y]),
        0.0 if rises else -steepest,
        0.0 if falls else steepest,
    )
