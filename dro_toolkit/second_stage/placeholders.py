"""Copy a second stage with plain continuous variables, and a placeholder for each input."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import Atom, AtomKind, SelfValuedAtom, atom_kind
from dro_toolkit.analysis.composite import Composite
from dro_toolkit.analysis.functions import signed
from dro_toolkit.analysis.leaves import leaves_in
from dro_toolkit.analysis.linear_atoms import product_pairs
from dro_toolkit.analysis.read import read
from dro_toolkit.analysis.text import shown
from dro_toolkit.arrays import Ints, Mask
from dro_toolkit.errors import UnsupportedError

_PRODUCTS = {AtomKind.MULTIPLY, AtomKind.MATMUL, AtomKind.KRON, AtomKind.CONVOLVE}


class _Product(NamedTuple):
    """``result[r] = sum of inputs[i] * operand[j]`` over the listed triples."""

    result: cp.Variable
    operand: cp.Variable
    r: Ints
    i: Ints
    j: Ints


class Substitution:
    """Copies expressions with plain continuous variables, and a placeholder for each input."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.variables, self.copies = variables, [_continuous(v) for v in variables]
        self.inputs: list[cp.Expression] = []
        self.placeholders: list[cp.Variable] = []
        self.products: list[_Product] = []
        self.definitions: list[cp.Constraint] = []
        self._copy_of = dict(zip(map(id, variables), self.copies, strict=True))
        self._first: dict[int, int] = {}
        self._holds: dict[int, bool] = dict.fromkeys(self._copy_of, True)

    @property
    def auxiliaries(self) -> list[cp.Variable]:
        return [v for product in self.products for v in (product.result, product.operand)]

    def bounds(self) -> Iterator[cp.Constraint]:
        """The bounds that the variables declare."""
        for variable, copy in zip(self.variables, self.copies, strict=True):
            flat = cp.vec(copy, order="C")
            if (binary := np.flatnonzero(_marked(variable, "boolean"))).size:
                yield from (flat[binary] >= 0, flat[binary] <= 1)
            for sign, bound in zip((-1, 1), variable.attributes["bounds"] or (), strict=False):
                if isinstance(bound, cp.Expression):
                    yield sign * copy <= sign * self.of(bound, variable.name())
                elif bound is not None:
                    ends = np.broadcast_to(bound, variable.shape).ravel()
                    if (finite := np.flatnonzero(np.isfinite(ends))).size:
                        yield sign * flat[finite] <= sign * ends[finite]

    def placeholder(self, node: cp.Expression) -> tuple[cp.Variable, int]:
        """The placeholder of an input, and the position of its first entry among all."""
        if id(node) not in self._first:
            self._first[id(node)] = len(self.inputs)
            self.inputs.append(node)
            self.placeholders.append(cp.Variable(node.shape))
        place = self._first[id(node)]
        return self.placeholders[place], sum(earlier.size for earlier in self.inputs[:place])

    def holds_stage(self, node: cp.Expression) -> bool:
        """Whether an expression depends on a second-stage variable."""
        if id(node) not in self._holds:
            below = node.args if isinstance(node, Atom) else leaves_in(node) if node.args else ()
            self._holds[id(node)] = any(map(self.holds_stage, below))
        return self._holds[id(node)]

    def of(self, node: cp.Expression, name: str, in_cone: bool = False) -> cp.Expression:
        """The copy; ``in_cone`` if the node is inside a nonlinear atom."""
        if id(node) in self._copy_of:
            return self._copy_of[id(node)]
        if not self.holds_stage(node):
            return self._input(node, in_cone)
        if not isinstance(node, Atom) or isinstance(node, SelfValuedAtom | Composite):
            raise UnsupportedError(
                f"{name} has a second-stage variable inside {shown(node)}. A second stage is an "
                "ordinary convex problem; for more stages use a DecisionRule."
            )
        if any(isinstance(d, cp.Expression) and d.parameters() for d in node.get_data() or []):
            raise UnsupportedError(
                f"{name} has a parameter that defines the function {shown(node)}; put a number "
                "in its place."
            )
        varying = [not self.holds_stage(arg) and not _is_number(arg) for arg in node.args]
        if atom_kind(node) is AtomKind.DIVIDE and varying[1]:
            return self._product(cp.multiply(node.args[0], 1 / node.args[1]), 1, name)
        if atom_kind(node) in _PRODUCTS and any(varying):
            return self._product(node, varying.index(True), name)
        args = [self.of(arg, name, in_cone or not node.is_atom_affine()) for arg in node.args]
        try:
            return node.copy(args)
        except (ValueError, TypeError):
            raise not_convex(name, node) from None

    def _input(self, node: cp.Expression, in_cone: bool) -> cp.Expression:
        if _is_number(node):
            return node
        stand_in = signed(self.placeholder(node)[0], int(node.is_nonneg()) - int(node.is_nonpos()))
        # A curved input reaches a cone through an inequality, in which the value is monotone.
        return _curved_like(node, stand_in) if in_cone else stand_in

    def _product(self, node: cp.Expression, side: int, name: str) -> cp.Expression:
        """A new variable for the product of an input, on this side, and a second-stage operand."""
        factor, operand = node.args[side], self.of(node.args[1 - side], name)
        if factor.variables():
            raise UnsupportedError(
                f"{name} multiplies a first-stage variable by a second-stage one in {shown(node)}, "
                "which is not convex. Write it as a bound, such as y <= capacity * x."
            )
        pairs = product_pairs(node)
        first = self.placeholder(factor)[1]
        product = _Product(
            cp.Variable(node.shape),
            cp.Variable(operand.shape),
            pairs[2],
            first + pairs[side],
            pairs[1 - side],
        )
        self.products.append(product)
        if operand.is_affine():
            self.definitions.append(product.operand == operand)
            return product.result
        traits = read(factor).traits
        sign = int(traits.nonneg.all()) - int(traits.nonpos.all())
        if not sign or not operand.is_dcp():
            raise UnsupportedError(
                f"{name} multiplies a curved function by a factor of unknown sign in "
                f"{shown(node)}; the support and the signs of any parameters must fix its sign."
            )
        convex = operand.is_convex()
        self.definitions.append(
            product.operand >= operand if convex else product.operand <= operand
        )
        return _curved_like(sign * operand, product.result)


