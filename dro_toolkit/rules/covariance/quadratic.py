"""Quadratics over a mean and second moments."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Product, Square
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions import base as laws
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.laws import along
from dro_toolkit.rules.covariance.moments import deviation, is_free, is_scalar
from dro_toolkit.rules.reductions.splitting import Split
from dro_toolkit.set_data.second_moments import ChebyshevData


def is_square(term: Term) -> Mask:
    """Which entries are squares of affine rows."""
    return term.every(lambda arg: arg.is_affine) & isinstance(term.function, Square)


def _is_quadratic(term: Term) -> Mask:
    if not isinstance(term.function, Product):
        return is_square(term)
    left, right = term.args
    return left.is_affine & right.is_affine & (left.linear.numeric | right.linear.numeric)


def _is_determined(task: Task, form: Form) -> Mask:
    """Which rows have an expectation that is fixed, or largest at the full second moments."""
    moments = task.set
    rows = form.every(_is_quadratic)
    if moments.cov is None:
        rows &= form.every(lambda term: term.dimension == 1)
    return rows & form.convex if moments.at_most else rows


class Quadratic(Rule):
    """``E (a @ z + b)^2 = (a @ mu + b)^2 + a @ cov @ a``, and likewise for products.

    With unknown correlations one square has the variance ``(|a| @ std)^2`` at worst. Exact, unless
    a support may keep the moments from reaching their bound; then safe.
    """

    name = "quadratic"
    reference = "the definition of covariance"
    needs = "a quadratic expression"
    exact_when = "if the support lets the second moments reach their bounds"

    def applies(self, task: Task) -> Rows:
        form = task.form
        single = (form.summand_counts == 1) & form.every(is_square) & form.convex
        return _is_determined(task, form) | single

    def is_exact(self, task: Task) -> Rows:
        fixed = _is_determined(task, task.form) & (not task.set.at_most or task.set.cov is None)
        return fixed | is_free(task) | is_scalar(task)

    def build(self, task: Task) -> Counterpart:
        moments, space = task.set, task.space
        if moments.at_most and (moments.cov is None or moments.size == 1):
            with np.errstate(invalid="ignore"):
                room = np.sqrt((moments.mean - moments.lower) * (moments.upper - moments.mean))
            moments = ChebyshevData.of(moments.mean, std=np.fmin(moments.std, room))
        summands = [at_point(task.form, space.mean)]
        for weights, term in task.form.terms:
            row, entries, factors = weights.entries
            slopes = [arg.linear.take(entries) for arg in term.args]
            if len(slopes) == 1:
                spread = Form.free(space, deviation(slopes[0], moments))
                second = at_point(Form.call(Square(), [spread]), space.mean)
            else:
                second = _covariances(slopes[0], slopes[1], moments)
            summands.append(second.times(factors).add_up(row, task.size))
        return Counterpart.of(Vector.sum(summands))

    def law(self, task: Task) -> laws.Law | None:
        moments = task.set
        if not moments.at_most and _is_determined(task, task.form).all():
            return laws.Product([])
        if not is_free(task).all():
            return None
        if moments.cov is not None:
            return ChebyshevData.of(moments.mean, moments.cov).member(np.arange(moments.size))
        ((weights, term),) = task.form.terms
        rows = term.args[0].linear.take(weights.cols)
        direction = rows if rows.size == 1 else Matrix.selector(rows.cols, moments.size)
        direction = direction.add_up(np.zeros(direction.size, dtype=np.int64), 1)
        return along(moments, direction, np.array([-1.0, 1.0]), np.full(2, 0.5))


class QuadraticPart(Split):
    """Quadratic terms are settled by the moments, so they split off from the rest. Exact.

    If the moments are upper bounds, a convex rest is worst at the bounds too.
    """

    name = "quadratic-part"
    reference = Quadratic.reference
    needs = "a sum with quadratic terms"

    def labels(self, task: Task, summands: Form, owner: Ints) -> Ints:
        allowed = (task.form.convex & is_free(task)) | (not task.set.at_most)
        return 1 * (_is_determined(task, summands) & allowed[owner])


class QuadraticUncorrelated(Rule):
    """A sum of squares when only the standard deviations are known.

    The largest ``trace(A.T @ A @ cov)`` over covariances with that diagonal is the least
    ``sum(y)`` with ``diag(y) >= S A.T A S``, ``S = diag(std)``, by semidefinite duality. Exact on
    free support; safe on a box.
    """

    name = "quadratic-correlations"
    reference = "semidefinite duality"
    needs = "a sum of squares with fixed weights"
    limit = SizeLimit(100, "rows in matrix inequalities", free=10)
    exact_when = "on an unbounded support"

    def applies(self, task: Task) -> Rows:
        if task.set.cov is not None:
            return False
        rows = task.form.every(is_square) & task.form.convex
        return np.logical_and.reduce([rows, *(weights.numeric for weights, _ in task.form.terms)])

    def is_exact(self, task: Task) -> Rows:
        return is_free(task)

    def size(self, task: Task) -> Floats:
        return 1.0 * task.form.dimension + task.form.summand_counts

    def build(self, task: Task) -> Counterpart:
        ((weights, term),) = task.form.terms
        values, constraints = [], []
        for i in range(task.size):
            row = weights.take(np.array([i]))
            linear = term.args[0].linear.take(row.cols) * np.sqrt(row.vals)
            used = np.unique(linear.cols)
            scaled, prices = (
                linear.expr(used) @ np.diag(task.set.std[used]),
                cp.Variable(len(used)),
            )
            block = cp.bmat([[cp.diag(prices), scaled.T], [scaled, np.eye(linear.size)]])
            constraints.append(block >> 0)
            values.append(Vector.of(cp.sum(prices)))
        return Counterpart.of(
            Vector.stack(values) + at_point(task.form, task.space.mean), constraints
        )


def _covariances(left: Matrix, right: Matrix, moments: ChebyshevData) -> Vector:
    """``left[i] @ cov @ right[i]``, where one of the two is numeric."""
    known = (left * left.numeric + right * ~left.numeric).value
    row, cols, values = (right * left.numeric + left * ~left.numeric).entries
    pulled = (known * moments.std**2).tocsr() if moments.cov is None else known @ moments.cov
    return (values * np.ravel(pulled[row, cols])).add_up(row, left.size)
