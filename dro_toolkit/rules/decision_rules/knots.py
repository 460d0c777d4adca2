"""Rows that are convex between their knots have their worst cases on the grid of the knots."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Square
from dro_toolkit.analysis.indexing import owners, pairs
from dro_toolkit.analysis.lifting import Lifting, can_lift
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.recession import Slopes
from dro_toolkit.analysis.reductions import largest
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Hinge
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.analysis.supports import boxed
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.coupling import Coupling
from dro_toolkit.rules.mean_mad.grid import Grid, discounted, grid, grid_sizes, is_independent
from dro_toolkit.rules.mean_mad.three_point import ThreePoint
from dro_toolkit.rules.reductions.markov import Markov
from dro_toolkit.rules.support.base import point_mass, unbounded
from dro_toolkit.tolerances import TINY

REFERENCE = "Georghiou, Wiesemann and Kuhn (2015)"


class BentRule(Rule):
    """Base class of the rules for rows with hinges that can be lifted."""

    reference = REFERENCE

    def applies(self, task: Task) -> Rows:
        rows = holding(task.form, Hinge)
        if rows.any() and (at := np.flatnonzero(rows & can_lift(task.form))).size:
            bent, rows = task.take(at), np.zeros(task.size, dtype=bool)
            rows[at] = self.takes(bent, Lifting(bent.form))
            return rows
        return False

    def takes(self, task: Task, lifting: Lifting) -> Rows:
        """The rows that the rule can take, of a task whose rows all bend."""
        return lifting.lifted.convex & lifting.along_coordinates


class KnotsOnBox(BentRule):
    """On each cell between the knots the row is convex, so it is largest at a corner. Exact.

    A row that is affine in the rules comes here one coordinate at a time.
    """

    name = "knots"
    needs = "an expression that is convex between the breakpoints of its rules, on a box"
    limit = SizeLimit(20_000, "corners", free=50, lists_points=True)

    def takes(self, task: Task, lifting: Lifting) -> Rows:
        return super().takes(task, lifting) & ~task.form.touching(~boxed(task.space))

    def size(self, task: Task) -> Floats:
        return discounted(task.form, grid_sizes(task.form, _table(Lifting(task.form))[1]))

    def build(self, task: Task) -> Counterpart:
        lifting = Lifting(task.form)
        corners, rays = grid(task.form, *_table(lifting)), _Rays(task.form, lifting)
        values = Counterpart.of(corners.values(task.form))
        top = replace(
            values.add_up(corners.row, task.size),
            value=largest(values.value, corners.row, task.size),
        )
        return top + rays.subject_to(rays.slopes, unbounded(task.space))

    def law(self, task: Task) -> Law:
        self.require_size(task)
        corners = grid(task.form, *_table(Lifting(task.form)))
        best = corners.points[[int(corners.values(task.form).constant.argmax())]].toarray()[0]
        touched = task.form.touches.indices.astype(np.int64)
        return point_mass(touched, best[touched] + np.where(self.build(task).endless, np.inf, 0))


class ThreePointBetweenKnots(BentRule):
    """With breaks at the means only, the product of the three-point laws is still worst. Exact.

    Spreading the mass on one side of the mean to the mean and the end keeps the mean and the MAD,
    and raises the expectation of a function that is convex on that side. The square of a sum over
    the coordinates needs no grid: it adds their variances to the square of the mean.
    """

    name, limit = ThreePoint.name, ThreePoint.limit
    reference = f"{ThreePoint.reference}, on each side of the mean"
    needs = "an expression that is convex between breakpoints at the independent means"

    def takes(self, task: Task, lifting: Lifting) -> Rows:
        at_means = ~lifting.bends_at(~lifting.at_center) & (not task.set.at_most)
        return lifting.lifted.convex & at_means & is_independent(task)

    def size(self, task: Task) -> Floats:
        terms, owner = task.form.summands()
        sizes = grid_sizes(terms, task.set.three_point.weights) * (terms.dimension > 1)
        sizes *= ~_is_square_of_sum(terms)
        return discounted(task.form, np.bincount(owner, sizes, task.size))

    def build(self, task: Task) -> Counterpart:
        points, weights, masses = task.set.three_point
        (terms, owner), curved = task.form.summands(), task.form.nonlinear_part
        rays = _Rays(curved, Lifting(curved))
        far = rays.slopes * (masses[rays.coordinate, 1 * (rays.sign > 0)] / rays.length)
        squares = _is_square_of_sum(terms)
        listed = terms * ~squares
        near = Counterpart.of(grid(listed, points, weights).expectation(listed))
        if squares.any():
            near += _mean_squares(terms * squares, weights)
        affine = at_point(task.form.affine_part, task.space.mean) + far.add_up(rays.row, task.size)
        return near.add_up(owner, task.size) + affine + rays.subject_to(None, unbounded(task.space))

    def law(self, task: Task) -> Law:
        return ThreePoint().law(task)


class MomentsOnKnots(BentRule):
    """The moment problem of `MeanMAD` with unknown dependence, on the grid of the knots. Exact.

    With the means among the knots, spreading the mass of a cell to its corners keeps all moments.
    So for ``t = (z - mean) / mad`` the value is the least ``a + sum(c)`` such that
    ``f(z) <= a + b @ t + c @ abs(t)`` on the grid, with ``c >= 0`` if the MADs are upper bounds.
    """

    name, limit = KnotsOnBox.name, Coupling.limit
    reference = "duality for the moment problem, on the lifted coordinates of " + REFERENCE
    needs = "an expression that is convex between the breakpoints of a few mean-MAD coordinates"

    def takes(self, task: Task, lifting: Lifting) -> Rows:
        known = ~task.form.touching(np.isinf(task.set.mad)) & fits_moments(task, lifting)
        dependent = (task.form.dimension == 1) | (not task.set.independent)
        return super().takes(task, lifting) & known & dependent

    def size(self, task: Task) -> Floats:
        return grid_sizes(task.form, _table(Lifting(task.form), with_center=True)[1])

    def build(self, task: Task) -> Counterpart:
        lifting = Lifting(task.form)
        corners, point, standard = _standard_grid(task, lifting)
        values, rays = Counterpart.of(corners.values(task.form)), _Rays(task.form, lifting)
        row, _, cell = pairs(
            np.append(corners.row[point], rays.row),
            np.append(corners.points.indices, rays.coordinate),
        )
        level, slope = Vector.of(cp.Variable(task.size)), Vector.of(cp.Variable(len(row)))
        kink = Vector.of(cp.Variable(len(row), nonneg=task.set.at_most))
        moves = np.append(standard, rays.sign * rays.length / task.set.mad[rays.coordinate])
        rise = slope.take(cell) * moves + kink.take(cell) * np.abs(moves)
        near, far = np.split(np.arange(len(cell)), [len(point)])
        cover = level.take(corners.row) + rise.take(near).add_up(point, len(corners.row))
        bound = replace(
            values.add_up(corners.row, task.size), value=level + kink.add_up(row, task.size)
        ).subject_to([(values.value - cover).expr() <= 0])
        return bound + rays.subject_to(rays.slopes - rise.take(far), unbounded(task.space))

    def law(self, task: Task) -> Law | None:
        self.require_size(task)
        lifting, touched = Lifting(task.form), task.form.touches.indices.astype(np.int64)
        if lifting.at_center.all() and not task.set.at_most:
            return Coupling().law(task)
        if np.isinf(task.space.upper - task.space.lower)[touched].any():
            return None
        corners, _, standard = _standard_grid(task, lifting)
        values, moves = corners.values(task.form).constant, standard.reshape(-1, len(touched)).T
        mass = cp.Variable(len(values), nonneg=True)
        deviation = np.abs(moves) @ mass
        attained = deviation <= 1 if task.set.at_most else deviation == 1
        gain = cp.Maximize((values - values.min()) / max(np.ptp(values), TINY) @ mass)
        moments = [cp.sum(mass) == 1, moves @ mass == 0, attained]
        solvers.solve(cp.Problem(gain, moments), "a worst-case law")
        points = corners.points.data.reshape(-1, len(touched))
        return Discrete(touched, points, np.maximum(mass.value, 0)).listed()


class MarkovBetweenKnots(BentRule, Markov):
    """Markov's inequality for an event whose row is convex between its knots. Safe."""

    reference = Markov.reference

    def takes(self, task: Task, lifting: Lifting) -> Rows:
        return lifting.lifted.convex


