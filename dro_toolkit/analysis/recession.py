"""Slopes at infinity of convex rows: ``lim f(z + t u) / t``, as expressions in the decisions."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import AtomKind
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Entrywise, LogSumExp, Max, Norm, Recession, Square, Stock
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import Points, argument_rows, at_point, call, linear_at, needed
from dro_toolkit.analysis.text import shown
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.errors import UnsupportedError

_HOMOGENEOUS = {
    AtomKind.PNORM,
    AtomKind.GEO_MEAN,
    AtomKind.SUM_LARGEST,
    AtomKind.DOTSORT,
    AtomKind.NORM_NUC,
    AtomKind.SIGMA_MAX,
    AtomKind.LAMBDA_MAX,
    AtomKind.LAMBDA_SUM_LARGEST,
}
"""The atoms with ``f(t y) = t f(y)`` for ``t >= 0``, which are their own recession functions."""
_INF = np.inf
_SLOPES = {
    AtomKind.EXP: (0, _INF),
    AtomKind.XEXP: (-_INF, _INF),
    AtomKind.LOG: (_INF, 0),
    AtomKind.LOG1P: (_INF, 0),
    AtomKind.ENTR: (_INF, -_INF),
}
"""The derivative at minus and at plus infinity; infinite too where the domain ends."""


class Slopes:
    """Evaluates recession functions, and collects the conditions under which they are finite."""

    def __init__(self) -> None:
        self.constraints: list[cp.Constraint] = []

    def along(
        self, form: Form, rows: Ints, directions: Points, which: Ints | None = None
    ) -> tuple[Vector, Mask]:
        """The slope of row ``rows[j]`` along ``directions[j]``, and where it is always infinite."""
        which = np.arange(len(rows)) if which is None else which
        parts = [linear_at(form.linear, rows, directions, which)]
        infinite = np.zeros(len(rows), dtype=bool)
        for weights, term in form.terms:
            request, entries, rays, position, factors = needed(weights, term, rows, which)
            if len(request):
                inner = [
                    self.along(a, r, directions, s)
                    for a, r, s in argument_rows(term, entries, rays)
                ]
                values, steep = self._compose(term, entries, [slope for slope, _ in inner])
                for _, mask in inner:
                    steep |= mask.reshape(len(entries), -1).any(axis=1)
                # A weight that the user controls can switch an infinite slope off.
                infinite[request[self.nonpositive((factors * steep[position]).abs())]] = True
                parts.append(values.take(position).times(factors).add_up(request, len(rows)))
        return Vector.sum(parts), infinite

    def nonpositive(self, values: Vector) -> Mask:
        """Require ``values <= 0``. Returns the entries that break it whatever the decision."""
        open_rows = np.flatnonzero(~values.numeric & ~values.signs[1])
        broken = values.numeric & (values.constant > 0)
        if open_rows.size:
            # In units of its largest coefficient, so that a solver's tolerance cannot hide a row.
            rows = values.take(open_rows)
            largest = np.maximum.reduceat(np.abs(rows.vals) * (rows.keys != 0), rows.indptr[:-1])
            scaled = (rows * (1 / largest)).expr()
            self.constraints.append(scaled <= 0)
            with np.errstate(all="ignore"):
                broken[open_rows] = scaled.get_bounds()[0] > 0
        return broken

    def _compose(self, term: Term, entries: Ints, args: list[Vector]) -> tuple[Vector, Mask]:
        """The slope of a term's entries from the slopes ``args`` of their arguments.

        The mask marks the entries whose slope is infinite whatever the decision.
        """
        function, never = term.function, np.zeros(len(entries), dtype=bool)
        kind = function.kind
        if (recession := function.recession()) is not None:
            return _declared(recession, term, entries, args)
        if isinstance(function, Max | Norm):
            # A direction has no length of its own, so the slopes may be of any size.
            units = _units(args[0], len(entries))
            scaled = args[0] * np.repeat(1 / units, function.widths[0])
            return call(term, entries, [scaled]) * units, never
        if kind in _HOMOGENEOUS:
            return call(term, entries, args), never
        if isinstance(function, LogSumExp):
            return call(term, entries, args, Max(function.widths[0])), never
        if kind is AtomKind.HUBER and isinstance(function, Entrywise):
            threshold = Vector.of(function.atom.M).take(np.zeros(len(entries), dtype=np.int64))
            return self._size(term, entries, args[0]).times(threshold) * 2, never
        if kind is AtomKind.LOGISTIC:
            padded = args[0].add_up(2 * np.arange(len(entries)), 2 * len(entries))
            return call(term, entries, [padded], Max(2)), never
        left, right = _end_slopes(term)
        # An argument that is not affine is monotone here, so one side of it cannot bind.
        traits = term.args[0].traits
        steep = never.copy()
        if np.isinf(right):
            steep |= self.nonpositive(args[0] * traits.convex[entries])
        if np.isinf(left):
            steep |= self.nonpositive(-args[0] * traits.concave[entries])
        return Vector.zeros(len(entries)), steep

    @staticmethod
    def _size(term: Term, entries: Ints, slope: Vector) -> Vector:
        """``abs(slope)``, as ``slope`` or ``-slope`` where the argument's sign is known."""
        traits = term.args[0].traits
        sign = np.where(traits.nonneg[entries], 1.0, np.where(traits.nonpos[entries], -1.0, 0.0))
        return slope * sign + (slope * (sign == 0)).abs()


def _units(slopes: Vector, count: int) -> Floats:
    """A power of 16 near the largest coefficient in each of ``count`` equal runs of entries."""
    largest = np.zeros(count)
    np.maximum.at(largest, slopes.rows // (slopes.size // count), np.abs(slopes.vals))
    return 16.0 ** np.round(np.log2(np.where(largest > 0, largest, 1)) / 4)


def _declared(
    recession: Recession, term: Term, entries: Ints, slopes: list[Vector]
) -> tuple[Vector, Mask]:
    """`Slopes._compose` for a function that gives its own recession function."""
    args, known = list(slopes), term.take(entries).args
    for place in recession.coefficients:
        args[place] = at_point(known[place], known[place].space.center)
    values = call(term, entries, args, recession.function)
    steep = np.isinf(values.constant)
    finite = np.flatnonzero(~steep)
    return values.take(finite).add_up(finite, len(entries)), steep


def _end_slopes(term: Term) -> tuple[float, float]:
    """The function's derivative at minus and at plus infinity, as in `_SLOPES`."""
    function = term.function
    if isinstance(function, Square):
        return -_INF, _INF
    if function.kind is AtomKind.POWER and isinstance(function, Stock):
        return -_INF, _INF if function.atom.p.value > 1 else 0
    if function.kind in _SLOPES:
        return _SLOPES[function.kind]
    raise UnsupportedError(
        f"The growth of {shown(term.sources[0])} at infinity is not known to the package; "
        "give the set a finite lower and upper end."
    )
