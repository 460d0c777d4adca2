"""The perspective ``r f(y / r)`` of a function, and at ``r = 0`` its recession function.

If ``f(y)`` is the least ``c @ v + c0`` with ``G y + H v + h`` in a cone, then its perspective is
the same with ``h`` and ``c0`` multiplied by ``r`` (Roos 2021, Theorem 3.8). CVXPY compiles the
form once for each function, and Kronecker products stack any number of copies.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import AtomKind
from dro_toolkit.analysis.conic import Kind, conic_form, in_cones
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import (
    Entrywise,
    Function,
    LogSumExp,
    Max,
    Norm,
    Square,
    Stock,
)
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.text import shown
from dro_toolkit.arrays import Ints
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.rules.support.adjustable import recession
from dro_toolkit.rules.support.adjustable.programme import Programme


class Perspective:
    """Bounds many copies of one function's perspective: from above, or below if it is concave."""

    sense = 1.0
    """1 for a convex function and -1 for a concave one."""
    homogeneous = True
    """Whether the function is its own perspective."""
    gentle = True
    """Whether its slope is bounded, so that its recession function is finite."""

    def __init__(self, function: Function) -> None:
        self.widths = function.widths
        self.free = [True] * len(function.widths)
        """Which arguments are copied; the others are numbers that belong to the function."""

    def twins(self, arg: Form) -> Ints | None:
        """For each row of an argument, an equal row whose copies it can share."""
        return None

    def bounds(
        self, programme: Programme, term: Term, entry: Ints, args: list[Vector], r: Vector
    ) -> Vector:
        """Bounds on ``r[k] f(y_k / r[k])``, where ``y_k`` is run ``k`` of each argument.

        Copy ``k`` belongs to entry ``entry[k]`` of the term.
        """
        used = sum(vector.counts.reshape(r.size, -1).sum(axis=1) for vector in (*args, r))
        if not (at := np.flatnonzero(used)).size:
            return Vector.zeros(r.size)
        chosen = [_runs(arg, at, r.size) for arg in args]
        return self.copies(programme, term, entry[at], chosen, r.take(at)).add_up(at, r.size)

    def copies(
        self, programme: Programme, term: Term, entry: Ints, args: list[Vector], r: Vector
    ) -> Vector:
        """The same for copies that are not all zero."""
        raise NotImplementedError


class OfMax(Perspective):
    """A maximum is its own perspective."""

    def copies(
        self, programme: Programme, term: Term, entry: Ints, args: list[Vector], r: Vector
    ) -> Vector:
        return programme.largest(args[0], self.widths[0])


class OfNorm(Perspective):
    """A Euclidean norm is its own perspective."""

    def copies(
        self, programme: Programme, term: Term, entry: Ints, args: list[Vector], r: Vector
    ) -> Vector:
        return programme.affine(Vector.of(term.function([args[0].expr()])), np.ones(r.size))


class Compiled(Perspective):
    """Any function that CVXPY can write with cones."""

    def __init__(self, function: Function) -> None:
        super().__init__(function)
        self.order = 0
        if type(function) is Stock:
            shapes = [like.shape for like in function.atom.args]
            self.free = [bool(a.variables() or a.parameters()) for a in function.atom.args]
            if len(shapes) == 1 and len(shapes[0]) == 2 and shapes[0][0] == shapes[0][1]:
                self.order = shapes[0][0]
        args = [cp.Variable(width) for width in function.widths]
        value, height = cp.sum(function(args)), cp.Variable()
        if not (value.is_convex() or value.is_concave()):
            raise ValueError("The function is not jointly convex or concave in its arguments.")
        self.sense = 1.0 if value.is_convex() else -1.0
        args = [arg for arg, free in zip(args, self.free, strict=True) if free]
        form = conic_form([*args, height], [self.sense * value <= height])

        # The one row with the height in it gives the value.
        matrix = sp.csc_array(sp.hstack([-form.matrix, form.offset[:, None]]))
        (top,) = matrix[:, [form.columns[-1]]].indices
        self.cones, rows = form.cones.take(np.setdiff1d(form.cones.owner, form.cones.owner[top]))
        auxiliary = np.setdiff1d(np.arange(form.matrix.shape[1]), form.columns)
        columns = np.split(form.columns[:-1], np.cumsum([arg.size for arg in args])[:-1])
        blocks = [matrix[:, at] for at in (*columns, auxiliary, [-1])]
        self.slacks = [block[rows] for block in blocks]
        self.value = [-self.sense * block[[top]] for block in blocks]
        self.homogeneous = not form.offset.any()
        bounded = (
            isinstance(function, LogSumExp) or recession.kind_of(function) is AtomKind.LOGISTIC
        )
        self.gentle = bounded or (self.homogeneous and bool(self.order or not value.domain))

    def twins(self, arg: Form) -> Ints | None:
        if not self.order or arg.terms:
            return None
        index = np.arange(arg.size)
        mirror = index.reshape(-1, self.order, self.order).transpose(0, 2, 1).ravel()
        gap = arg - arg.take(mirror)
        return None if len(gap.offset.vals) + len(gap.linear.vals) else np.minimum(index, mirror)

    def copies(
        self, programme: Programme, term: Term, entry: Ints, args: list[Vector], r: Vector
    ) -> Vector:
        # At r = 0 the cones have no interior, which solvers dislike; a closed form is better.
        flat = (r.counts == 0) & recession.is_known(term.function)
        parts = []
        if (at := np.flatnonzero(flat)).size:
            slopes = recession.slopes(programme, term, entry[at], _runs(args[0], at, r.size))
            parts.append((at, slopes))
        if (at := np.flatnonzero(~flat)).size:
            chosen = [_runs(arg, at, r.size) for arg in args]
            parts.append((at, self.stacked(programme, chosen, r.take(at))))
        return Vector.scatter(r.size, parts)

    def stacked(self, programme: Programme, args: list[Vector], r: Vector) -> Vector:
        """The copies through the conic form."""
        inputs = [*args, programme.variable(r.size * self.slacks[-2].shape[1]), r]
        slack, cones = _product(self.slacks, inputs, r.size), self.cones.repeated(r.size)
        programme.zero(slack * cones.rows_of(Kind.ZERO))
        programme.nonneg(slack * cones.rows_of(Kind.NONNEG))
        curved, rows = cones.take(np.flatnonzero(cones.kinds > Kind.NONNEG))
        programme.constraints += in_cones(slack.take(rows), curved)
        if not self.homogeneous:
            programme.nonneg(r)
        return _product(self.value, inputs, r.size)