def fits_moments(task: Task, lifting: Lifting) -> Mask:
    """Which rows have a worst case that the means and the MADs decide, whatever beta is."""
    return ~lifting.bends_at(~lifting.at_center & (task.set.beta is not None))


class _Rays:
    """The ``slopes`` of each ``row`` towards the infinite ends, for a step of ``length``."""

    def __init__(self, form: Form, lifting: Lifting) -> None:
        self.size, self._slopes, nodes = form.size, Slopes(), lifting.nodes
        item, node = nodes.of(form.touches.indices)
        item, node = (a[np.isinf(nodes.position[node])] for a in (item, node))
        self.row, self.coordinate = owners(form.dimension)[item], nodes.axis[node]
        self.sign, self.length = np.sign(nodes.position[node]), lifting.spread[self.coordinate]
        self.slopes, self._steep = Vector.zeros(0), np.zeros(0, dtype=bool)
        if len(node):
            along = self._slopes.along(lifting.lifted, self.row, nodes.lifted, node)
            self.slopes, self._steep = along

    def subject_to(self, nonpositive: Vector | None, why: str) -> Counterpart:
        """Zero, provided that the slopes are finite, and these entries, one a ray, at most zero."""
        steep = self._steep
        if nonpositive is not None and nonpositive.size:
            steep = steep | self._slopes.nonpositive(nonpositive)
        infinite = np.bincount(self.row[steep], minlength=self.size) > 0
        return Counterpart.of(
            np.zeros(self.size), self._slopes.constraints, infinite=infinite, why=why
        )


