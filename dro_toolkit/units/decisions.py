"""Bring the hidden variables of a counterpart to the size of the user's variables.

A solver measures every residual against the largest entry of the problem, and its own scaling sees
the matrix only. Beside order quantities of 10,000, hidden variables and cones near 1 are lost in
its tolerance. Multiplying them all by that size gives the unit-free problem with a larger right
side, which a solver finds no harder. Cones are closed under this, and so are the atoms with
``s f(y) = f(s y)``; a square becomes its perspective ``(s y)^2 / s``.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import AffAtom, AtomKind, atom_kind
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.inner_minimum import InnerVariable
from dro_toolkit.analysis.leaves import ENTRY_BITS, leaf_flags, leaf_number
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.table import Table
from dro_toolkit.conic.homogeneity import homogeneity_of, is_square

_PRODUCTS = (AtomKind.MULTIPLY, AtomKind.DIVIDE, AtomKind.MATMUL, AtomKind.KRON, AtomKind.CONVOLVE)
_CONES = {"nonneg", "nonpos", "symmetric", "PSD", "NSD", "diag"}
"""The attributes that a variable keeps when it is multiplied by a positive number."""
_SOLVER_SCALING = 2.0**13
"""Clarabel and SCS scale a row or a column by at most 1e4, and cannot undo more."""
_INTERIOR_POINT_SLACK = 16.0
"""Without a matrix inequality the solver is Clarabel, which does best somewhat nearer to 1."""


class Magnitudes(NamedTuple):
    """The likely size of the user's variables, and the largest unit of the user's rows."""

    decisions: float = 1.0
    rows: float = 1.0


def decision_size(standard: Form) -> float:
    """The size at which the decisions in the offsets matter in rows that are near 1.

    A decision that multiplies z or a function of it counts as 1, as it does in every rule.
    """
    largest = 0.0
    for form in _nested(standard):
        if form.linear.decided.any() or any(weights.decided.any() for weights, _ in form.terms):
            return 1.0
        largest = max(largest, _largest_on_variable(form.offset))
    return 1 / largest if largest else 1.0


def _nested(form: Form) -> Iterator[Form]:
    yield form
    for _, term in form.terms:
        for arg in term.args:
            yield from _nested(arg)


def _largest_on_variable(table: Table) -> float:
    on_variable = leaf_flags(table.keys, table.leaves, lambda leaf: not leaf.is_constant())
    return float(np.abs(table.vals[on_variable]).max(initial=0))


def enlarged(
    value: Vector,
    below: list[cp.Expression],
    zero: list[cp.Expression],
    magnitudes: Magnitudes,
    written: cp.Expression,
) -> tuple[Vector, list[cp.Expression], list[cp.Expression]]:
    """The same minimum of ``value`` subject to ``below <= 0`` and ``zero == 0``, at a larger size.

    The nodes of ``written``, the user's own expression, stay as they are. So do the variables in an
    atom without a perspective, such as ``exp``, whose cone remains near 1. If there is none, the
    size follows the rows too, so that a hidden constraint counts as much as the user's.
    """
    if magnitudes == Magnitudes():
        return value, below, zero
    nodes = list(_nodes([*value.used_leaves(), *below, *zero]))
    rigid = [node for node in nodes if node.args and not _takes_factor(node)]
    size = magnitudes.decisions
    if not rigid:
        size = max(size, min(magnitudes.rows, _SOLVER_SCALING))
    if size > 1 and not any(atom_kind(node) is AtomKind.LAMBDA_MAX for node in nodes):
        size = max(size / _INTERIOR_POINT_SLACK, 1)
    if size == 1:
        return value, below, zero
    times_size = _Enlarger(size, {id(node) for node in _nodes([written, *rigid])})
    return times_size.same(value), [*map(times_size, below)], [*map(times_size, zero)]


class _Enlarger:
    """Maps an expression to ``size`` times it, where a hidden ``h`` now stands for ``size * h``.

    The nodes whose identities are in ``kept`` keep their meaning.
    """

    def __init__(self, size: float, kept: set[int]) -> None:
        self.size, self.kept = size, kept
        self.done: dict[int, tuple[cp.Expression, cp.Expression]] = {}

    def same(self, vector: Vector) -> Vector:
        """The vector with its value kept, in the enlarged hidden variables."""
        keys, vals, leaves = vector.keys.copy(), vector.vals.copy(), {}
        numbers = vector.keys >> ENTRY_BITS
        for number in np.unique(numbers[numbers > 0]).tolist():
            leaf, at = vector.leaves[number], numbers == number
            if self._is_plain(leaf):
                leaves[number] = leaf
                continue
            leaves[new := leaf_number(self(leaf))] = self(leaf)
            keys[at] += (new - number) << ENTRY_BITS
            vals[at] /= self.size
        return Vector.collect((vector.size, 1), vector.rows, vector.cols, keys, vals, leaves)

    def __call__(self, node: cp.Expression) -> cp.Expression:
        if id(node) not in self.done:
            self.done[id(node)] = node, self._enlarged(node)
        return self.done[id(node)][1]

    def _is_plain(self, node: cp.Expression) -> bool:
        """Whether the node holds no variable and no atom to enlarge."""
        if id(node) in self.kept or node.is_constant() or isinstance(node, InnerVariable):
            return True
        if isinstance(node, cp.Variable):
            stated = {k for k, v in node.attributes.items() if v is not None and v is not False}
            return not stated <= _CONES
        return isinstance(node, AffAtom) and all(self._is_plain(arg) for arg in node.args)

    def _enlarged(self, node: cp.Expression) -> cp.Expression:
        kind, args = atom_kind(node), list(node.args)
        if isinstance(node, cp.Constant):
            return cp.Constant(self.size * node.value)
        if id(node) in self.kept or node.is_constant():
            return self.size * node
        if isinstance(node, cp.Variable):
            return self.size * node if self._is_plain(node) else node
        if kind in _PRODUCTS:
            place = int(args[0].is_constant())
            if place and isinstance(args[0], cp.Constant) and self._is_plain(args[1]):
                place = 0  # The numbers take the factor, which saves a node.
            args[place] = self(args[place])
            return node.copy(args)
        if is_square(node):
            row = cp.reshape(self(args[0]), (1, node.size), order="F")
            return cp.reshape(cp.quad_over_lin(row, self.size, axis=0), node.shape, order="F")
        return node.copy([self(arg) for arg in args])


def _nodes(roots: Iterable[cp.Expression]) -> Iterator[cp.Expression]:
    """Each node once, at any depth."""
    seen, stack = set(), list(roots)
    while stack:
        if id(node := stack.pop()) not in seen:
            seen.add(id(node))
            stack += node.args
            yield node


def _takes_factor(node: cp.Expression) -> bool:
    """Whether `_Enlarger` can move a factor inside this atom."""
    if isinstance(node, AffAtom) or is_square(node):
        return True
    identity = homogeneity_of(node)
    return identity is not None and identity.is_pure and sum(identity.degrees) == 1