class OfHuber(Perspective):
    """``huber(y, M)`` is the least ``n**2 + 2 M abs(y - n)``, in which ``M`` may be a parameter."""

    homogeneous = False

    def copies(
        self, programme: Programme, term: Term, entry: Ints, args: list[Vector], r: Vector
    ) -> Vector:
        at = np.flatnonzero(r.counts)
        inner, squares = programme.variable(len(at)), Vector.zeros(r.size)
        if at.size:
            squares = Compiled(Square()).stacked(programme, [inner], r.take(at)).add_up(at, r.size)
        rest = args[0] - inner.add_up(at, r.size)
        both = rest.take(np.repeat(np.arange(r.size), 2)) * np.tile([1.0, -1.0], r.size)
        assert isinstance(term.function, Entrywise)
        threshold = Vector.of(term.function.atom.M).take(np.zeros(r.size, dtype=np.int64))
        return squares + programme.largest(both, 2).times(threshold) * 2


_BY_KEY: dict[Hashable, Perspective] = {}
_BY_FUNCTION: WeakKeyDictionary[Function, Perspective] = WeakKeyDictionary()


def derive(term: Term) -> Perspective:
    """The perspective of a term's function. Equal functions share one derivation."""
    function = term.function
    known, key = (
        (_BY_FUNCTION, function) if function.key == id(function) else (_BY_KEY, function.key)
    )
    if key not in known:
        try:
            known[key] = _derived(function)  # type: ignore[index]
        except (ValueError, cp.DCPError, cp.SolverError):
            raise UnsupportedError(
                f"{shown(term.sources[0])} has no conic form in which only its arguments vary. Put "
                "numbers in the place of the parameters or variables that define the function."
            ) from None
    return known[key]  # type: ignore[index]


def _derived(function: Function) -> Perspective:
    if isinstance(function, Max):
        return OfMax(function)
    if isinstance(function, Norm):
        return OfNorm(function)
    if recession.kind_of(function) is AtomKind.HUBER:
        return OfHuber(function)
    if function.parameters:
        raise ValueError("A conic form would fix the parameters at their present values.")
    return Compiled(function)


def _runs(vector: Vector, at: Ints, count: int) -> Vector:
    """Some of the ``count`` equal runs of a vector."""
    return vector.take(np.arange(vector.size).reshape(count, -1)[at].ravel())


def _product(blocks: Sequence[sp.csc_array], inputs: Sequence[Vector], count: int) -> Vector:
    """``sum of blocks[j] @ inputs[j]``, for each of the ``count`` runs of the inputs."""
    eye = sp.eye_array(count)
    pairs = [(block, vector) for block, vector in zip(blocks, inputs, strict=True) if block.nnz]
    terms = [vector.apply(sp.csr_array(sp.kron(eye, block, "csr"))) for block, vector in pairs]
    return Vector.sum(terms or [Vector.zeros(count * blocks[0].shape[0])])
