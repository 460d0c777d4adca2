"""CVXPY's nonlinear atoms, rewritten in the few functions that the rules know."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import AtomKind, Elementwise, atom_kind
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Entrywise, LogSumExp, Max, Norm, Product, Square, Stock
from dro_toolkit.analysis.linear_atoms import broadcast, positions, runs, total
from dro_toolkit.analysis.quadratic_form import QuadraticForm
from dro_toolkit.analysis.simplify import collinear_norms, signed_squares
from dro_toolkit.analysis.text import shown
from dro_toolkit.arrays import Ints
from dro_toolkit.errors import UnsupportedError

_MAX_SUBSETS = 500
"""The most affine pieces that one ``sum_largest`` is written out as."""


def apply_nonlinear(node: cp.Expression, args: Sequence[Form], as_written: bool = False) -> Form:
    """The form of a nonlinear atom with these arguments."""
    reader = (_AS_WRITTEN if as_written else _READERS).get(atom_kind(node))
    known = reader(node, args) if reader else None
    if known is not None:
        return known
    varies = [bool(arg.dimension.any()) for arg in args]
    if isinstance(node, Elementwise):
        return Form.call(Entrywise(node, varies), _broadcast(node, args), node)
    if node.size == 1:
        return Form.call(Stock(node, varies), args, node)
    raise UnsupportedError(f"{shown(node)} {_why_unreadable(node, varies)}")


def _why_unreadable(node: cp.Expression, varies: Sequence[bool]) -> str:
    """Why an atom with several entries, which does not work entry by entry, has no form."""
    args = [cp.Variable(a.shape) if v else a for a, v in zip(node.args, varies, strict=True)]
    try:
        probe = node.copy(args)
    except (ValueError, TypeError):
        probe = node
    if not (probe.is_atom_convex() or probe.is_atom_concave()):
        way_out = "rewrite it from convex or concave atoms"
        if isinstance(node, cp.cumprod | cp.Prod):
            way_out = "for a product of positive factors, take their logarithms as the data"
        return f"is neither convex nor concave in the uncertain data; {way_out}, or use simulate."
    if getattr(node, "axis", None) is not None and node.args[0].ndim > 1:
        return (
            "works on uncertain data along an axis, which is not supported for this function; "
            "apply it to each row or column and stack the results."
        )
    return "is not supported on uncertain data; write its entries from other atoms."


def multiply(left: Form, right: Form, source: cp.Expression) -> Form:
    """The product of two forms, row by row."""
    left_free, right_free = left.dimension == 0, right.dimension == 0
    if left_free.all():
        return right.times(left.offset)
    if right_free.all():
        return left.times(right.offset)
    parts = [
        right.times(left.offset * left_free),
        left.times(right.offset * (right_free & ~left_free)),
    ]
    if (both := np.flatnonzero(~left_free & ~right_free)).size:
        product = Form.call(Product(), [left.take(both), right.take(both)], source)
        parts.append(product.add_up(both, left.size))
    return Form.sum(parts)


def reciprocal(form: Form, source: cp.Expression) -> Form:
    """``1 / form``."""
    if not form.dimension.any():
        if not form.numeric.all():
            return Form.free(form.space, 1 / form.offset.expr())
        if not form.offset.constant.all():
            raise UnsupportedError(f"{shown(source)} divides by zero.")
        return Form.free(form.space, 1 / form.offset.constant)
    if not (form.traits.nonneg | form.traits.nonpos).all():
        raise UnsupportedError(
            f"{shown(source)} divides by uncertain data that can change sign; narrow the support."
        )
    sign = np.where(form.traits.nonneg, 1.0, -1.0)
    return Form.call(Entrywise(cp.inv_pos(cp.Variable()), [True]), [form * sign], source) * sign


def _broadcast(node: cp.Expression, args: Sequence[Form]) -> list[Form]:
    return [broadcast(a, old.shape, node.shape) for a, old in zip(args, node.args, strict=True)]


def _largest(form: Form, index: Ints, node: cp.Expression, nonneg: bool = False) -> Form:
    """The maximum of the rows listed in each row of ``index``."""
    chosen, width = form.take(index.ravel()), index.shape[1]
    return chosen if width == 1 else Form.call(Max(width, nonneg), [chosen], node)


def _maximum(node: cp.Expression, args: Sequence[Form]) -> Form:
    index = positions((len(args), node.size)).T
    return _largest(Form.stack(_broadcast(node, args)), index, node)


def _max(node: cp.Expression, args: Sequence[Form]) -> Form:
    return _largest(args[0], runs(node.args[0].shape, node.axis), node)


def _cummax(node: cp.Expression, args: Sequence[Form]) -> Form:
    index = runs(node.args[0].shape, node.axis)
    steps = np.arange(index.shape[1])
    prefixes = index[:, np.minimum.outer(steps, steps)].reshape(-1, len(steps))
    return _largest(args[0], prefixes[np.argsort(index.ravel())], node)


def _abs(node: cp.Expression, args: Sequence[Form]) -> Form:
    """``abs(u) = max(u, -u)``, or just ``u`` or ``-u`` for a nonlinear row of known sign."""
    (form,) = args
    # The sign of an affine row is not used: it may hold on the support alone.
    sign = np.zeros(form.size)
    if form.terms:
        sign = np.where(form.traits.nonneg, 1.0, -1.0 * form.traits.nonpos) * ~form.is_affine
    rows = np.flatnonzero(sign == 0)
    if not rows.size:
        return form * sign
    both = form.take(np.repeat(rows, 2)) * np.tile([1.0, -1.0], len(rows))
    return Form.call(Max(2, nonneg=True), [both], node).add_up(rows, form.size) + form * sign


def _norm1(node: cp.Expression, args: Sequence[Form]) -> Form:
    return total(_abs(node, args), runs(node.args[0].shape, node.axis))


def _norm_inf(node: cp.Expression, args: Sequence[Form]) -> Form:
    return _max(node, [_abs(node, args)])


def _pnorm(node: cp.Expression, args: Sequence[Form], merge: bool = True) -> Form | None:
    index = runs(node.args[0].shape, node.axis)
    if node.p > 1 and index.shape[1] == 1:
        return _abs(node, args)
    if node.p == 2:
        legs = args[0].take(index.ravel())
        if merge and (collinear := collinear_norms(legs, index.shape[1])) is not None:
            return _abs(node, collinear[:1]) * collinear[1]
        return Form.call(Norm(index.shape[1]), [legs], node)
    return None


def _log_sum_exp(node: cp.Expression, args: Sequence[Form]) -> Form:
    index = runs(node.args[0].shape, node.axis)
    if index.shape[1] == 1:
        return args[0].take(index.ravel())
    return Form.call(LogSumExp(index.shape[1]), [args[0].take(index.ravel())], node)


def _power(node: cp.Expression, args: Sequence[Form]) -> Form | None:
    if node.p.parameters():
        raise UnsupportedError(f"The exponent of {shown(node)} is a parameter; use a number.")
    if node.p.value == 0:
        return Form.free(args[0].space, np.ones(node.size))
    if node.p.value == 1:
        return args[0]
    return _square(args[0], node) if node.p.value == 2 else None


def _square(form: Form, node: cp.Expression) -> Form:
    """Squares; that of a Euclidean norm or an absolute value is read as a sum of squares."""
    if len(form.terms) == 1 and not len(form.offset.vals) and not len(form.linear.vals):
        ((weights, term),) = form.terms
        function = term.function
        is_abs = isinstance(function, Max) and function.nonneg
        if (is_abs or isinstance(function, Norm)) and (
            (weights.counts == 1) & weights.numeric
        ).all():
            inner = term.take(weights.cols).args[0]
            inner = inner.take(np.arange(0, inner.size, 2)) if is_abs else inner
            index = positions((form.size, inner.size // form.size))
            return total(Form.call(Square(), [inner], node), index) * weights.vals**2
    return Form.call(Square(), [form], node)


def _quad_over_lin(node: cp.Expression, args: Sequence[Form]) -> Form | None:
    if args[1].dimension.any() or not args[1].fixed.all():
        return None
    squares = total(_square(args[0], node), runs(node.args[0].shape, node.axis))
    return squares.times(reciprocal(args[1], node).offset.take(np.zeros(node.size, np.int64)))


def _quad_form(node: cp.Expression, args: Sequence[Form]) -> Form | None:
    if args[1].dimension.any():
        if args[0].dimension.any():
            raise UnsupportedError(
                f"{node} has uncertain data both in its vector and in its matrix; keep them to one."
            )
        return Form.call(QuadraticForm(args[0].size), args, node)
    if not args[1].numeric.all():
        return None
    matrix = args[1].offset.constant.reshape(node.args[1].shape)
    return signed_squares(args[0], matrix, node)


def _sum_largest(node: cp.Expression, args: Sequence[Form]) -> Form | None:
    """The sum of the ``k`` largest entries is the largest sum of ``k`` entries.

    A fractional ``k`` adds that fraction of one more entry. None if there are too many sums.
    """
    index = runs(node.args[0].shape, node.axis)
    width = index.shape[1]
    whole, fraction = divmod(min(node.k, width), 1)
    count = math.comb(width, int(whole)) * (width - int(whole) if fraction else 1)
    if count > _MAX_SUBSETS:
        return None
    choices = []
    for subset in itertools.combinations(range(width), int(whole)):
        chosen = np.isin(np.arange(width), subset).astype(float)
        choices += list(chosen + fraction * np.eye(width)[chosen == 0]) if fraction else [chosen]
    sums = args[0].take(index.ravel()).apply(sp.kron(sp.eye_array(len(index)), choices, "csr"))
    return _largest(sums, positions((len(index), count)), node)


def _dotsort(node: cp.Expression, args: Sequence[Form]) -> Form | None:
    """The largest inner product with a rearrangement of the weights, which zeros fill up.

    None if there are too many rearrangements, or the weights are not numbers.
    """
    if not args[1].numeric.all() or args[1].dimension.any():
        return None
    size = args[0].size
    weights = np.pad(args[1].offset.constant, (0, size - args[1].size))
    choices = [np.full(size, np.nan)]
    for weight, count in zip(*np.unique(weights, return_counts=True), strict=True):
        if len(choices) * math.comb(int(np.isnan(choices[0]).sum()), int(count)) > _MAX_SUBSETS:
            return None
        choices = [
            np.where(np.isin(np.arange(size), places), weight, choice)
            for choice in choices
            for places in itertools.combinations(np.flatnonzero(np.isnan(choice)), count)
        ]
    sums = args[0].apply(sp.csr_array(np.array(choices)))
    return _largest(sums, positions((1, len(choices))), node)


Reader = Callable[[cp.Expression, Sequence[Form]], Form | None]

_READERS: dict[AtomKind, Reader] = {
    AtomKind.MAXIMUM: _maximum,
    AtomKind.MINIMUM: lambda node, args: -_maximum(node, [-arg for arg in args]),
    AtomKind.MAX: _max,
    AtomKind.MIN: lambda node, args: -_max(node, [-args[0]]),
    AtomKind.CUMMAX: _cummax,
    AtomKind.ABS: _abs,
    AtomKind.NORM1: _norm1,
    AtomKind.NORM_INF: _norm_inf,
    AtomKind.PNORM: _pnorm,
    AtomKind.LOG_SUM_EXP: _log_sum_exp,
    AtomKind.POWER: _power,
    AtomKind.QUAD_OVER_LIN: _quad_over_lin,
    AtomKind.QUAD_FORM: _quad_form,
    AtomKind.DOTSORT: _dotsort,
    AtomKind.SUM_LARGEST: _sum_largest,
}

_AS_WRITTEN = {**_READERS, AtomKind.PNORM: partial(_pnorm, merge=False), AtomKind.DOTSORT: None}
