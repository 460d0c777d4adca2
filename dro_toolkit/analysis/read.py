"""Read a CVXPY expression into its normal form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import Atom, AtomKind, Wrap, atom_kind, function_name
from dro_toolkit.analysis import linear_atoms, nonlinear_atoms, simplify
from dro_toolkit.analysis.composite import Composite
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.leaves import leaves_in
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.quadratic_form import QuadraticForm
from dro_toolkit.analysis.rule_atoms import Bend, ByEvent, Hinge, Select
from dro_toolkit.analysis.space import Space
from dro_toolkit.analysis.text import shown
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.errors import InvalidArgumentError, UnsupportedError
from dro_toolkit.sets.base import data_of

_BILINEAR = {
    AtomKind.MATMUL,
    AtomKind.MULTIPLY,
    AtomKind.DIVIDE,
    AtomKind.KRON,
    AtomKind.CONVOLVE,
}


def uncertains_in(*exprs: cp.Expression) -> list[Uncertain]:
    """The distinct `Uncertain` leaves, in order of appearance."""
    return [leaf for leaf in leaves_in(*exprs) if isinstance(leaf, Uncertain)]


def read(
    expr: cp.Expression,
    uncertains: Sequence[Uncertain] | None = None,
    space: Space | None = None,
    as_written: bool = False,
) -> Form:
    """The form of ``expr``, one row an entry in C order, over the coordinates of ``uncertains``.

    With ``as_written`` a norm stays a norm and two half squares stay two, as a named rule may need.
    """
    uncertains = uncertains_in(expr) if uncertains is None else uncertains
    try:
        form = _Reader(uncertains, space, as_written).read(expr)
    except RecursionError:
        raise UnsupportedError(
            "The expression is nested too deeply; build it with cp.sum, cp.cumsum or a matrix."
        ) from None
    form = simplify.products_as_squares(form)
    return simplify.merged_hinges(form if as_written else simplify.merged_half_squares(form))


class _Reader:
    """Keeps, by ``id``, the form of each node and whether it holds an `Uncertain`."""

    def __init__(
        self, uncertains: Sequence[Uncertain], space: Space | None, as_written: bool
    ) -> None:
        self.as_written = as_written
        self.space = space or Space([data_of(z.set) for z in uncertains])
        self.first = {id(z): start for z, start in zip(uncertains, self.space.starts, strict=False)}
        self.forms: dict[int, Form] = {}
        self.random: dict[int, bool] = {}

    def read(self, expr: cp.Expression) -> Form:
        """Read the random nodes from the leaves up, so that a long recurrence needs no stack."""
        stack = [expr]
        while stack:
            node = stack[-1]
            args = node.args if isinstance(node, Atom) else ()
            if waiting := [arg for arg in reversed(args) if id(arg) not in self.random]:
                stack += waiting
            elif id(stack.pop()) not in self.random:
                _require_plain_arguments(node)
                random = isinstance(node, Uncertain | Composite)
                random = random or any(self.random[id(arg)] for arg in args)
                self.random[id(node)] = random
                if random:
                    self.form(node)
        return self.form(expr)

    def form(self, node: cp.Expression) -> Form:
        if id(node) not in self.forms:
            random = self.random[id(node)]
            if not random and node.is_complex():
                raise UnsupportedError(
                    f"{shown(node)} is complex; write its real and imaginary parts apart."
                )
            self.forms[id(node)] = self.random_form(node) if random else self.free(node)
        return self.forms[id(node)]

    def free(self, node: cp.Expression) -> Form:
        """The form of a node that is free of z.

        Linear atoms are opened, so that equal combinations of variables are seen to be equal.
        """
        if _is_number(node):
            return Form.free(self.space, _finite(node))
        kind = atom_kind(node)
        real = isinstance(node, Atom) and not any(arg.is_complex() for arg in node.args)
        if real and kind in _BILINEAR:
            numbers = node.args[1:] if kind is AtomKind.DIVIDE else node.args
            if any(map(_is_number, numbers)):
                return self.product(node)
        elif real and node.is_atom_affine() and not isinstance(node, Wrap):
            opened = linear_atoms.apply_linear(node, [self.form(arg) for arg in node.args])
            if opened is not None:
                return opened
        return Form.free(self.space, node)

    def random_form(self, node: cp.Expression) -> Form:
        if isinstance(node, Uncertain):
            coordinates = self.first[id(node)] + np.arange(node.size)
            lower, upper = self.space.lower[coordinates], self.space.upper[coordinates]
            linear = Matrix.selector(coordinates, self.space.size) * (lower < upper)
            return Form(self.space, Vector.of(np.where(lower < upper, 0, lower)), linear)
        if atom_kind(node) in _BILINEAR:
            return self.product(node)
        if isinstance(node, Bend):
            gaps = self.form(node.args[0].args[0])
            pieces = gaps.add_up(2 * np.arange(gaps.size), 2 * gaps.size)
            return simplify.without_constant_entries(Form.call(Hinge(), [pieces], node))
        args = [self.form(arg) for arg in node.args]
        if isinstance(node, ByEvent):
            # Constant coordinates are kept, since equal points may lie in different events.
            z = node.args[0]
            coordinates = self.first[id(z)] + np.tile(np.arange(z.size), node.size)
            linear = Matrix.selector(coordinates, self.space.size)
            points = Form(self.space, Vector.zeros(linear.size), linear)
            rules = args[1].take(np.arange(args[1].size).reshape(-1, node.size).T.ravel())
            return Form.call(Select(node.partition), [points, rules], node)
        if isinstance(node, Composite):
            return node.form([simplify.products_as_squares(arg) for arg in args])
        form = linear_atoms.apply_linear(node, args)
        if form is None:
            args = [simplify.products_as_squares(arg) for arg in args]
            args = [simplify.merged_hinges(a) if _lacks_curvature(a) else a for a in args]
            form = simplify.without_constant_entries(
                nonlinear_atoms.apply_nonlinear(node, args, self.as_written)
            )
        return form

    def product(self, node: cp.Expression) -> Form:
        kind, (left, right) = atom_kind(node), node.args
        if _is_column_form(node) and not self.random[id(right)]:
            matrix = self.form(left.args[1])
            if matrix.dimension.any():
                return Form.call(QuadraticForm(right.size), [self.form(right), matrix], node)
        if kind is AtomKind.MATMUL and left.ndim in (1, 2) and right.ndim in (1, 2):
            for matrix, other in ((left, right), (right, left)):
                if not self.random[id(matrix)] and _is_number(matrix) and matrix.is_real():
                    values, form = _finite(matrix), self.form(other)
                    return linear_atoms.constant_product(values, form, other.shape, matrix is left)
        first, second = self.form(left), self.form(right)
        if kind is AtomKind.DIVIDE:
            second = nonlinear_atoms.reciprocal(second, node)
        if kind in (AtomKind.MULTIPLY, AtomKind.DIVIDE) and left.shape == right.shape:
            return nonlinear_atoms.multiply(first, second, node)
        i, j, result = linear_atoms.product_pairs(node)
        return nonlinear_atoms.multiply(first.take(i), second.take(j), node).add_up(
            result, node.size
        )


def _is_column_form(node: cp.Expression) -> bool:
    """``x.T @ S @ x`` for a column of variables, which CVXPY does not make a ``quad_form``."""
    left, right = node.args
    products = atom_kind(node) is atom_kind(left) is AtomKind.MATMUL
    if not products or right.shape[1:] != (1,) or right.is_constant():
        return False
    return isinstance(left.args[0], cp.transpose) and left.args[0].args[0] is right


def _require_plain_arguments(node: cp.Expression) -> None:
    """Some CVXPY expressions keep subexpressions where they cannot be read."""
    if isinstance(node, cp.Constant | cp.Variable | cp.Parameter):
        return
    kind = atom_kind(node)
    kept = [d for d in node.get_data() or [] if isinstance(d, cp.Expression)]
    kept += [node.f] if kind is AtomKind.PERSPECTIVE else [] if isinstance(node, Atom) else [node]
    if not uncertains_in(*kept):
        return
    ways_out = {
        AtomKind.POWER: "write a power of a number a as cp.exp(np.log(a) * z)",
        AtomKind.INDICATOR: "state the constraints with robust or chance",
        AtomKind.PARTIAL_PROBLEM: "write the inner problem with recourse",
    }
    raise UnsupportedError(
        f"{function_name(node)} holds uncertain data where the package cannot read them; "
        f"{ways_out.get(kind, 'write it from other atoms')}."
    )


def _lacks_curvature(form: Form) -> bool:
    return bool(form.terms) and not (form.convex | form.concave).all()


def _is_number(node: cp.Expression) -> bool:
    return isinstance(node, cp.Constant) or (node.is_constant() and not node.parameters())


def _finite(node: cp.Expression) -> Any:
    value = node.value
    if not np.isfinite(value.data if sp.issparse(value) else value).all():
        dense = np.asarray(value.toarray() if sp.issparse(value) else value)
        where = np.argwhere(~np.isfinite(dense))[0].tolist()
        raise InvalidArgumentError(
            f"The expression holds a constant of shape {node.shape} whose entry {where} is "
            f"{dense[tuple(where)]}; all its data must be finite numbers."
        )
    return value if sp.issparse(value) else np.asarray(value, dtype=float)
