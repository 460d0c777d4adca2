"""Compile many lists of constraints that differ only in their numbers, with one call of CVXPY.

CVXPY takes a few milliseconds for each constraint. Lists with the same expression trees share a
*template*, in which a variable, a *slot*, stands for each part whose numbers differ. The template
is compiled once, and sparse products then put the affine function of each list into its slots.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit import tolerances
from dro_toolkit._cvxpy import Atom, AtomKind, Equality, Inequality, atom_kind
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic.cones import ConicSystem, conic_form

_PLAIN_CONSTRAINTS = (Inequality, Equality, cp.SOC, cp.PSD, cp.NonNeg, cp.Zero, cp.ExpCone)
_OPAQUE = (AtomKind.PERSPECTIVE, AtomKind.SUPPORT_FUNCTION)
_PRODUCTS = (AtomKind.MULTIPLY, AtomKind.DIVIDE, AtomKind.MATMUL)


class Batch(NamedTuple):
    """The systems of the lists ``members`` side by side, all of one size, each with ``z`` first."""

    members: Ints
    system: ConicSystem


class _Unlike(Exception):
    """The lists differ where no slot can stand."""


def batches(
    z: cp.Variable, lists: Sequence[Sequence[Any]], check: Callable[[int], None]
) -> Iterator[Batch]:
    """Compile all lists of constraints on ``z``.

    ``check(k)`` raises if list ``k`` cannot be compiled. It is asked about one list of a template.
    """
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for k, constraints in enumerate(lists):
        alike[_signature(z, constraints)].append(k)
    for members in alike.values():
        check(members[0])
        if len(members) > 1:
            try:
                system = _Template(z, [lists[k] for k in members]).system()
            except _Unlike:
                pass
            else:
                yield Batch(np.array(members), system)
                continue
        for k in members:
            if k != members[0]:
                check(k)
            yield Batch(np.array([k]), ConicSystem.of(z, lists[k]))


def _signature(z: cp.Variable, constraints: Sequence[Any]) -> Hashable:
    """Equal for two lists only if they are the same but for their dense constants."""
    marks: list[Any] = []
    numbers, stack = {z.id: 0}, list(constraints)
    while stack:
        node = stack.pop()
        if isinstance(node, cp.Constant):
            value = node.value
            marks.append(_key(value) if sp.issparse(value) else (node.shape, value.dtype.kind))
        elif node is z:
            marks.append(0)
        elif isinstance(node, cp.Variable) and node.id > z.id and _is_plain(node):
            number = numbers.setdefault(node.id, len(numbers))
            marks.append((number, node.shape, node.is_nonneg(), node.is_nonpos()))
        elif type(node) in _PLAIN_CONSTRAINTS:
            marks.append((type(node), getattr(node, "axis", None)))
            stack += node.args
        elif isinstance(node, Atom) and atom_kind(node) not in _OPAQUE:
            marks.append((type(node), len(node.args), _key(node.get_data())))
            stack += node.args
        else:
            marks.append(("itself", id(node)))
    return tuple(marks)


def _is_plain(variable: cp.Variable) -> bool:
    stated = (k for k, v in variable.attributes.items() if v is not None and v is not False)
    return all(name in ("nonneg", "nonpos") for name in stated)


def _key(data: Any) -> Hashable:
    """What an atom holds besides its arguments, in a form that can be compared."""
    if isinstance(data, list | tuple):
        return tuple(map(_key, data))
    if isinstance(data, slice):
        return "slice", data.start, data.stop, data.step
    if isinstance(data, cp.Constant):
        return _key(data.value)
    if isinstance(data, np.ndarray):
        return data.shape, data.dtype.str, data.tobytes()
    if sp.issparse(data):
        entries = data.tocoo()
        return data.shape, _key([entries.data, *entries.coords])
    if isinstance(data, Hashable) and not isinstance(data, cp.Expression):
        return type(data), data
    return "itself", id(data)


class _Template:
    """An affine function is kept as a table: a row for each list and entry, over ``(1, v)``.

    ``v`` is ``z`` and then the variables that each list makes for itself.
    """

    def __init__(self, z: cp.Variable, lists: Sequence[Sequence[cp.Constraint]]) -> None:
        self.lists, self.count = lists, len(lists)
        made = {v.id: v for c in lists[0] for v in c.variables() if v is not z}
        self.plain = {z.id: z} | {key: cp.Variable(v.shape) for key, v in made.items()}
        self.signs = [self.plain[key] >= 0 for key, v in made.items() if v.is_nonneg()]
        self.signs += [self.plain[key] <= 0 for key, v in made.items() if v.is_nonpos()]
        self.width = sum(variable.size for variable in self.plain.values())
        self.slots: list[tuple[cp.Variable, sp.csr_array]] = []

    def system(self) -> ConicSystem:
        """The systems of all lists, side by side."""
        constraints = [self._shared(nodes) for nodes in zip(*self.lists, strict=True)]
        if not all(constraint.is_dcp() for constraint in constraints):
            raise _Unlike
        table, one = self._compiled([*constraints, *self.signs])
        entries, width = table[:, 1:].tocoo(), table.shape[1] - 1
        columns = entries.col + width * (entries.row // max(one.cones.size, 1))
        matrix = sp.csr_array(
            (-entries.data, (entries.row, columns)), (table.shape[0], width * self.count)
        )
        matrix.eliminate_zeros()
        return ConicSystem(matrix, table[:, [0]].toarray().ravel(), one.cones.repeated(self.count))

    def _shared(self, nodes: Sequence[Any]) -> Any:
        """The template of the nodes that stand in the same place of each list."""
        first = nodes[0]
        if isinstance(first, cp.Variable):
            return self.plain[first.id]
        if isinstance(first, cp.Expression) and first.is_constant():
            if (values := _differing(nodes)) is None:
                return first
            column = sp.csr_array(values.reshape(-1, 1))
            return self._slot(first.shape, _padded(column, 1 + self.width))
        args, kind = list(zip(*(node.args for node in nodes), strict=True)), atom_kind(first)
        if kind in _PRODUCTS or kind is AtomKind.QUAD_FORM:
            side = int(args[1][0].is_constant())
            if args[side][0].is_constant() and (values := _differing(args[side])) is not None:
                return self._product(first, values, side, self._shared(args[1 - side]))
        shared = [self._shared(arg) for arg in args]
        try:
            return first.copy(shared)
        except (ValueError, TypeError):
            raise _Unlike from None

    def _product(self, like: Any, values: Floats, side: int, other: cp.Expression) -> cp.Expression:
        """The product ``like``, with ``values`` as its argument number ``side``."""
        kind, shape = atom_kind(like), like.shape
        if not other.is_affine() or (kind is AtomKind.DIVIDE and not values.all()):
            raise _Unlike
        entries, factors = _positions(other.shape), _positions(values.shape[1:])
        if kind is AtomKind.QUAD_FORM:
            sizes, axes = np.linalg.eigh(values)
            if (sizes[:, 0] < -tolerances.RANK * sizes[:, -1]).any():
                raise _Unlike
            values = axes.swapaxes(1, 2) * np.sqrt(np.maximum(sizes, 0))[:, :, None]
            entries, side, shape = entries.ravel(), 0, (other.size,)
        if kind in (AtomKind.MULTIPLY, AtomKind.DIVIDE):
            values = 1 / values if kind is AtomKind.DIVIDE else values
            entries, factors = (np.broadcast_to(a, shape)[..., None] for a in (entries, factors))
        elif entries.ndim in (1, 2) and factors.ndim in (1, 2):
            left, right = (entries, factors) if side else (factors, entries)
            left, right = np.broadcast_arrays(
                np.atleast_2d(left)[:, None, :], right.reshape(len(right), -1).T[None]
            )
            entries, factors = (left, right) if side else (right, left)
        else:
            raise _Unlike
        terms = entries.shape[-1]
        weights = values.reshape(self.count, -1)[:, factors.ravel()].ravel()
        read = (other.size * np.arange(self.count)[:, None] + entries.ravel()).ravel()
        rows = len(read) // terms
        matrix = sp.csr_array(
            (weights, read, terms * np.arange(rows + 1)), (rows, self.count * other.size)
        )
        table, _ = self._compiled([cp.NonNeg(cp.vec(other, order="C"))])
        if table.shape[1] != 1 + self.width:
            raise _Unlike
        slot = self._slot(shape, matrix @ table)
        if kind is AtomKind.QUAD_FORM:
            return cp.reshape(cp.sum_squares(slot), like.shape, order="C")
        return slot

    def _slot(self, shape: tuple[int, ...], table: sp.csr_array) -> cp.Variable:
        self.slots.append((cp.Variable(shape), table))
        return self.slots[-1][0]

    def _compiled(self, constraints: Sequence[cp.Constraint]) -> tuple[sp.csr_array, ConicSystem]:
        """The table of what lies in the cones, with CVXPY's own columns last; and the template."""
        form = conic_form([*self.plain.values(), *(slot for slot, _ in self.slots)], constraints)
        auxiliary = np.setdiff1d(np.arange(form.matrix.shape[1]), form.columns)
        kept = form.matrix[:, np.append(form.columns[: self.width], auxiliary)]
        common = sp.hstack([sp.csr_array(form.offset[:, None]), -kept], format="csr")
        table, first = common[np.tile(np.arange(common.shape[0]), self.count)], self.width
        for slot, filling in self.slots:
            uses = form.matrix[:, form.columns[first : first + slot.size]]
            everywhere = sp.kron(sp.eye_array(self.count), uses, format="csr")
            table = table - _padded(everywhere @ filling, table.shape[1])
            first += slot.size
        return sp.csr_array(table), ConicSystem(form.matrix, form.offset, form.cones)


def _differing(constants: Sequence[cp.Expression]) -> Floats | None:
    """The values along a first axis; None if they are all the same."""
    if isinstance(constants[0], cp.Constant) and sp.issparse(constants[0].value):
        return None  # The signature holds it.
    listed = (constant.value for constant in constants)
    values = np.array([v.toarray() if sp.issparse(v) else v for v in listed], dtype=float)
    if not np.isfinite(values).all():
        raise _Unlike
    return None if (values == values[0]).all() else values.reshape(-1, *constants[0].shape)


def _positions(shape: tuple[int, ...]) -> Ints:
    return np.arange(int(np.prod(shape))).reshape(shape)


def _padded(table: sp.sparray, width: int) -> sp.csr_array:
    table = sp.csr_array(table)
    return sp.csr_array((table.data, table.indices, table.indptr), (table.shape[0], width))
