"""Evaluate a CVXPY expression at the present decision for a batch of draws at once.

The expression is cut at each atom that is not affine in the random data. What lies between the cuts
becomes a matrix product, and each such atom runs on the whole batch where NumPy can do that.
Nothing is taken from the sets: held-out rows need not respect their supports.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import AffAtom, Atom, AtomKind, Elementwise, SelfValuedAtom, Wrap, atom_kind
from dro_toolkit.analysis.composite import Composite
from dro_toolkit.analysis.leaves import present_value
from dro_toolkit.analysis.read import read, uncertains_in
from dro_toolkit.analysis.rule_atoms import ByEvent
from dro_toolkit.analysis.text import shown
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Floats, Shape
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.sets.mean_mad import MeanMAD

Batches = dict[int, Floats]
"""For each stand-in, by ``id``, its flattened values with one draw a row."""
Step = Callable[[Batches], Floats]

_PRODUCTS = {AtomKind.MULTIPLY, AtomKind.MATMUL, AtomKind.KRON, AtomKind.CONVOLVE}
_BROADCASTING = {AtomKind.MAXIMUM, AtomKind.MINIMUM, AtomKind.ABS, AtomKind.EXP}
_REDUCTIONS = {
    AtomKind.MAX,
    AtomKind.MIN,
    AtomKind.NORM1,
    AtomKind.NORM_INF,
    AtomKind.LOG_SUM_EXP,
    AtomKind.PROD,
    AtomKind.PNORM,
    AtomKind.QUAD_OVER_LIN,
    AtomKind.SUM_LARGEST,
}


class Evaluator:
    """Maps one batch for each of ``uncertains`` to the entries of ``expr``, one draw a row.

    A NaN or an infinite number that takes part in an entry makes that draw's result not finite.
    So the caller need not read all its data once more to check them.
    """

    def __init__(self, expr: cp.Expression, uncertains: Sequence[Uncertain]) -> None:
        if expr.is_complex():
            raise UnsupportedError(
                f"{shown(expr)} is complex; simulate its real and imaginary parts."
            )
        self._inputs = [_stand_in(z.shape) for z in uncertains]
        self._copies = {
            id(z): stand_in for z, stand_in in zip(uncertains, self._inputs, strict=True)
        }
        self._steps: list[tuple[Uncertain, Step]] = []
        self._tables = 0
        try:
            self._result = _affine(self._cut(expr))
        except RecursionError:
            raise UnsupportedError(
                "The expression is nested too deeply; build it with cp.sum, cp.cumsum or a matrix."
            ) from None
        self.width = expr.size + sum(z.size for z in self._inputs)
        """About how many numbers one draw takes."""
        self.width += self._tables + sum(3 * z.size for z, _ in self._steps)

    def __call__(self, batches: Sequence[Floats]) -> Floats:
        known = {id(z): batch for z, batch in zip(self._inputs, batches, strict=True)}
        with np.errstate(all="ignore"):
            for z, step in self._steps:
                known[id(z)] = step(known)
            return self._result(known)

    def _cut(self, node: Any) -> Any:
        """A copy with numbers for all that is certain, and a stand-in for each nonlinear atom."""
        if id(node) not in self._copies:
            self._copies[id(node)] = self._copy(node)
        return self._copies[id(node)]

    def _copy(self, node: Any) -> Any:
        if isinstance(node, cp.Constant):
            return node
        if not isinstance(node, Atom) or isinstance(node, SelfValuedAtom):
            return cp.Constant(node.value if node.is_complex() else present_value(node))
        args = [self._cut(arg) for arg in node.args]
        random = [not isinstance(arg, cp.Constant) for arg in args]
        if not any(random):
            with np.errstate(all="ignore"):
                return cp.Constant(_numeric(node, [arg.value for arg in args]))
        if _is_linear(node, random) or node.is_complex():
            return _with_args(node, args)
        if any(arg.is_complex() for arg in args):
            step: Step = partial(_draw_by_draw, _with_args(node, args))
        else:
            arguments = [
                _affine(arg) if varies else partial(_fixed, present_value(arg).reshape(1, -1))
                for arg, varies in zip(args, random, strict=True)
            ]
            step = partial(_applied, node, arguments)
        self._tables += node.args[1].size if isinstance(node, ByEvent) else 0
        self._steps.append((_stand_in(node.shape), step))
        return self._steps[-1][0]


def _stand_in(shape: Shape) -> Any:
    return Uncertain(MeanMAD(np.zeros(shape), 1))


def _with_args(node: Any, args: list[Any]) -> Any:
    return args[0] if isinstance(node, Wrap) else node.copy(args)


def _is_linear(node: Any, random: list[bool]) -> bool:
    kind = atom_kind(node)
    if kind is AtomKind.DIVIDE:
        return not random[1]
    if kind in _PRODUCTS:
        return sum(random) == 1
    return isinstance(node, AffAtom)


def _fixed(row: Floats, known: Batches) -> Floats:
    return row


def _affine(expr: Any) -> Step:
    """The step for an expression that is affine in the stand-ins."""
    if isinstance(expr, Uncertain):
        return lambda known: known[id(expr)]
    leaves = uncertains_in(expr)
    try:
        form = read(expr, leaves)
    except UnsupportedError:
        return partial(_draw_by_draw, expr)
    if form.terms or not leaves:
        return partial(_draw_by_draw, expr)
    slopes, offset, edges = form.linear.value.tocsc(), form.offset.value, form.space.starts
    blocks = [(z, _multiplier(slopes[:, edges[k] : edges[k + 1]])) for k, z in enumerate(leaves)]

    def step(known: Batches) -> Floats:
        (first, multiply), *others = blocks
        total = multiply(known[id(first)])
        for z, multiply in others:
            total += multiply(known[id(z)])
        total += offset
        return total

    return step


def _multiplier(matrix: sp.csc_array) -> Callable[[Floats], Floats]:
    """The fastest way to ``batch @ matrix.T``. Unused columns may hold anything."""
    rows, used = matrix.tocsr(), np.flatnonzero(np.diff(matrix.indptr))
    if (np.diff(rows.indptr) == 1).all():
        if np.array_equal(rows.indices, np.arange(matrix.shape[1])):
            return lambda batch: batch * rows.data
        return lambda batch: batch[:, rows.indices] * rows.data
    if 30 * matrix.nnz < matrix.shape[0] * len(used) or not matrix.nnz:
        return lambda batch: (rows @ batch.T).T
    narrow = matrix[:, used].T.toarray()
    if len(used) == matrix.shape[1]:
        return lambda batch: batch @ narrow
    if 4 * len(used) < matrix.shape[1]:
        return lambda batch: batch[:, used] @ narrow
    dense = matrix.T.toarray()

    def multiply(batch: Floats) -> Floats:
        product = batch @ dense  # Faster than picking columns, but zero times NaN is NaN.
        return product if np.isfinite(product.sum()) else batch[:, used] @ narrow

    return multiply


def _applied(node: Any, arguments: list[Step], known: Batches) -> Floats:
    """A nonlinear atom on a batch. An argument that is certain has a single row."""
    args = [
        argument(known).reshape(-1, *a.shape)
        for argument, a in zip(arguments, node.args, strict=True)
    ]
    n = len(next(iter(known.values())))
    values = _whole_batch(node, args)
    if values is None:
        draws = zip(*(np.broadcast_to(arg, (n, *arg.shape[1:])) for arg in args), strict=True)
        values = np.array([_numeric(node, list(draw)) for draw in draws])
    values = np.asarray(values, dtype=float).reshape(n, node.size)
    for arg in args:
        if not np.isfinite(arg.sum()) and len(arg) == n:  # A maximum, for one, would hide it.
            undefined = ~np.isfinite(arg).reshape(n, -1).all(axis=1)
            values = np.where(np.reshape(undefined, (-1, 1)), np.nan, values)
    return values


def _whole_batch(node: Any, args: list[Floats]) -> Floats | None:
    """The atom at all draws in one call; None for one that has to go draw by draw."""
    kind, first = atom_kind(node), args[0]
    if isinstance(node, ByEvent):
        return node.at_draws(*args)
    if isinstance(node, Composite):
        count = max(map(len, args))
        flat = (np.broadcast_to(arg.reshape(len(arg), -1), (count, arg[0].size)) for arg in args)
        return node.values(np.hstack(list(flat)))
    if isinstance(node, Elementwise) or kind in (AtomKind.MULTIPLY, AtomKind.DIVIDE):
        padded = [a.reshape(len(a), *[1] * (node.ndim + 1 - a.ndim), *a.shape[1:]) for a in args]
        if kind in _BROADCASTING:
            return node.numeric(padded)
        return node.numeric([arg.flatten() for arg in np.broadcast_arrays(*padded)])
    if kind is AtomKind.MATMUL and all(arg.ndim in (2, 3) for arg in args):
        left = first if first.ndim == 3 else first[:, None, :]
        return left @ (args[1] if args[1].ndim == 3 else args[1][:, :, None])
    if kind is AtomKind.QUAD_FORM and len(args[1]) == 1:
        vectors = first.reshape(len(first), -1)
        return np.einsum("ij,ij->i", vectors @ np.atleast_2d(args[1][0]), vectors)
    if kind is AtomKind.CUMMAX and node.axis is not None:
        return np.maximum.accumulate(first, axis=1 + node.axis % node.ndim)
    if kind not in _REDUCTIONS:
        return None
    runs = _runs(first, node.axis)
    if kind is AtomKind.QUAD_OVER_LIN:
        return np.einsum("ijk,ijk->ij", runs, runs) / args[1].reshape(-1, 1)
    if kind is AtomKind.SUM_LARGEST:
        shares = np.clip(node.k - np.arange(runs.shape[2]), 0, 1)
        return np.sort(runs, axis=2)[:, :, ::-1] @ shares
    if kind is AtomKind.PNORM:
        return np.linalg.norm(runs, float(node.p), axis=2) if node.p >= 1 else None
    by_row = copy.copy(node)
    by_row.axis, by_row.keepdims = 1, False
    return by_row.numeric([runs.reshape(-1, runs.shape[2])])


def _runs(batch: Floats, axis: Any) -> Floats:
    """The batch with axes for the draw, the entry of a reduction's result, and what it reduces."""
    inner = batch.ndim - 1
    reduced = list(range(1, 1 + inner)) if axis is None else [1 + a % inner for a in np.ravel(axis)]
    moved = np.moveaxis(batch, reduced, range(-len(reduced), 0))
    return moved.reshape(len(batch), -1, int(np.prod([batch.shape[a] for a in reduced])))


def _numeric(node: Any, args: list[Any]) -> Any:
    value = node.numeric(args)
    return value if sp.issparse(value) else np.reshape(value, node.shape)


def _draw_by_draw(expr: Any, known: Batches) -> Floats:
    def value(node: Any, draw: int) -> Any:
        if isinstance(node, Uncertain):
            return known[id(node)][draw].reshape(node.shape)
        if isinstance(node, cp.Constant):
            return node.value.toarray() if sp.issparse(node.value) else node.value
        return _numeric(node, [value(arg, draw) for arg in node.args])

    n = len(next(iter(known.values())))
    return np.array([value(expr, draw) for draw in range(n)], dtype=float).reshape(n, expr.size)
