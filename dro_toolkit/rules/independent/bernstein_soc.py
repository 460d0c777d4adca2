"""Bernstein's bound with one second-order cone a row in place of the exponential cones."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.log_mgf import best_scale
from dro_toolkit.bounds.mgf_majorants import quadratic_spline
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.independent.ball_box import row_norms
from dro_toolkit.rules.independent.exposure import Exposure, SumBound


class QuadraticBernstein(SumBound):
    """Bernstein's bound with a quadratic spline above each log-moment-generating function. Safe.

    A size is split into one portion ``v <= alpha * length`` for each segment, which costs
    ``slope * v + bend * v^2 / (2 alpha)``, and a rest that counts with its CVaR. Solvers stall on
    hundreds of exponential cones, but not on this.
    """

    name = "bernstein-soc"
    reference = "Postek et al. (2018), Theorem 2, with a piecewise-quadratic majorant"
    limit = SizeLimit(5_000, "coefficients that hold variables")

    def size(self, task: Task) -> Floats:
        return task.form.dimension * task.form.linear.decided

    def margin(self, terms: Exposure, sizes: Floats) -> Floats:
        segments = _Segments(terms)
        portions, alpha, squares = np.split(segments.best(sizes), segments.breaks)
        saved = np.bincount(segments.row, segments.saving * portions, terms.size)
        return alpha + squares + np.bincount(terms.row, terms.cvar * sizes, terms.size) - saved

    def counterpart(self, terms: Exposure, sizes: Vector) -> Counterpart:
        segments, rows = _Segments(terms), np.arange(terms.size)
        variable = cp.Variable(len(segments.row) + 2 * terms.size, nonneg=True)
        places = np.split(np.arange(variable.size), segments.breaks)
        portions, alpha, squares = (Vector.of(variable).take(at) for at in places)
        # The rotated cone 2 alpha squares >= level * sum(bend * portions^2).
        level, owner = segments.level[segments.row], np.concatenate([segments.row, rows])
        legs = Vector.stack([portions * np.sqrt(2 * level * segments.bend), alpha - squares])
        order = np.argsort(owner, kind="stable")
        conditions = [
            row_norms(legs.take(order), owner[order], terms.size) - alpha - squares,
            portions - alpha.take(segments.row) * (segments.length / level),
            portions.add_up(segments.term, sizes.size) - sizes,
        ]
        saved = (portions * segments.saving).add_up(segments.row, terms.size)
        return Counterpart.of(
            alpha + squares + (sizes * terms.cvar).add_up(terms.row, terms.size) - saved,
            [condition.expr() <= 0 for condition in conditions],
            pins=((variable, terms.source, lambda now: segments.best(terms.sizes(now))),),
        )


class _Segments:
    """The segments of all terms, laid end to end."""

    def __init__(self, terms: Exposure) -> None:
        spline = quadratic_spline(terms.values, terms.weights, terms.cvar)
        used = spline.length > 0
        self.terms, self.term, self.level = terms, np.nonzero(used)[0], -np.log(terms.eps)
        self.row, self.start = terms.row[self.term], (spline.length.cumsum(1) - spline.length)[used]
        self.length, self.slope, self.bend = (field[used] for field in spline)
        self.saving = terms.cvar[self.term] - self.slope
        self.breaks = len(self.row) + np.array([0, terms.size])

    def best(self, sizes: Floats) -> Floats:
        """The best portions, then ``alpha * level`` and the cost of the squares for each row."""
        terms, ends = self.terms, np.bincount(self.term, self.length)

        def steps(alpha: Floats) -> Floats:
            return np.clip(sizes[self.term] / alpha[self.row] - self.start, 0, self.length)

        def divergence(alpha: Floats) -> Floats:
            step, t = steps(alpha), sizes / alpha[terms.row]
            height = np.bincount(self.term, step * (self.slope + self.bend * step / 2))
            slope = np.where(t < ends, np.bincount(self.term, step * self.bend), terms.cvar)
            return np.bincount(terms.row, np.minimum(t, ends) * slope - height, terms.size)

        # The bound is at least alpha * level, and at most what it is at alpha = 0.
        largest = np.bincount(terms.row, terms.cvar * sizes, terms.size) / self.level
        alpha = best_scale(divergence, self.level, largest)
        step = steps(alpha)
        squares = alpha * np.bincount(self.row, self.bend * step**2 / 2, terms.size)
        return np.concatenate([step * alpha[self.row], alpha * self.level, squares])
