"""Products of cones, and CVXPY constraints compiled to matrices over them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from math import isqrt
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import ConeProgram, Equality, Inequality
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.errors import UnsupportedError

Pick = Callable[[Ints], cp.Expression]
"""Gives the listed entries of a vector, in the shape of the list."""

_STRUCTURE = ("symmetric", "PSD", "NSD", "diag", "sparsity")


class Kind(IntEnum):
    """The cones, with their rows as Clarabel orders them."""

    ZERO = 0
    """One row that is 0."""
    NONNEG = 1
    """One row that is at least 0."""
    SECOND_ORDER = 2
    """``(t, x)`` with ``norm(x) <= t``."""
    SEMIDEFINITE = 3
    """A lower triangle row by row, with a factor ``sqrt(2)`` off the diagonal."""
    EXPONENTIAL = 4
    """``(x, y, z)`` with ``y * exp(x / y) <= z``."""
    POWER = 5
    """``(x, z)`` with ``abs(z) <= prod(x ** exponents)``."""


@dataclass(frozen=True, eq=False)
class Cones:
    """A product of cones in any order; cone ``k`` takes the next ``sizes[k]`` rows."""

    kinds: Ints
    sizes: Ints
    exponents: Floats
    """One for each row; zero outside the power cones."""

    @classmethod
    def of(cls, kind: Kind, sizes: Any) -> Cones:
        """Cones of one kind other than the power cone."""
        sizes = np.asarray(sizes, dtype=np.int64)
        return cls(np.full(len(sizes), int(kind)), sizes, np.zeros(sizes.sum()))

    @classmethod
    def join(cls, factors: Sequence[Cones]) -> Cones:
        """One product after the other."""
        names = ("kinds", "sizes", "exponents")
        return cls(
            *(np.concatenate([getattr(factor, name) for factor in factors]) for name in names)
        )

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.exponents)

    @cached_property
    def first(self) -> Ints:
        """The first row of each cone."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owner(self) -> Ints:
        """The cone of each row."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def polyhedral(self) -> bool:
        return bool((self.kinds <= Kind.NONNEG).all())

    @property
    def inward(self) -> Floats:
        """A point inside every cone that has an inside, and 0 in the others."""
        place, kinds = np.arange(self.size) - self.first[self.owner], self.kinds[self.owner]
        diagonal = np.sqrt(8 * place + 9) % 1 == 0  # The places k (k + 1) / 2 - 1.
        inside = {
            Kind.NONNEG: 1.0,
            Kind.SECOND_ORDER: place == 0,
            Kind.SEMIDEFINITE: diagonal,
            Kind.EXPONENTIAL: np.where(place == 0, -1.0, 1.0),
            Kind.POWER: self.exponents > 0,
        }
        return np.select([kinds == kind for kind in inside], list(inside.values()), 0.0)

    def rows_of(self, kind: Kind) -> Mask:
        """Which rows lie in a cone of this kind."""
        return self.kinds[self.owner] == kind

    def take(self, cones: Ints) -> tuple[Cones, Ints]:
        """The listed cones, which may repeat, and their rows."""
        sizes = self.sizes[cones]
        shift = self.first[cones] - (np.cumsum(sizes) - sizes)
        rows = np.arange(sizes.sum()) + np.repeat(shift, sizes)
        return Cones(self.kinds[cones], sizes, self.exponents[rows]), rows

    def repeated(self, copies: int) -> Cones:
        """The product of ``copies`` copies, one after the other."""
        return self.take(np.tile(np.arange(len(self.sizes)), copies))[0]

    def constraints(self, pick: Pick, dual: bool = False) -> list[cp.Constraint]:
        """Put a vector in the cones, or in their duals.

        Cones of one kind and size share a constraint, except for semidefinite ones past order 2.
        """
        constraints: list[cp.Constraint] = []
        for kind, size in np.unique(np.column_stack([self.kinds, self.sizes]), axis=0).tolist():
            first = self.first[(self.kinds == kind) & (self.sizes == size)]
            rows = first + np.arange(size)[:, None]
            if kind == Kind.ZERO:
                constraints += [] if dual else [pick(first) == 0]
            elif kind == Kind.NONNEG or size == 1:
                constraints.append(pick(first) >= 0)
            elif kind == Kind.SECOND_ORDER:
                constraints.append(cp.SOC(pick(first), pick(rows[1:]), axis=0))
            elif kind == Kind.SEMIDEFINITE and size == 3:
                a, b, c = map(pick, rows)
                constraints.append(cp.SOC(a + c, cp.vstack([a - c, np.sqrt(2) * b]), axis=0))
            elif kind == Kind.SEMIDEFINITE:
                constraints += [_unpacked(pick, column) >> 0 for column in rows.T]
            elif kind == Kind.EXPONENTIAL:
                x, y, z = map(pick, rows)
                constraints.append(cp.ExpCone(x - y, -x, z) if dual else cp.ExpCone(x, y, z))
            else:
                constraints += _power_cones(pick, rows, self.exponents[rows[:-1]], dual)
        return constraints


def _unpacked(pick: Pick, rows: Ints) -> cp.Expression:
    order = isqrt(2 * len(rows))
    index = np.zeros((order, order), dtype=np.int64)
    index[np.tril_indices(order)] = rows
    scale = np.where(np.eye(order, dtype=bool), 1.0, np.sqrt(0.5))
    return cp.multiply(scale, pick(np.maximum(index, index.T)))


def _power_cones(pick: Pick, rows: Ints, exponents: Floats, dual: bool) -> list[cp.Constraint]:
    constraints = []
    for powers in np.unique(exponents, axis=1).T:
        alike = rows[:, (powers == exponents.T).all(axis=1)]
        mean = cp.geo_mean(pick(alike[:-1]), powers.tolist(), approx=False, axis=0)
        constraints.append(
            cp.abs(pick(alike[-1])) * (np.prod(powers**powers) if dual else 1.0) <= mean
        )
    return constraints


def picker(flat: cp.Expression) -> Pick:
    """The `Pick` of a CVXPY vector."""
    return lambda rows: cp.reshape(flat[rows.ravel()], rows.shape, order="C")


def stack(expressions: Sequence[cp.Expression]) -> cp.Expression:
    """All entries as one vector, each expression in C order."""
    return cp.hstack([cp.reshape(e, (e.size,), order="C") for e in expressions])


@dataclass(frozen=True, eq=False)
class ConicForm:
    """The set of ``v[columns]`` with ``offset - matrix @ v`` in ``cones``."""

    matrix: sp.csr_array
    offset: Floats
    cones: Cones
    columns: Ints


class ConicSystem(NamedTuple):
    """The constraints ``offset - matrix @ v`` in ``cones``."""

    matrix: sp.csr_array
    offset: Floats
    cones: Cones

    @classmethod
    def of(cls, variable: cp.Variable, constraints: Sequence[cp.Constraint]) -> ConicSystem:
        """Compile DCP constraints. The variable has the first columns; others are auxiliary."""
        if not constraints:
            return cls.linear(Kind.NONNEG, sp.csr_array((0, variable.size)), np.empty(0))
        form = conic_form([variable], constraints)
        order = np.append(form.columns, np.setdiff1d(np.arange(form.matrix.shape[1]), form.columns))
        return cls(form.matrix[:, order], form.offset, form.cones)

    @classmethod
    def linear(cls, kind: Kind, matrix: sp.sparray, offset: Floats) -> ConicSystem:
        """``matrix @ v <= offset`` for the kind ``NONNEG``, or ``==`` for ``ZERO``."""
        return cls(sp.csr_array(matrix), offset, Cones.of(kind, np.ones(len(offset))))

    @classmethod
    def stack(cls, systems: Sequence[ConicSystem]) -> ConicSystem:
        """All the constraints, on the same columns."""
        return cls._joined(sp.vstack([s.matrix for s in systems], format="csr"), systems)

    @classmethod
    def product(cls, systems: Sequence[ConicSystem]) -> ConicSystem:
        """All the constraints, each system on columns of its own."""
        return cls._joined(sp.block_diag([s.matrix for s in systems], format="csr"), systems)

    @classmethod
    def sharing(cls, shared: int, systems: Sequence[ConicSystem]) -> ConicSystem:
        """All the constraints, with only the first ``shared`` columns in common."""
        common = sp.vstack([s.matrix[:, :shared] for s in systems])
        separate = sp.block_diag([s.matrix[:, shared:] for s in systems])
        return cls._joined(sp.hstack([common, separate], format="csr"), systems)

    @classmethod
    def _joined(cls, matrix: sp.sparray, systems: Sequence[ConicSystem]) -> ConicSystem:
        offset = np.concatenate([s.offset for s in systems])
        return cls(sp.csr_array(matrix), offset, Cones.join([s.cones for s in systems]))

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.matrix.shape[1])

    def beside(self, columns: sp.sparray) -> ConicSystem:
        """The system with further columns in its matrix."""
        return self._replace(matrix=sp.hstack([self.matrix, columns], format="csr"))

    def moved(self, columns: Ints, width: int) -> ConicSystem:
        """The same constraints, with column ``j`` as column ``columns[j]`` of ``width``."""
        entries = self.matrix.tocoo()
        shape = (len(self.offset), width)
        matrix = sp.csr_array((entries.data, (entries.row, columns[entries.col])), shape)
        return self._replace(matrix=matrix)


def conic_form(variables: Sequence[cp.Variable], constraints: Sequence[cp.Constraint]) -> ConicForm:
    """Compile DCP constraints on continuous variables, at the parameters' present values.

    ``columns`` has the entries of ``variables``, each in C order. The other columns are auxiliary.
    """
    program, columns = _compiled(variables, constraints)
    matrix = sp.csr_array(program.A)
    matrix.eliminate_zeros()
    factors = [
        Cones.of(Kind.ZERO, np.ones(program.zero)),
        Cones.of(Kind.NONNEG, np.ones(program.nonneg)),
        Cones.of(Kind.SECOND_ORDER, program.second_order),
        Cones.of(Kind.SEMIDEFINITE, [order * (order + 1) // 2 for order in program.semidefinite]),
        Cones.of(Kind.EXPONENTIAL, np.full(program.exponential, 3)),
    ]
    for powers in program.power:
        kinds, sizes = np.array([Kind.POWER]), np.array([len(powers) + 1])
        factors.append(Cones(kinds, sizes, np.append(powers, 0.0)))
    return ConicForm(matrix, program.b, Cones.join(factors), columns)


def _compiled(
    variables: Sequence[cp.Variable], constraints: Sequence[cp.Constraint]
) -> tuple[ConeProgram, Ints]:
    """CVXPY's programme for Clarabel, and the columns of the variables."""
    plain, constraints = list(variables), list(constraints)
    for k, variable in enumerate(variables):
        if any(variable.attributes[name] for name in _STRUCTURE):
            # A structured variable has fewer columns than entries.
            plain[k] = cp.Variable(variable.shape)
            constraints.append(plain[k] == variable)
    entries = stack(plain)
    # The costs 1, 2, 3, ... show which column CVXPY gives to each entry.
    costs = np.arange(1.0, entries.size + 1)
    problem = cp.Problem(cp.Minimize(costs @ entries), list(constraints))
    program = ConeProgram(problem, ignore_dpp=True)
    return program, np.argsort(program.c)[-entries.size :]


def as_expressions(
    constraints: Sequence[cp.Constraint],
) -> tuple[list[cp.Expression], list[cp.Expression]]:
    """Constraints as convex expressions that are at most zero, and affine ones that are zero."""
    below, zero = [], []
    for c in constraints:
        if isinstance(c, Inequality):
            below.append(c.expr)
        elif isinstance(c, cp.NonNeg):
            below.append(-c.expr)
        elif isinstance(c, Equality | cp.Zero):
            zero.append(c.expr)
        elif isinstance(c, cp.SOC):
            height, legs = c.args
            below.append(
                (cp.norm(legs, 2, axis=c.axis) if legs.ndim == 2 else cp.norm(legs)) - height
            )
        elif isinstance(c, cp.ExpCone):
            x, y, z = c.args
            below.append(x + cp.rel_entr(y, z))
        elif isinstance(c, cp.PSD):
            below.append(cp.lambda_max(cp.symmetric_wrap(-(c.expr + c.expr.T) / 2)))
        else:
            raise UnsupportedError(f"A counterpart cannot hold a {type(c).__name__} constraint.")
    return below, zero
