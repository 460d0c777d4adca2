"""The normal form of an expression: ``b(x) + A(x) z + sum of W(x) f(inner forms)``."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis import curvature
from dro_toolkit.analysis.functions import Function, Max
from dro_toolkit.analysis.indexing import groups, incidence, owners, ranges, starts
from dro_toolkit.analysis.leaves import leaves_in
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.space import Space
from dro_toolkit.analysis.table import Table
from dro_toolkit.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Term:
    """A vector of ``function`` values; entry ``i`` reads the ``i``-th run of each argument.

    ``sources[i]`` is the piece of the user's expression that the entry came from, for messages.
    """

    function: Function
    args: tuple[Form, ...]
    sources: np.ndarray

    @property
    def size(self) -> int:
        return len(self.sources)

    def take(self, entries: Ints) -> Term:
        """The given entries, which may repeat."""
        args = (
            arg.take((entries[:, None] * width + np.arange(width)).ravel())
            for arg, width in zip(self.args, self.function.widths, strict=True)
        )
        return Term(self.function, tuple(args), self.sources[entries])

    def every(self, of: Callable[[Form], Mask]) -> Mask:
        """Which entries have only argument rows that pass ``of``."""
        return np.logical_and.reduce([of(a).reshape(self.size, -1).all(axis=1) for a in self.args])

    @cached_property
    def touches(self) -> sp.csr_array:
        """A one for each coordinate that an entry depends on."""
        cells = [arg.cells for arg in self.args]
        widths = self.function.widths
        rows = np.concatenate([r // width for (r, _), width in zip(cells, widths, strict=True)])
        cols = np.concatenate([c for _, c in cells])
        return incidence(rows, cols, (self.size, self.args[0].space.size))

    @property
    def dimension(self) -> Ints:
        """How many coordinates each entry depends on."""
        return np.diff(self.touches.indptr)

    @cached_property
    def traits(self) -> curvature.RowTraits:
        return curvature.of_term(self)


@dataclass(frozen=True, eq=False)
class Form:
    """A vector of functions of z, one a row: ``offset + linear @ z + sum(weights @ term)``."""

    space: Space
    offset: Vector
    linear: Matrix
    terms: tuple[tuple[Matrix, Term], ...] = ()

    @classmethod
    def free(cls, space: Space, source: Any) -> Form:
        """Rows that are free of z, from numbers, a CVXPY expression or a `Vector`."""
        offset = Vector.of(source)
        return cls(space, offset, Matrix.zeros(offset.size, space.size))

    @classmethod
    def call(cls, function: Function, args: Sequence[Form], source: Any = None) -> Form:
        """Apply ``function`` to successive runs of rows of ``args``."""
        size = args[0].size // function.widths[0]
        sources = np.empty(size, dtype=object)
        sources.fill(source)
        return cls.of_term(Term(function, tuple(args), sources))

    @classmethod
    def of_term(cls, term: Term) -> Form:
        """One row for each entry of a term."""
        n, space = term.size, term.args[0].space
        weights = Matrix.selector(np.arange(n), n)
        return cls(space, Vector.zeros(n), Matrix.zeros(n, space.size), ((weights, term),))

    @classmethod
    def sum(cls, forms: Sequence[Form]) -> Form:
        """The sum of forms with equally many rows."""
        size = forms[0].size
        offset, linear = (
            Vector.sum([f.offset for f in forms]),
            Matrix.sum([f.linear for f in forms]),
        )
        placed = [(0, weights, term) for f in forms for weights, term in f.terms]
        return cls(forms[0].space, offset, linear, _merged(placed, size))

    @classmethod
    def stack(cls, forms: Sequence[Form]) -> Form:
        """The rows of each form, one form after the other."""
        if len(forms) == 1:
            return forms[0]
        first = np.cumsum([0, *(f.size for f in forms)])
        offset = Vector.stack([f.offset for f in forms])
        linear = Matrix.stack([f.linear for f in forms])
        placed = [(first[k], w, term) for k, f in enumerate(forms) for w, term in f.terms]
        return cls(forms[0].space, offset, linear, _merged(placed, int(first[-1])))

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.offset.size

    def _rowwise(self, change: Callable[[Any], Any]) -> Form:
        terms = ((change(weights), term) for weights, term in self.terms)
        kept = tuple((weights, term) for weights, term in terms if len(weights.vals))
        return Form(self.space, change(self.offset), change(self.linear), kept)

    def take(self, rows: Ints) -> Form:
        """The given rows, which may repeat."""
        return self._rowwise(lambda table: table.take(rows))

    def add_up(self, owner: Ints, size: int) -> Form:
        """Sum row ``i`` into row ``owner[i]`` of ``size`` rows."""
        return self._rowwise(lambda table: table.add_up(owner, size))

    def apply(self, matrix: sp.csr_array) -> Form:
        """The product ``matrix @ self``."""
        return self._rowwise(lambda table: table.apply(matrix))

    def times(self, factor: Vector) -> Form:
        """Multiply each row by an entry of ``factor``."""
        return self._rowwise(lambda table: table.times(factor))

    def __mul__(self, factor: Any) -> Form:
        """Scale by a number, or each row by its own."""
        return self._rowwise(lambda table: table * factor)

    def __neg__(self) -> Form:
        return self * -1.0

    def __add__(self, other: Form | Vector) -> Form:
        return Form.sum([self, other if isinstance(other, Form) else Form.free(self.space, other)])

    def __sub__(self, other: Form | Vector) -> Form:
        return self + -other

    def largest(self, counts: Ints) -> Form:
        """The maximum of each run of rows; ``counts`` gives the positive lengths of the runs."""
        first, parts = starts(counts), [Form.free(self.space, Vector.zeros(len(counts)))]
        for width, runs in groups(counts):
            pieces = self.take(ranges(first[runs], counts[runs]))
            largest = pieces if width == 1 else Form.call(Max(width), [pieces])
            parts.append(largest.add_up(runs, len(counts)))
        return Form.sum(parts)

    def positive_part(self) -> Form:
        """``max(row, 0)`` for each row."""
        return Form.call(Max(2), [self.add_up(2 * np.arange(self.size), 2 * self.size)])

    @property
    def affine_part(self) -> Form:
        """``offset + linear @ z``."""
        return Form(self.space, self.offset, self.linear)

    @property
    def without_offset(self) -> Form:
        """The part of each row that depends on z."""
        return Form(self.space, Vector.zeros(self.size), self.linear, self.terms)

    @property
    def nonlinear_part(self) -> Form:
        """The terms alone."""
        zero = Form.free(self.space, Vector.zeros(self.size))
        return Form(self.space, zero.offset, zero.linear, self.terms)

    def summands(self, with_linear: bool = False) -> tuple[Form, Ints]:
        """One row for each weighted term entry, and the row that each came from, sorted.

        ``with_linear`` adds a row for each coefficient of z. The offset is left out.
        """
        tables = [weights for weights, _ in self.terms] + [self.linear] * with_linear
        owner = np.concatenate([np.empty(0, np.int64), *(t.entries[0] for t in tables)])
        size, order = len(owner), np.argsort(owner, kind="stable")
        place, first, summand_tables = np.argsort(order), 0, []
        for table in tables:
            _, cols, values = table.entries
            rows = place[first : first + len(cols)]
            summand_tables.append(Matrix.of((size, table.width), rows, cols, values))
            first += len(cols)
        linear = summand_tables[-1] if with_linear else Matrix.zeros(size, self.space.size)
        terms = tuple(zip(summand_tables, (term for _, term in self.terms), strict=False))
        return Form(self.space, Vector.zeros(size), linear, terms), owner[order]

    def rebuilt(
        self,
        space: Space,
        affine: Callable[[Vector, Matrix], tuple[Vector, Matrix]] = lambda b, a: (b, a),
        weigh: Callable[[Matrix], Matrix] = lambda weights: weights,
    ) -> Form:
        """The form over another space, with the affine parts and weights changed at every depth."""
        terms = []
        for weights, term in self.terms:
            used, place = np.unique(weights.cols, return_inverse=True)
            term = term.take(used)
            args = tuple(arg.rebuilt(space, affine, weigh) for arg in term.args)
            moved = Matrix(
                weights.indptr, place, weights.keys, weights.vals, len(used), weights.leaves
            )
            terms.append((weigh(moved), Term(term.function, args, term.sources)))
        return Form(space, *affine(self.offset, self.linear), tuple(terms))

    def renumbered(self, space: Space, position: Ints) -> Form:
        """The form over another space, in which coordinate ``i`` is ``position[i]``."""
        return self.rebuilt(space, lambda b, a: (b, a.moved(position, space.size)))

    def frozen(self) -> Form:
        """The form at the present values of the variables and parameters."""
        return self.rebuilt(self.space, lambda b, a: (b.frozen(), a.frozen()), Matrix.frozen)

    def every(self, of: Callable[[Term], Mask]) -> Mask:
        """Which rows have only term entries that pass ``of``."""
        result = np.ones(self.size, dtype=bool)
        for weights, term in self.terms:
            result &= ~weights.rows_with(~of(term)[weights.cols])
        return result

    def _throughout(self, of: Callable[[Table], Mask], of_argument: Callable[[Form], Mask]) -> Mask:
        """Which rows pass ``of`` in all their tables, and ``of_argument`` in all their terms."""
        tables = [self.offset, self.linear, *(weights for weights, _ in self.terms)]
        inner = self.every(lambda term: term.every(of_argument))
        return np.logical_and.reduce([inner, *map(of, tables)])

    @cached_property
    def numeric(self) -> Mask:
        """Which rows hold neither variables nor parameters."""
        plain = self.every(lambda term: np.full(term.size, not term.function.parameters))
        return plain & self._throughout(lambda table: table.numeric, lambda arg: arg.numeric)

    @cached_property
    def fixed(self) -> Mask:
        """Which rows hold no variables; they may hold parameters."""
        return self._throughout(lambda table: ~table.decided, lambda arg: arg.fixed)

    @cached_property
    def coefficients_per_point(self) -> int:
        """The largest `Function.coefficients` at any depth."""
        inner = (arg.coefficients_per_point for _, term in self.terms for arg in term.args)
        return max([0, *inner, *(term.function.coefficients for _, term in self.terms)])

    @cached_property
    def nonzeros(self) -> int:
        """How many coefficients the form holds, at all depths."""
        inner = (len(w.vals) + sum(arg.nonzeros for arg in term.args) for w, term in self.terms)
        return len(self.offset.vals) + len(self.linear.vals) + sum(inner)

    @cached_property
    def rows_per_point(self) -> Floats:
        """About how many constraints it takes to write each row out at one point."""
        total = np.zeros(self.size)
        for weights, term in self.terms:
            each = sum(
                (1 + arg.rows_per_point).reshape(term.size, -1).sum(axis=1) for arg in term.args
            )
            rows, entries, _ = weights.entries
            total += np.bincount(rows, np.asarray(each)[entries], self.size)
        return total

    @cached_property
    def summand_counts(self) -> Ints:
        """How many weighted term entries each row has."""
        counts = (np.bincount(w.entries[0], minlength=self.size) for w, _ in self.terms)
        return sum(counts, np.zeros(self.size, dtype=np.int64))

    @property
    def is_affine(self) -> Mask:
        """Which rows are affine in z."""
        return self.summand_counts == 0

    @cached_property
    def touches(self) -> sp.csr_array:
        """A one for each coordinate that a row depends on, with sorted indices."""
        result = incidence(*self.linear.entries[:2], (self.size, self.space.size))
        for weights, term in self.terms:
            reached = incidence(*weights.entries[:2], (self.size, term.size)) @ term.touches
            result = result + reached if result.nnz else reached
        result.sum_duplicates()
        result.data[:] = 1
        return result

    @property
    def cells(self) -> tuple[Ints, Ints]:
        """The rows and the coordinates of the ones in `touches`."""
        if not self.terms:
            return self.linear.entries[:2]
        return owners(self.dimension), self.touches.indices

    @cached_property
    def dimension(self) -> Ints:
        """How many coordinates each row depends on."""
        if not self.terms:
            return np.bincount(self.linear.entries[0], minlength=self.size)
        return np.diff(self.touches.indptr).astype(np.int64)

    @cached_property
    def symbols(self) -> list[Any]:
        """The variables and parameters that the form may depend on."""
        tables = [self.offset, self.linear, *(weights for weights, _ in self.terms)]
        leaves = [leaf for table in tables for leaf in table.used_leaves()]
        for _, term in self.terms:
            leaves += [*term.function.parameters, *(s for arg in term.args for s in arg.symbols)]
        return leaves_in(*leaves)

    def touching(self, coordinates: Mask) -> Mask:
        """Which rows depend on at least one of the marked coordinates."""
        if not coordinates.any():
            return np.zeros(self.size, dtype=bool)
        return self.touches @ coordinates.astype(float) > 0

    @cached_property
    def traits(self) -> curvature.RowTraits:
        """Which rows are convex, concave, nonnegative and nonpositive in z on the support."""
        return curvature.of_form(self)

    @property
    def convex(self) -> Mask:
        return self.traits.convex

    @property
    def concave(self) -> Mask:
        return self.traits.concave


def _merged(placed: list[tuple[Any, Matrix, Term]], size: int) -> tuple[tuple[Matrix, Term], ...]:
    """Join the terms of each function into one. Each weight matrix comes with its first row."""
    by_function: dict[Hashable, list[tuple[Any, Matrix, Term]]] = defaultdict(list)
    for item in placed:
        by_function[item[2].function.key].append(item)
    result = []
    for items in by_function.values():
        terms = list({id(term): term for _, _, term in items}.values())
        first = dict(zip(map(id, terms), starts(np.array([t.size for t in terms])), strict=False))
        term = terms[0]
        if len(terms) > 1:
            args = tuple(Form.stack(a) for a in zip(*(t.args for t in terms), strict=True))
            term = Term(term.function, args, np.concatenate([t.sources for t in terms]))
        if len(items) == 1 and items[0][1].size == size:
            result.append((items[0][1], term))
            continue
        rows = np.concatenate([w.rows + row for row, w, _ in items])
        cols = np.concatenate([w.cols + first[id(t)] for _, w, t in items])
        both = Matrix.stack([w for _, w, _ in items])
        weights = Matrix.collect((size, term.size), rows, cols, both.keys, both.vals, both.leaves)
        if len(weights.vals):
            result.append((weights, term))
    return tuple(result)
