"""CVXPY's linear atoms, applied to forms. Rows are the entries of an array in C order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import AtomKind, Wrap, atom_kind
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import incidence, owners, ranges
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.arrays import Ints, Shape


def positions(shape: Shape) -> Ints:
    """The row of each entry of an array."""
    return np.arange(int(np.prod(shape, dtype=np.int64))).reshape(shape)


def broadcast(form: Form, shape: Shape, target: Shape) -> Form:
    """Repeat rows as NumPy repeats an array of ``shape`` to fill ``target``."""
    if form.size == np.prod(target):
        return form
    return form.take(np.broadcast_to(positions(shape), target).ravel())


def runs(shape: Shape, axis: Any) -> Ints:
    """The rows that a reduction along ``axis`` reads, one result a row."""
    if axis is None or not shape:
        return positions(shape).reshape(1, -1)
    axes = tuple(np.atleast_1d(axis).tolist())
    moved = np.moveaxis(positions(shape), axes, tuple(range(-len(axes), 0)))
    return moved.reshape(-1, int(np.prod([shape[a] for a in axes])))


def total(form: Form, index: Ints) -> Form:
    """Sum the rows listed in each row of ``index``, which names every row once."""
    owner = np.empty(form.size, dtype=np.int64)
    owner[index] = np.arange(len(index))[:, None]
    return form.add_up(owner, len(index))


def apply_linear(node: cp.Expression, args: Sequence[Form]) -> Form | None:
    """The form of a linear atom other than a product, or None if ``node`` is no such atom."""
    kind, form, shape = atom_kind(node), args[0], node.args[0].shape
    if kind is AtomKind.ADD:
        pairs = zip(args, node.args, strict=True)
        return Form.sum([broadcast(arg, old.shape, node.shape) for arg, old in pairs])
    if kind is AtomKind.NEGATE:
        return -form
    if kind is AtomKind.SUM:
        return total(form, runs(shape, node.axis))
    if kind is AtomKind.CUMSUM:
        index = runs(shape, node.axis)
        lengths = np.tile(np.arange(1, index.shape[1] + 1), len(index))
        guard(lengths.sum())
        read = ranges(np.repeat(np.arange(len(index)) * index.shape[1], index.shape[1]), lengths)
        flat = index.ravel()
        return form.apply(incidence(flat[owners(lengths)], flat[read], (form.size, form.size)))
    if kind is AtomKind.TRACE:
        diagonals = np.diagonal(positions(shape), axis1=-2, axis2=-1).reshape(node.size, -1)
        return total(form.take(diagonals.ravel()), positions(diagonals.shape))
    if kind in (AtomKind.REARRANGE, AtomKind.BROADCAST):
        return _select(node, args)
    if kind in (AtomKind.CONJ, AtomKind.REAL) or isinstance(node, Wrap):
        return form
    return None


def constant_product(matrix: Any, form: Form, shape: Shape, on_left: bool) -> Form:
    """``matrix @ form`` or ``form @ matrix``, for arrays of one or two dimensions."""
    if on_left:
        left = sp.csr_array(matrix.reshape(-1, shape[0]))
        copies = form.size // shape[0]
        return form.apply(left if copies == 1 else sp.kron(left, sp.eye_array(copies), "csr"))
    right = sp.csr_array(matrix.reshape(shape[-1], -1).T)
    copies = form.size // shape[-1]
    return form.apply(right if copies == 1 else sp.kron(sp.eye_array(copies), right, "csr"))


def product_pairs(node: cp.Expression) -> tuple[Ints, Ints, Ints]:
    """The products that a bilinear atom sums: the left row, the right row and the result row."""
    left, right = (positions(arg.shape) for arg in node.args)
    kind, result = atom_kind(node), positions(node.shape)
    if kind is AtomKind.KRON:
        ones = np.ones_like
        return (
            np.kron(left, ones(right)).ravel(),
            np.kron(ones(left), right).ravel(),
            result.ravel(),
        )
    if kind is AtomKind.CONVOLVE:
        first, second = (a.ravel() for a in np.meshgrid(left, right))
        return first, second, first + second
    if kind is AtomKind.MATMUL and left.ndim and right.ndim:
        left = np.atleast_2d(left)[..., :, None, :]
        right = (right if right.ndim > 1 else right[:, None]).swapaxes(-1, -2)[..., None, :, :]
        guard(node.size * left.shape[-1])
        left, right = np.broadcast_arrays(left, right)
        return left.ravel(), right.ravel(), np.repeat(result.ravel(), left.shape[-1])
    left, right = (np.broadcast_to(side, node.shape).ravel() for side in (left, right))
    return left, right, result.ravel()


def _select(node: cp.Expression, args: Sequence[Form]) -> Form:
    """An atom that only moves entries shows what it does when it is applied to their numbers."""
    first = np.cumsum([1, *(arg.size for arg in args)])
    numbered = [positions(a.shape) + float(f) for a, f in zip(node.args, first, strict=False)]
    moved = node.numeric([np.asarray(array) for array in numbered])
    source = np.asarray(moved.toarray() if sp.issparse(moved) else moved).ravel().astype(np.int64)
    filled = np.flatnonzero(source)
    taken = Form.stack(args).take(source[filled] - 1)
    return taken if len(filled) == len(source) else taken.add_up(filled, len(source))
