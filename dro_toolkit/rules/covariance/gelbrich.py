"""A Gelbrich ball: ``z = y + radius * v``, with known moments of ``y`` and ``E |v|^2 <= 1``."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Square
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import multiplies_out, piece_counts, pieces
from dro_toolkit.analysis.reductions import norms
from dro_toolkit.analysis.scenarios import at_point, values_at
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.bounds.trust_region import maximize_on_axes
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.settings import growing
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.closed_forms import by_cantelli_factor
from dro_toolkit.rules.covariance.moments import deviation
from dro_toolkit.rules.covariance.quadratic import is_square
from dro_toolkit.rules.eventwise.laws import tail_law, worst_law
from dro_toolkit.set_data.gelbrich import GelbrichData
from dro_toolkit.set_data.supports import EllipsoidData

_NGUYEN = "Nguyen, Shafieezadeh-Abadeh, Filipovic and Kuhn (2021)"


class GelbrichAffine(Rule):
    """``m + k s + sqrt(1 + k^2) r`` for a row with the nominal mean ``m`` and deviation ``s``.

    Its mean and deviation range over a disc of radius ``r = radius * norm(slopes)`` about
    ``(m, s)``. ``k`` is 0 for the expectation, and Cantelli's ``sqrt((1 - eps) / eps)`` for the
    CVaR and the quantile. A probability is the ``eps`` at which the quantile is zero. Exact.
    """

    name = "gelbrich"
    reference = _NGUYEN
    needs = "an affine expression"

    def applies(self, task: Task) -> Rows:
        if task.operator == "probability":
            return task.form.is_affine & (task.form.fixed | task.value_only)
        return task.form.is_affine

    def build(self, task: Task) -> Counterpart:
        if task.operator == "probability":
            return computed(_tail_probabilities, task)
        ball, linear = task.set, task.form.linear
        mean, reach = at_point(task.form, ball.center), _reach(linear, ball)
        if task.operator == "expectation":
            return reach + mean
        spread = by_cantelli_factor(Counterpart.of(deviation(linear, ball.nominal)), task)
        return growing(reach * task.eps**-0.5, task.eps_setting, -0.5) + spread + mean

    def law(self, task: Task) -> Law:
        return tail_law(task) if len(task.eps) else worst_law(task)


class GelbrichPieces(Rule):
    """Charge the price ``g`` for ``|v|^2``: each piece then gains ``radius^2 |a_k|^2 / (4 g)``.

    So ``sup E max_k (a_k @ z + b_k)`` is the least value over ``g >= 0`` of ``g`` plus the same for
    the raised pieces over the nominal mean and covariance, which has second-order cones for two
    pieces or one aggregate. Exact if the rule for that is.
    """

    name = "gelbrich"
    reference = _NGUYEN
    needs = "a convex piecewise-linear expression"
    limit = SizeLimit(200_000, "coefficients of pieces", free=1_000)

    def applies(self, task: Task) -> Rows:
        return np.isfinite(piece_counts(task.form))

    def size(self, task: Task) -> Floats:
        return piece_counts(task.form) * task.form.dimension * multiplies_out(task.form)

    def build(self, task: Task) -> Counterpart:
        affine, bounds, ball = pieces(task.form), UpperBounds(), task.set
        sloped = np.flatnonzero(affine.form.dimension)
        moved = _reach(affine.form.linear.take(sloped), ball)
        reach = bounds.affine(moved.value)
        price, gain = Vector.of(cp.Variable(task.size)), Vector.of(cp.Variable(len(sloped)))
        each = price.take(affine.owner[sloped])
        legs = Vector.stack([reach, gain - each]).expr((2, len(sloped)))
        raised = _over_nominal(affine.form + gain.add_up(sloped, affine.form.size), ball)
        rest = task.on(raised.largest(affine.counts)).counterpart()
        charged = bounds.attach(price * (task.form.dimension > 0)).subject_to(moved.constraints)
        return (rest + charged).subject_to([cp.SOC((gain + each).expr(), legs, axis=0)])

    def law(self, task: Task) -> Law:
        return worst_law(task)


class GelbrichSquare(Rule):
    """``sup E (a @ z + b)^2 = (sqrt(m^2 + s^2) + r)^2``, in the terms of `GelbrichAffine`. Exact.

    The least value over ``b`` is the worst-case variance ``(s + r)^2``.
    """

    name = "gelbrich"
    reference = _NGUYEN
    needs = "the square of an affine expression"

    def applies(self, task: Task) -> Rows:
        form = task.form
        return _is_sum_of_squares(form) & (form.summand_counts == 1) & (form.linear.counts == 0)

    def build(self, task: Task) -> Counterpart:
        ((weights, term),), ball = task.form.terms, task.set
        _, entries, factors = weights.entries
        inner, bounds, rows = term.args[0].take(entries), UpperBounds(), np.arange(task.size)
        spread = bounds.affine(deviation(inner.linear, ball.nominal))
        legs = Vector.scatter(
            2 * task.size, [(2 * rows, at_point(inner, ball.center)), (2 * rows + 1, spread)]
        )
        reach = _reach(inner.linear, ball)
        root = norms(legs, np.repeat(rows, 2), task.size, 2) + reach.value
        square = Form.call(Square(), [Form.free(task.space, root.nonnegative())])
        value = at_point(square, ball.center).times(factors) + task.form.offset
        return bounds.attach(value).subject_to(reach.constraints)

    def law(self, task: Task) -> Law:
        return _quadratic_law(task)


class GelbrichQuadratic(Rule):
    """``sup E |M w + radius A v|^2 + radius c @ v`` for ``w = (1, u)``: squares and a slope.

    It is the least ``trace(T) + g`` such that the row is below ``w @ T @ w + g |v|^2`` everywhere,
    which by Schur's complement is one matrix inequality. Exact.
    """

    name = "gelbrich"
    reference = "Kuhn, Mohajerin Esfahani, Nguyen and Shafieezadeh-Abadeh (2019)"
    needs = "a sum of squares with fixed weights, plus an affine expression"
    limit = SizeLimit(100, "rows in matrix inequalities", free=12)

    def applies(self, task: Task) -> Rows:
        numeric = [weights.numeric for weights, _ in task.form.terms]
        return np.logical_and.reduce([_is_sum_of_squares(task.form), *numeric])

    def size(self, task: Task) -> Floats:
        form = task.form
        return (1.0 + task.set.size + form.dimension + form.summand_counts) * ~form.fixed

    def build(self, task: Task) -> Counterpart:
        rows = [
            computed(_quadratic_values, row) if row.form.fixed[0] else _by_matrix_inequality(row)
            for row in task.single_rows()
        ]
        return Counterpart.gather(
            task.size, list(zip(np.arange(task.size)[:, None], rows, strict=True))
        )

    def law(self, task: Task) -> Law:
        return _quadratic_law(task)


class GelbrichJensen(Rule):
    """``E f(z) <= f(E z)`` for concave ``f``, and the mean lies in a ball (Jensen 1906).

    Exact if ``f`` is affine or piecewise linear, since rare outliers can then carry the
    covariance at no cost. Safe otherwise.
    """

    name = "jensen"
    reference = "Jensen's inequality"
    needs = "an expression that is concave in z"
    exact_when = "for a piecewise-linear expression"

    def applies(self, task: Task) -> Rows:
        return task.form.concave

    def is_exact(self, task: Task) -> Rows:
        return task.form.convex | np.isfinite(piece_counts(-task.form))

    def build(self, task: Task) -> Counterpart:
        ball = task.set
        means = replace(
            EllipsoidData.of(ball.center, ball.radius * np.eye(ball.size)), name=ball.name
        )
        return task.on(task.form.rebuilt(Space([means])), operator="value").counterpart()

    def law(self, task: Task) -> Law:
        return worst_law(task)


def _reach(linear: Matrix, ball: GelbrichData) -> Counterpart:
    """``radius * norm(row)`` for each row."""
    rows, _, values = linear.entries
    return growing(Counterpart.of(norms(values, rows, linear.size, 2) * ball.radius), ball.setting)


def _over_nominal(affine: Form, ball: GelbrichData) -> Form:
    """Affine rows over the nominal set, in which a coordinate without variance is a constant."""
    (rows, cols, values), varies = affine.linear.entries, ball.nominal.std > 0
    linear = Matrix.of((affine.size, ball.size), rows, cols, values * varies[cols])
    return Form(
        Space([ball.nominal]), affine.offset + affine.linear.dot(ball.center * ~varies), linear
    )


def _tail_probabilities(task: Task) -> Floats:
    ball, linear = task.set, task.form.linear
    gap = -at_point(task.form, ball.center).value
    spread, reach = deviation(linear, ball.nominal).value, _reach(linear, ball).value.value
    with np.errstate(all="ignore"):
        room = (gap - reach) * (gap + reach)
        kappa = room / (gap * spread + reach * np.sqrt(spread**2 + room))
    holds = gap < 0 if task.options.strict else gap <= 0
    return np.where(reach == 0, holds, np.where(gap <= reach, 1, 1 / (1 + kappa**2)))


def _is_sum_of_squares(form: Form) -> Mask:
    return form.every(is_square) & form.convex & ~form.is_affine


def _roots(row: Form) -> Form:
    """The affine rows whose squares are the terms of one row."""
    ((weights, term),) = row.terms
    return term.args[0].take(weights.cols) * np.sqrt(weights.vals)


def _by_matrix_inequality(row: Task) -> Counterpart:
    ball, roots, used = row.set, _roots(row.form), row.form.touches.indices.astype(np.int64)
    slopes, tilt = roots.linear.expr(used), ball.radius / 2 * row.form.linear.expr(used)
    middle = at_point(roots, ball.center).expr((roots.size, 1))
    factor = ball.nominal.factor[used]
    nominal = cp.hstack([middle, slopes @ factor]) if factor.size else middle
    order, moved = nominal.shape[1], ball.radius * slopes
    above, price = cp.Variable((order, order), symmetric=True), cp.Variable()
    corner = -np.eye(order, 1) @ tilt
    matrix = cp.bmat(
        [
            [above, corner, nominal.T],
            [corner.T, price * np.eye(len(used)), moved.T],
            [nominal, moved, np.eye(roots.size)],
        ]
    )
    value = Vector.of(cp.trace(above) + price) + at_point(row.form.affine_part, ball.center)
    return Counterpart.of(value, [matrix >> 0])


def _quadratic_law(task: Task) -> Discrete:
    """Any nominal law, with the best move of each of its points: a trust-region problem."""
    ball, roots = task.set, _roots(task.form)
    nominal = ball.member(np.arange(ball.size)).listed()
    points, shares = nominal.embedded(ball.size), np.sqrt(nominal.weights)[:, None]
    slopes = roots.linear.value.toarray()
    gradients = 2 * (points @ slopes.T + roots.offset.value) @ slopes
    gradients += task.form.linear.value.toarray()
    curvatures, axes = np.linalg.eigh(2 * slopes.T @ slopes)
    # Transposed, the curvatures of all points together are in ascending order.
    pulls = (shares * gradients @ axes).T
    moves = maximize_on_axes(pulls.ravel(), np.repeat(curvatures, len(points)), ball.radius)
    moved = points + (axes @ moves.reshape(pulls.shape)).T / shares
    return Discrete(np.arange(ball.size), moved, nominal.weights)


def _quadratic_values(row: Task) -> Floats:
    if row.form.is_affine[0]:
        return GelbrichAffine().build(row).value.value
    law = _quadratic_law(row)
    return law.weights @ values_at(row.form, law.points)
