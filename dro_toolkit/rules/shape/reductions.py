"""Rules that hand a row over a set with a shape to other rules."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.shape.cells import conditional_moments
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law, Product, comonotone
from dro_toolkit.distributions.radial import Radial
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.moments import deviation
from dro_toolkit.rules.covariance.quadratic import Quadratic
from dro_toolkit.rules.reductions.splitting import Split, linked
from dro_toolkit.rules.shape import lines
from dro_toolkit.rules.shape.scalar import PAPER, OneAggregate
from dro_toolkit.set_data.second_moments import ChebyshevData

_PIECES_IN_CELLS = 64
"""The most pieces times cells that `Cells` spends on a row."""


class SecondMoments(Rule):
    """The expectation of a quadratic does not depend on the shape.

    Exact, unless the correlations are unknown and a mode off the mean restricts them; then safe.
    """

    name = Quadratic.name
    reference = Quadratic.reference
    needs = Quadratic.needs
    exact_when = "for known correlations, or a mode at the mean"

    def applies(self, task: Task) -> Rows:
        return Quadratic().applies(_over(task, task.set.shapeless))

    def is_exact(self, task: Task) -> Rows:
        return self._is_determined(task) | ~task.form.touching(task.set.skewed)

    def build(self, task: Task) -> Counterpart:
        return Quadratic().build(_over(task, task.set.shapeless))

    def law(self, task: Task) -> Law | None:
        return Product([]) if np.all(self._is_determined(task)) else None

    def _is_determined(self, task: Task) -> Rows:
        """The rows whose expectation is the same under every law of the set."""
        return task.form.every(lambda term: term.dimension == 1) | (task.set.cov is not None)


class SeparableShape(Split):
    """With unknown correlations, terms in different coordinates are at their worst at once. Exact.

    They share ``T``, which does not change the expectation of a sum.
    """

    name = "components"
    reference = "separability"
    needs = "a sum whose parts touch different coordinates, with unknown correlations"

    def applies(self, task: Task) -> Rows:
        return task.set.cov is None and super().applies(task)

    def labels(self, task: Task, summands: Form, owner: Ints) -> Ints:
        return linked(summands, owner, np.arange(task.space.size))

    def law(self, task: Task) -> Law:
        ambiguity, laws, attained = task.set, [], True
        for group in self.parts(task)[0].single_rows():
            worst, columns = group.law(), group.form.touches.indices.astype(np.int64)
            if isinstance(worst, Radial):
                laws.append(Discrete(columns, worst.steps[:, columns], worst.weights))
                attained &= worst.attained
        covered = np.concatenate([np.empty(0, np.int64), *(law.coordinates for law in laws)])
        rest = np.setdiff1d(np.arange(ambiguity.size), covered)
        steps = ambiguity.steps.mean[rest] + np.outer([-1, 1], ambiguity.steps.std[rest])
        joint = comonotone([*laws, Discrete(rest, steps, np.full(2, 0.5))])
        return ambiguity.radial(joint.embedded(ambiguity.size), joint.weights, attained)


class Cells(Rule):
    """Condition on which of a few cells ``T`` falls in, and forget the shape within each. Safe.

    Given a cell, ``z`` has a known mean and covariance, so every exact rule for `Chebyshev` bounds
    its share. The sum is never above the bound without the shape, and does not converge.
    """

    name = "cells"
    reference = f"{PAPER}, Theorem 1; the law of total expectation"
    needs = "an expression that has an exact rule over Chebyshev"
    exact = False

    def applies(self, task: Task) -> Rows:
        return True

    def build(self, task: Task) -> Counterpart:
        steps, mode, by_cell = task.set.steps, task.set.mode, []
        # Each cell repeats the whole counterpart, and with many pieces the shape gains little.
        counts = piece_counts(task.form)
        cells = int(np.clip(_PIECES_IN_CELLS // counts[np.isfinite(counts)].max(initial=1), 1, 4))
        moments = conditional_moments(task.set.generator, cells)
        for mass, mean, variance in zip(*moments, strict=True):
            centre, second = mode + mean * steps.mean, mean**2 + variance
            if steps.cov is None:
                std = np.sqrt(second * steps.std**2 + variance * steps.mean**2)
                given = ChebyshevData.of(centre, std=std)
            else:
                cov = second * steps.cov + variance * np.outer(steps.mean, steps.mean)
                given = ChebyshevData.of(centre, cov)
            counterpart = replace(_over(task, given), method="exact").counterpart()
            by_cell.append((np.arange(task.size), counterpart * mass))
        note = f"Uses the shape only through {cells} cells of the distance from the mode."
        note = note if cells > 1 else "Does not use the shape."
        return replace(Counterpart.gather(task.size, by_cell), note=note)


class HalfSpace(Rule):
    """Lying in a polytope is at most as likely as lying in a half-space that holds it. Safe.

    The half-space is the one that is the most standard deviations from the mean. It would give the
    exact bound without the shape (Marshall and Olkin 1960), so this is never above that.
    """

    name = "half-space"
    reference = f"Marshall and Olkin (1960); {PAPER}, Theorem 1"
    needs = "a fixed polytope that does not hold the mean"
    exact = False

    def applies(self, task: Task) -> Rows:
        rows = lines.has_pieces(-task.form) & task.form.numeric
        return rows.any() and rows & (at_point(task.form, task.space.mean).constant < 0)

    def build(self, task: Task) -> Counterpart:
        sides = [self._farthest(row) for row in task.single_rows()]
        return OneAggregate().build(task.on(Form.stack(sides)))

    def _farthest(self, task: Task) -> Form:
        """The nonnegative combination of facets that is the most deviations from the mean."""
        facets, moments = -pieces(-task.form).form, task.set.shapeless
        gaps = -at_point(facets, task.space.mean).constant
        lengths = deviation(facets.linear, moments).constant
        scales = 1 / np.where(lengths > 0, lengths, np.where(gaps, np.abs(gaps), 1))
        shares = cp.Variable(facets.size, nonneg=True)
        mixed = (facets * scales).times(Vector.of(shares)).add_up(np.zeros(facets.size, int), 1)
        distance = gaps * scales / (gaps * scales).max() @ shares
        problem = cp.Problem(
            cp.Minimize(deviation(mixed.linear, moments).expr()[0]), [distance == 1]
        )
        solvers.solve(problem, "the nearest point of a polytope")
        shares.value = np.maximum(shares.value, 0)
        return mixed.frozen()


class AtPresentValues(Rule):
    """Choose the rule for a probability once its variables and parameters have values. Safe."""

    name = "gauge"
    reference = f"{PAPER}, Theorem 4 and Corollaries 1 and 3"
    needs = "a polytope"
    exact = False

    def applies(self, task: Task) -> Rows:
        return ~task.form.numeric & (lines.has_pieces(task.form) | lines.has_pieces(-task.form))

    def build(self, task: Task) -> Counterpart:
        note = "The probability of leaving a polytope is exact whenever the mode is inside."
        return computed(_dispatched, task, note=note)


def _over(task: Task, larger: ChebyshevData) -> Task:
    """The same task over a set without a shape."""
    return task.on(task.form.rebuilt(Space([larger])))


def _dispatched(task: Task) -> Floats:
    values = evaluate(task.counterpart())
    if values is None:
        raise UnsupportedError("No rule bounds this probability at the present values.")
    return values