def _is_square_of_sum(terms: Form) -> Mask:
    """Which summands are squares of a sum of functions of one bounded coordinate each."""
    squares = terms.every(lambda term: np.full(term.size, isinstance(term.function, Square)))
    if not squares.any():
        return squares
    lifted = Lifting(terms).lifted
    squares &= lifted.every(lambda term: term.every(lambda arg: arg.is_affine))
    return squares & ~terms.touching(np.isinf(terms.space.upper - terms.space.lower))


def _mean_squares(squares: Form, weights: Floats) -> Vector:
    """Their expectations, if each coordinate has these ``weights`` on its ends and its mean."""
    lifting, space = Lifting(squares), squares.space
    ((factors, term),) = lifting.lifted.terms
    (sums,), points = term.args, np.array([space.lower, space.mean, space.upper])
    points = np.nan_to_num(points, posinf=0, neginf=0)  # No square touches those coordinates.
    points, weights = np.hstack([points, lifting.heights(points)]), weights[lifting.column_axis].T
    mean = (weights * points).sum(axis=0)
    entry, _, curves = lifting.curves(sums.linear)
    gaps = [curves.dot(gap) for gap in np.sqrt(weights) * (points - mean)]
    roots = Vector.stack([at_point(sums, mean), *gaps])
    owner = np.concatenate([np.arange(term.size), entry, entry, entry])
    values = at_point(Form.call(Square(), [Form.free(space, roots)]), space.mean)
    row, col, factor = factors.entries
    return values.add_up(owner, term.size).take(col).times(factor).add_up(row, squares.size)


def _table(lifting: Lifting, with_center: bool = False) -> tuple[Floats, Floats]:
    """The finite nodes of each coordinate in a row, and ones where that row is filled."""
    nodes, size = lifting.nodes, lifting.space.size
    finite = np.isfinite(nodes.position) & (nodes.axis < size)
    centred = np.flatnonzero((np.bincount(nodes.axis[finite], minlength=size) == 0) | with_center)
    listed = (
        np.append(nodes.axis[finite], centred),
        np.append(nodes.position[finite], lifting.center[centred]),
    )
    axis, position = np.unique(np.column_stack(listed), axis=0).T
    counts = np.bincount(axis.astype(np.int64))
    filled = np.arange(counts.max()) < counts[:, None]
    points = np.zeros(filled.shape)
    points[filled] = position
    return points, 1.0 * filled


def _standard_grid(task: Task, lifting: Lifting) -> tuple[Grid, Ints, Floats]:
    """The grid with the means; for each entry of its points, the point and the move in MADs."""
    corners = grid(task.form, *_table(lifting, with_center=True))
    cols = corners.points.indices
    standard = (corners.points.data - task.set.mean[cols]) / task.set.mad[cols]
    return corners, owners(np.diff(corners.points.indptr)), standard
