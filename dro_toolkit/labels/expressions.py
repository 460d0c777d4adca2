"""Carry labels through arithmetic, and put operands that meet into one order.

CVXPY turns a pandas object into a plain array at once, so only an operator of the package's own
classes sees its labels. Those wrap their result in `Labelled`, for the next operator. Random
arrays keep their labels in any atom; `aligned` finds them there, and takes the wrappers off.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import (
    Atom,
    AtomKind,
    Elementwise,
    Equality,
    Inequality,
    SelfValuedAtom,
    Wrap,
    atom_kind,
)
from dro_toolkit.arrays import Layout, Shape, labels_of
from dro_toolkit.labels.axes import (
    Axes,
    Orders,
    axes_from,
    entrywise,
    flattened,
    product,
    reordered,
    tidied,
)
from dro_toolkit.labels.keys import read_key

_ENTRYWISE = (AtomKind.ADD, AtomKind.NEGATE, AtomKind.CONJ, AtomKind.MULTIPLY, AtomKind.DIVIDE)
_ABOVE_PANDAS = 5000
"""With this priority, pandas leaves ``series - z`` to ``z``."""

_plain = cp.Expression


class Aligned(NamedTuple):
    """An expression without wrappers, in which all operands meet in order, and its labels."""

    expr: cp.Expression
    axes: Axes


class LabelledOperators:
    """The arithmetic of an expression with labels. The other operand is put in its order."""

    _axes: Axes
    _wraps_results: ClassVar[bool] = True
    shape: Shape

    @property
    def __pandas_priority__(self) -> int:
        return _ABOVE_PANDAS if self.shape else 0

    def _met(self, other: Any, rule: Callable[..., tuple[Axes, Orders]]) -> tuple[Any, Axes]:
        """The other operand as an expression in this one's order, and the labels of the result."""
        axes = axes_from(labels_of(other), f"the {type(other).__name__}")
        operand = _plain.cast_to_const(other)
        if not self._axes:
            return operand, ()
        if operand is other:
            operand, axes = aligned(operand)
        result, orders = rule(self._axes, axes, (self.shape, operand.shape))
        if orders and isinstance(operand, cp.Constant):
            return cp.Constant(reordered(operand.value, orders, np.ndarray.__getitem__)), result
        return reordered(operand, orders, _plain.__getitem__), result

    def _result(self, expr: cp.Expression, axes: Axes) -> Any:
        fits = len(axes) == expr.ndim and self._wraps_results
        return Labelled(expr, axes) if axes and fits and expr is not self else expr

    def _apply(self, operation: Any, other: Any, rule: Any = entrywise) -> Any:
        operand, axes = self._met(other, rule)
        return self._result(operation(_unwrapped(self), operand), axes)

    def _reflect(self, operation: Any, other: Any, rule: Any = entrywise) -> Any:
        if isinstance(other, cp.Expression):
            return NotImplemented
        return self._apply(lambda this, operand: operation(operand, this), other, rule)

    def __add__(self, other: Any) -> Any:
        return self._apply(_plain.__add__, other)

    def __radd__(self, other: Any) -> Any:
        return self._reflect(_added_to_constant, other)

    def __sub__(self, other: Any) -> Any:
        return self._apply(_difference, other)

    def __rsub__(self, other: Any) -> Any:
        return self._reflect(_difference, other)

    def __mul__(self, other: Any) -> Any:
        return self._apply(_plain.__mul__, other, _star)

    def __rmul__(self, other: Any) -> Any:
        return self._reflect(_plain.__mul__, other, partial(_star, swapped=True))

    def __truediv__(self, other: Any) -> Any:
        return self._apply(_plain.__truediv__, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._reflect(_plain.__truediv__, other)

    def __matmul__(self, other: Any) -> Any:
        return self._apply(_plain.__matmul__, other, product)

    def __rmatmul__(self, other: Any) -> Any:
        return self._reflect(_plain.__matmul__, other, partial(product, swapped=True))

    def __neg__(self) -> Any:
        return self._result(_plain.__neg__(_unwrapped(self)), self._axes)

    def __pow__(self, power: Any) -> Any:
        return self._result(_plain.__pow__(_unwrapped(self), power), self._axes)

    def __le__(self, other: Any) -> Any:
        return _plain.__le__(self, self._met(other, entrywise)[0])

    def __ge__(self, other: Any) -> Any:
        return _plain.__ge__(self, self._met(other, entrywise)[0])

    def __eq__(self, other: Any) -> Any:
        return _plain.__eq__(self, self._met(other, entrywise)[0])

    __hash__ = _plain.__hash__

    @property
    def T(self) -> Any:
        return self._result(_plain.T.fget(_unwrapped(self)), self._axes[::-1])

    def __getitem__(self, key: Any) -> Any:
        """Index by position, or by label if there are labels."""
        key, axes = read_key(key, self._axes, len(self.shape))
        return self._result(_plain.__getitem__(_unwrapped(self), key), axes)


class Labelled(LabelledOperators, Wrap):
    """An expression that is already `aligned`, with its labels."""

    def __init__(self, expr: cp.Expression, axes: Axes) -> None:
        self._axes = axes
        super().__init__(expr)

    def name(self) -> str:
        inner = self.args[0]
        return f"({inner.name()})" if atom_kind(inner) is AtomKind.ADD else str(inner.name())

    def copy(self, args: Any = None, id_objects: Any = None) -> cp.Expression:
        return self if args is None else args[0]


def with_labels(z: cp.Variable, layout: Layout) -> cp.Expression:
    """A variable that stands for a random array in a user's function, with that array's labels."""
    return Labelled(z, axes_from(layout.labels, z.name(), z.id)) if layout.labels else z


def aligned(expr: cp.Expression) -> Aligned:
    """Put the labelled operands of each atom in the order of the first, from the leaves up."""
    if "pandas" not in sys.modules:
        return Aligned(expr, ())
    done: dict[int, Aligned] = {}
    stack = [expr]
    while stack:
        node = stack[-1]
        if isinstance(node, LabelledOperators):
            done[id(stack.pop())] = Aligned(_unwrapped(node), node._axes)
        elif not isinstance(node, Atom) or isinstance(node, SelfValuedAtom | Wrap):
            done[id(stack.pop())] = Aligned(node, ())
        elif waiting := [arg for arg in node.args if id(arg) not in done]:
            stack += waiting
        elif id(stack.pop()) not in done:
            operands = [done[id(arg)] for arg in node.args]
            args, axes = _of_atom(node, operands)
            same = all(new is old for new, old in zip(args, node.args, strict=True))
            done[id(node)] = Aligned(node if same else node.copy(args), axes)
    return done[id(expr)]


def aligned_constraint(constraint: cp.Constraint) -> cp.Constraint:
    """The constraint with `aligned` arguments, and with its two sides in one order."""
    operands = [aligned(arg) for arg in constraint.args]
    sided = isinstance(constraint, Inequality | Equality)
    args = _in_one_order(operands)[0] if sided else [operand.expr for operand in operands]
    same = all(new is old for new, old in zip(args, constraint.args, strict=True))
    return constraint if same else constraint.copy(args)


def _of_atom(node: Any, operands: list[Aligned]) -> tuple[list[cp.Expression], Axes]:
    """The arguments of an atom in order, and its labels."""
    args, kind = [operand.expr for operand in operands], atom_kind(node)
    if not any(operand.axes for operand in operands):
        return args, ()
    if isinstance(node, Elementwise) or kind in _ENTRYWISE:
        return _in_one_order(operands)
    axes, shape = operands[0].axes, args[0].shape
    if kind is AtomKind.MATMUL:
        axes, orders = product(axes, operands[1].axes, (shape, args[1].shape))
        return [args[0], reordered(args[1], orders, _plain.__getitem__)], axes
    if kind is AtomKind.BROADCAST:
        return args, entrywise(axes, (), (shape, node.shape))[0]
    if kind is AtomKind.REARRANGE:
        if isinstance(node, cp.transpose) and len(shape) == 2 and node.axes is None:
            return args, axes[::-1]
        if isinstance(node, cp.reshape) and len(shape) == 2 and node.ndim == 1:
            return args, flattened(axes, node.order)
        # Indexing has a key; the others leave a vector alone if they keep its shape.
        kept = node.shape == shape and len(shape) == 1 and not hasattr(node, "key")
        return args, axes if kept else ()
    if axes and isinstance(along := getattr(node, "axis", None), int):
        if node.shape == shape:
            return args, axes
        k = along % len(shape)
        return args, tidied([*axes[:k], *[None] * (node.ndim == len(shape)), *axes[k + 1 :]])
    return args, ()


def _in_one_order(operands: list[Aligned]) -> tuple[list[cp.Expression], Axes]:
    args = []
    axes: Axes = ()
    shape: Shape = ()
    for expr, labels in operands:
        axes, orders = entrywise(axes, labels, (shape, expr.shape))
        args.append(reordered(expr, orders, _plain.__getitem__))
        shape = np.broadcast_shapes(shape, expr.shape)
    return args, axes


def _unwrapped(expr: Any) -> cp.Expression:
    return expr.args[0] if isinstance(expr, Labelled) else expr


def _difference(left: cp.Expression, right: cp.Expression) -> cp.Expression:
    return _plain.__add__(left, _plain.__neg__(right))


def _added_to_constant(constant: cp.Expression, expr: cp.Expression) -> cp.Expression:
    return _plain.__radd__(expr, constant)


def _star(
    first: Axes, second: Axes, shapes: tuple[Shape, Shape], swapped: bool = False
) -> tuple[Axes, Orders]:
    """CVXPY reads ``*`` as ``@``, unless an operand is a single number."""
    left, right = shapes[::-1] if swapped else shapes
    single = 1 in (np.prod(left), np.prod(right))
    if not left or not right or (single and left[-1] != right[0]):
        return entrywise(first, second, shapes)
    return product(first, second, shapes, swapped)
