"""Squares and quadratics over a Wasserstein ball of order 2."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Square
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import Pieces, multiplies_out, piece_counts, pieces
from dro_toolkit.analysis.reductions import largest, norms
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.analysis.scenarios import at, at_point, linear_at, values_at
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.quadratic import is_square
from dro_toolkit.rules.samples.cases import SampleCases, Steepness, scaled_slopes, steepest_moves
from dro_toolkit.rules.samples.empirical import by_radius
from dro_toolkit.rules.samples.priced_moves import squares_over
from dro_toolkit.set_data.transport import TransportData
from dro_toolkit.tolerances import ROUNDING

_FAR_SHARE = 1e-12
"""The share of a sample that is sent far away when the worst case is only approached."""
_ABOVE_CURVATURE = 1e-12
"""The least by which the price of a move exceeds the largest curvature, relatively."""


class RootMeanSquareLoss(Rule):
    """``sup E r^2 = (sqrt(E_N r^2) + radius |a|)^2`` for ``r = a @ z + b``, in the dual norm.

    So least squares gives the square-root lasso, and a variance is ``(std + radius |a|)^2``. The
    same holds for ``pos(r)``; and for the CVaR, with the samples' CVaR of ``r^2`` and the radius
    divided by ``sqrt(eps)``. A linear term along ``a`` completes the square.

    Exact on free support. For another nonnegative maximum of pieces, or labels that change ``|a|``,
    it takes the steepest and is safe.
    """

    name = "square"
    reference = "Blanchet, Kang and Murthy (2019)"
    needs = "the square of an affine expression, or of its positive part"
    exact_when = "on an unbounded support, if the root has one steepness"

    def applies(self, task: Task) -> Rows:
        cases = SampleCases.of(task)
        single = (cases.form.summand_counts == 1) & cases.form.convex & cases.form.every(_is_root)
        rows = cases.in_all(single)
        if rows.any():
            rows[rows] = _Roots(task.take(np.flatnonzero(rows))).usable
        return rows

    def is_exact(self, task: Task) -> Rows:
        return _Roots(task).exact

    def build(self, task: Task) -> Counterpart:
        ball, roots = task.set, _Roots(task)
        slopes = largest(roots.steepness.by_row, roots.piece_row, task.size)
        steepest = by_radius(Counterpart.of(slopes), ball)
        if task.operator == "cvar":
            size, steepest = _root_of_cvar(task, roots), steepest * task.eps**-0.5
        else:
            size = Counterpart.of(_root_of_mean(task, roots))
        size += steepest
        root = Form.free(task.space, size.value.nonnegative())
        square = at_point(Form.call(Square(), [root]), task.space.center)
        first = np.arange(task.size) * roots.cases.total
        value = square.times(roots.weight.take(first)) + roots.offset.take(first)
        return Counterpart.of(value, size.constraints)

    def law(self, task: Task) -> Law | None:
        """The samples in the tail move along the slope, in proportion to their roots."""
        if holding(task.form, Select).any():
            return None
        ball, roots = task.set, _Roots(task)
        affine, every = roots.pieces.form, np.arange(len(ball.samples))
        values = values_at(affine, ball.samples)
        usable = (roots.pieces.owner == roots.cases.case[:, None]) & (roots.steepness.factor > 0)
        piece = np.where(usable, values, -np.inf).argmax(axis=1)
        root = values[every, piece] * usable.any(axis=1)
        root = np.where(roots.inner.is_affine[roots.cases.case], root, np.maximum(root, 0))
        tail = ball.weights.copy()
        if task.operator == "cvar":
            order = np.argsort(-np.abs(root))
            tail[order] = np.diff(np.minimum(np.cumsum(tail[order]), task.eps[0]), prepend=0)
        attained = bool(tail @ root**2 > 0)
        if not attained:
            tail, root = _FAR_SHARE * ball.weights, np.ones(len(root))
        moves = steepest_moves(affine.linear.value.toarray(), ball)[piece]
        moved = ball.samples + moves * (ball.radius * root / np.sqrt(tail @ root**2))[:, None]
        points, weights = np.vstack([ball.samples, moved]), np.append(ball.weights - tail, tail)
        return Discrete(np.arange(ball.size), points, np.maximum(weights, 0), attained).listed()


class _Roots:
    """Each row in each case as ``weight * inner^2 + offset``."""

    def __init__(self, task: Task) -> None:
        self.ball, self.cases = task.set, SampleCases.of(task)
        form = self.cases.form
        weights, term = next((w, t) for w, t in form.terms if len(w.vals))
        _, entries, self.weight = weights.entries
        inner, every = term.args[0].take(entries), np.arange(form.size)
        along = Matrix.stack([form.linear, inner.linear]).multiples(np.tile(every + form.size, 2))
        plain = inner.is_affine & self.weight.numeric & np.isfinite(along[: form.size])
        self._completes = plain | (form.linear.counts == 0)
        slope = np.where(plain, along[: form.size], 0)
        shift = slope / (2 * np.where(plain, self.weight.constant, 1))
        self.inner = inner + Vector.of(shift)
        self.offset = form.offset - inner.offset * slope - Vector.of(slope * shift / 2)

    @property
    def usable(self) -> Mask:
        """The cases of a row may differ in ``inner`` alone."""
        first = np.arange(self.inner.size) // self.cases.total * self.cases.total
        same = [(v - v.take(first)).counts == 0 for v in (self.weight, self.offset)]
        return self.cases.in_all(self._completes & same[0] & same[1])

    @cached_property
    def pieces(self) -> Pieces:
        return pieces(self.inner)

    @property
    def piece_row(self) -> Ints:
        return self.pieces.owner // self.cases.total

    @cached_property
    def steepness(self) -> Steepness:
        return Steepness.of(self.pieces.form.linear, self.ball)

    @property
    def exact(self) -> Mask:
        """All pieces are equally steep, but for a zero beside others; and no box is in the way."""
        affine, (_, which, factor), row = self.pieces.form, self.steepness, self.piece_row
        zero = (affine.dimension == 0) & (affine.offset.counts == 0)
        zero &= np.bincount(self.pieces.owner, ~zero)[self.pieces.owner] > 0
        counted = np.flatnonzero(~zero)
        lead = counted[np.searchsorted(row[counted], row)]
        same = (which == which[lead]) & (np.abs(factor - factor[lead]) <= ROUNDING * factor)
        free = self.cases.in_all(~self.inner.touching(self.ball.walled))
        return free & (np.bincount(row, ~zero & ~same) == 0)


def _is_root(term: Term) -> Mask:
    if not isinstance(term.function, Square):
        return np.zeros(term.size, dtype=bool)
    (inner,) = term.args
    written = np.isfinite(piece_counts(inner)) & ~multiplies_out(inner)
    return inner.is_affine | (written & inner.traits.nonneg)


def _root_of_mean(task: Task, roots: _Roots) -> Vector:
    """The root of the mean square of each row over the samples."""
    ball, cases, inner = task.set, roots.cases, roots.inner
    if cases.total == 1 and inner.is_affine.all():
        whitened = _Whitening.of(ball.samples, ball.weights, inner).of_rows(inner)
        return norms(whitened, np.arange(whitened.size) * task.size // whitened.size, task.size, 2)
    rows, point = cases.cells()
    values = at(inner, rows, ball.samples, point) * np.sqrt(ball.weights[point])
    if not inner.is_affine.any():
        values = values.nonnegative()
    return norms(values.abs(), rows // cases.total, task.size, 2)


def _root_of_cvar(task: Task, roots: _Roots) -> Counterpart:
    """The least ``s`` at which the CVaR of ``inner^2 / s`` over the samples is at most ``s``."""
    ball, (rows, point) = task.set, roots.cases.cells()
    values, row = at(roots.inner, rows, ball.samples, point), rows // roots.cases.total
    root, level = (Vector.of(cp.Variable(task.size)) for _ in range(2))
    above = Vector.of(cp.Variable(len(row), nonneg=True))
    ratios = squares_over(values * 2, root.take(row))
    tail = level + (above * (ball.weights[point] / task.eps[row])).add_up(row, task.size)
    covered = [(ratios.value - level.take(row) - above).expr() <= 0, (tail - root).expr() <= 0]
    return Counterpart.of(root, [*ratios.constraints, *covered])


class _Whitening(NamedTuple):
    """Few vectors that stand for many samples: the triangular factor of their second moments."""

    center: Floats
    ones: Floats
    """What stands for the constant 1."""
    steps: Floats
    """What stands for ``z - center``, one a row."""

    @classmethod
    def of(cls, samples: Floats, weights: Floats, form: Form) -> _Whitening:
        used, center = np.unique(form.touches.indices), np.average(samples, 0, weights)
        table = np.column_stack([np.ones(len(samples)), (samples - center)[:, used]])
        factor = np.asarray(np.linalg.qr(np.sqrt(weights)[:, None] * table, mode="r"))
        steps = np.zeros((len(factor), len(center)))
        steps[:, used] = factor[:, 1:]
        return cls(center, factor[:, 0], steps)

    def of_rows(self, affine: Form) -> Vector:
        """For each row in turn, entries whose squares sum to its weighted sum of squares."""
        row, which = np.divmod(np.arange(affine.size * len(self.ones)), len(self.ones))
        at_center = at_point(affine, self.center).take(row) * self.ones[which]
        return at_center + linear_at(affine.linear, row, self.steps, which)


class QuadraticMoves(Rule):
    """A quadratic under the 2-norm, where each sample moves by an affine function of itself.

    Let the quadratic have the curvatures ``h_j``, and ``g_j`` be its gradient along their axes. The
    worst case is its sample average plus the least ``p radius^2 + sum E g_j^2 / 4(p - h_j)`` over
    ``p >= max(h, 0)``. If variables multiply z inside a square, a matrix inequality says the same.
    Neither grows with the number of samples. Exact on free support; else safe.
    """

    name = "quadratic"
    reference = "Kuhn, Mohajerin Esfahani, Nguyen and Shafieezadeh-Abadeh (2019)"
    needs = "a quadratic expression, under the 2-norm"
    exact_when = "on an unbounded support"
    limit = SizeLimit(5_000, "rows of cones, where a matrix inequality counts by its entries / 4")

    def applies(self, task: Task) -> Rows:
        cases = SampleCases.of(task)
        form, euclidean = cases.form, task.set.norm == 2 or np.count_nonzero(task.set.scale) == 1
        rows = form.every(is_square) & (form.convex | _has_known_curvature(form)) & euclidean
        for weights, _ in form.terms:
            rows &= weights.numeric
        return cases.in_all(rows) & ~cases.in_all(form.is_affine)

    def is_exact(self, task: Task) -> Rows:
        return ~task.form.touching(task.set.walled)

    def size(self, task: Task) -> Floats:
        cases = SampleCases.of(task)
        order = 1.0 + 2 * cases.form.dimension + cases.form.summand_counts
        sizes = np.where(_has_known_curvature(cases.form), 10 + order / 10, order**2 / 4)
        return sizes.reshape(task.size, -1).sum(axis=1)

    def build(self, task: Task) -> Counterpart:
        ball, cases = task.set, SampleCases.of(task)
        price = Vector.of(cp.Variable(task.size, nonneg=True))
        summands = [(np.arange(task.size), Counterpart.of(price))]
        for case, members in groups(cases.case):
            for row in np.arange(task.size)[:, None]:
                form = cases.form.take(row * cases.total + case)
                moments = _Whitening.of(ball.samples[members], ball.weights[members], form)
                build = _by_curvatures if _has_known_curvature(form)[0] else _by_matrix
                mean = at_point(form.affine_part, moments.center) * ball.weights[members].sum()
                summands.append((row, build(form, moments, price.take(row), ball) + mean))
        return Counterpart.gather(task.size, summands)

    def law(self, task: Task) -> Law | None:
        if holding(task.form, Select).any():
            return None
        ball, cases = task.set, SampleCases.of(task)
        shape = (len(ball.samples), ball.size)
        curvature, pull, bases = np.zeros(shape), np.zeros(shape), []
        for case, members in groups(cases.case):
            axes = _Curvatures.of(cases.form.take(np.array([case])), ball)
            count = len(axes.curvatures)
            curvature[members, :count] = axes.curvatures
            pull[members, :count] = values_at(axes.gradient, ball.samples[members]) / 2
            bases.append((members, axes.basis))
        top = max(curvature.max(), 0.0)
        unit = max(top, np.sqrt(ball.weights @ (pull**2).sum(axis=1)))

        def steps(log_gap: float) -> Floats:
            return pull / (top - curvature + (unit or 1.0) * np.exp(log_gap))

        def unspent(log_gap: float) -> float:
            return 1 - float(ball.weights @ (steps(log_gap) ** 2).sum(axis=1))

        least = float(np.log(_ABOVE_CURVATURE))
        moves = steps(least if unspent(least) >= 0 else brentq(unspent, least, 1.0))
        if top > 0 and unspent(least) > 0:  # The gradient has no part along the largest curvature.
            sample, axis = np.unravel_index(curvature.argmax(), shape)
            spare = unspent(least) / ball.weights[sample]
            moves[sample, axis] = np.sqrt(moves[sample, axis] ** 2 + spare)
        points = ball.samples.copy()
        for members, basis in bases:
            points[members] += moves[members, : basis.shape[1]] @ basis.T
        return Discrete(np.arange(ball.size), points, ball.weights).listed()


def _has_known_curvature(form: Form) -> Mask:
    return form.every(lambda term: term.every(lambda arg: arg.linear.numeric))


def _squares(row: Form) -> tuple[Form, Floats]:
    """The affine rows that one row squares, and their weights."""
    if not row.terms:
        return Form.free(row.space, 0.0), np.ones(1)
    ((weights, term),) = row.terms
    return term.args[0].take(weights.cols), weights.vals


class _Curvatures(NamedTuple):
    """A move ``basis @ u`` has the length ``radius |u|``, and gains ``gradient @ u + h @ u^2``."""

    basis: Floats
    curvatures: Floats
    gradient: Form

    @classmethod
    def of(cls, row: Form, ball: TransportData) -> _Curvatures:
        (inner, weights), used = _squares(row), row.touches.indices
        used = used[~ball.labels[used]]
        axes = np.eye(ball.size)[:, used] * (ball.radius * ball.scale[used])
        slopes = inner.linear.value @ axes
        curvatures, rotation = np.linalg.eigh(slopes.T * weights @ slopes)
        basis = axes @ rotation
        _, cols, linear = row.linear.entries
        gradient = inner.apply(sp.csr_array(2 * (slopes @ rotation).T * weights))
        return cls(basis, curvatures, gradient + linear.apply(sp.csr_array(basis[cols].T)))


def _by_curvatures(
    row: Form, moments: _Whitening, price: Vector, ball: TransportData
) -> Counterpart:
    (inner, weights), axes, count = _squares(row), _Curvatures.of(row, ball), len(moments.ones)
    roots = Form.free(row.space, moments.of_rows(inner))
    squares = at_point(Form.call(Square(), [roots]), moments.center) * np.repeat(weights, count)
    if not (size := len(axes.curvatures)):
        return Counterpart.of(squares.total())
    pulls = norms(moments.of_rows(axes.gradient), np.repeat(np.arange(size), count), size, 2)
    first = np.zeros(size, dtype=np.int64)
    gains = squares_over(pulls, price.take(first) - Vector.of(axes.curvatures))
    return gains.add_up(first, 1) + squares.total()


def _by_matrix(row: Form, moments: _Whitening, price: Vector, ball: TransportData) -> Counterpart:
    """``v @ T @ v + p |d|^2 >= |R v + A d|^2 + (ones @ v)(c @ d)`` for all ``v`` and ``d``."""
    (inner, weights), count = _squares(row), len(moments.ones)
    inner, used = inner * np.sqrt(weights), row.touches.indices.astype(np.int64)
    roots = moments.of_rows(inner).expr((inner.size, count))
    slopes = (scaled_slopes(inner.linear, ball) * ball.radius).expr(used)
    cross = -moments.ones[:, None] @ (scaled_slopes(row.linear, ball) * ball.radius).expr(used) / 2
    bound = cp.Variable((count, count), symmetric=True)
    block = cp.bmat([
        [bound, cross, roots.T],
        [cross.T, price.expr()[0] * np.eye(len(used)), slopes.T],
        [roots, slopes, np.eye(inner.size)],
    ])  # fmt: skip
    return Counterpart.of(cp.trace(bound), [block >> 0])