def _is_number(node: cp.Expression) -> bool:
    """Whether its value can be compiled in. A safe bound stays an input, where it can be seen."""
    return not leaves_in(node) and not _holds_bound(node)


def _holds_bound(node: cp.Expression) -> bool:
    if isinstance(node, SelfValuedAtom):
        return node.is_bound()
    return isinstance(node, Atom) and any(map(_holds_bound, node.args))


def _curved_like(model: cp.Expression, expr: cp.Expression) -> cp.Expression:
    """The affine ``expr``, which the DCP rules now take to be as curved as ``model``."""
    if model.is_affine() or not model.is_dcp():
        return expr
    return (cp.maximum if model.is_convex() else cp.minimum)(expr, expr)


def _continuous(variable: cp.Variable) -> cp.Variable:
    apart = ("boolean", "integer", "bounds")
    kept = {
        name: value for name, value in variable.attributes.items() if name not in apart and value
    }
    return cp.Variable(variable.shape, **kept)


def _marked(variable: cp.Variable, attribute: str) -> Mask:
    """The entries that have an attribute, which is a truth value or an index."""
    marks, where = np.zeros(variable.shape, dtype=bool), variable.attributes[attribute]
    marks[... if where is True else tuple(where) if where else False] = True
    return marks


def integer_entries(variable: cp.Variable) -> Mask:
    return _marked(variable, "boolean") | _marked(variable, "integer")


def not_convex(name: str, subject: Any) -> UnsupportedError:
    return UnsupportedError(
        f"{name} of the second stage, {' '.join(str(subject).split())!s:.200}, is not convex in "
        "its variables by the DCP rules; rewrite it, as you would for any CVXPY problem."
    )
