"""The expectation of any function over an `EventWise`, through its worst value in each scenario."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.analysis.rewriting import Places, in_places
from dro_toolkit.analysis.scenarios import at, guard
from dro_toolkit.analysis.supports import Copies
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic import solvers
from dro_toolkit.conic.cones import ConicSystem
from dro_toolkit.conic.maximise import constraints_on
from dro_toolkit.conic.region import ConicRegion
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.errors import SolveError, TooLargeError, UnboundedError, UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.duality import support_function
from dro_toolkit.rules.eventwise.union import by_scenario, worst_point
from dro_toolkit.set_data.knowledge import Knowledge
from dro_toolkit.tolerances import SOLVER_NOISE, TINY

_MOST_SEARCHES = 20_000
"""How many worst points, one for each scenario and round, the search for a law may ask for."""
_ROUNDS = 200
_NO_GAIN = 1e-5
"""Beside the range of the payoff, a new point that gains this little ends the search."""


class ByScenario(Rule):
    """Charge a price ``b_E`` for the mean in each event ``E`` (Chen, Sim and Xiong 2020).

    With ``a_s`` the worst value of ``f(z) - sum over E that hold s of b_E @ z`` on support ``s``,
    and ``h_E`` the largest ``b_E @ mean`` that the set allows, ``sup E f`` is the least value over
    the prices of the largest ``sum of p_s (a_s + sum over E that hold s of h_E)`` over the
    probabilities. The worst values go to the rules for a support, so ``f`` may hold rules with
    events or breakpoints, and a second stage.

    Exact if those rules are, unless the means are forced onto the edge of a support: no price may
    then outweigh an ``f`` that grows fast, or is infinite, where no mass can lie (Isii 1962).
    """

    name = "scenarios"
    reference = "Chen, Sim and Xiong (2020), Theorem 1"
    needs = "an expression with a worst value on the support of each scenario"
    exact_when = "if the means can lie inside the supports, or these are bounded"

    def applies(self, task: Task) -> Rows:
        return True

    def is_exact(self, task: Task) -> Rows:
        if task.set.knowledge.interior:
            return True
        bounded = np.isfinite(task.space.upper - task.space.lower).all()
        tame = bounded and not task.form.coefficients_per_point
        return tame | task.form.concave | np.isfinite(piece_counts(task.form))

    def build(self, task: Task) -> Counterpart:
        knowledge, rows = task.set.knowledge, task.size
        cases, places = by_scenario(task.form, knowledge.scenarios)
        form, credit = cases.form, Counterpart.of(np.zeros(cases.form.size))
        if (priced := _priced(knowledge)).size:
            prices = Vector.of(cp.Variable(rows * len(priced)))
            form, credit = form - _charges(task, places, prices), _credits(knowledge, prices)
        worst = task.on(form, operator="value").counterpart() + credit
        row = np.repeat(np.arange(rows), cases.total)
        if knowledge.probabilities is None:
            return (worst * np.tile(knowledge.shares, rows)).add_up(row, rows)
        laws = _copies(knowledge.probabilities, np.arange(cases.total), rows)
        mean = support_function(laws, row, worst.value, rows)
        return replace(worst, value=worst.value * 0.0).add_up(row, rows) + mean

    def law(self, task: Task) -> Law:
        """Add the worst points at the prices of the best law so far, until none gains."""
        knowledge, size = task.set.knowledge, task.space.size
        cases, places = by_scenario(task.form, knowledge.scenarios)
        count, each = cases.total, np.arange(cases.total)
        where = places.of(np.repeat(cases.case, size), np.tile(np.arange(size), count))

        def values(form: Form, points: Floats) -> Floats:
            placed = np.zeros((1, places.space.size))
            placed[0, where] = points.ravel()
            return at(form, each, placed, 0 * each).value

        points = [task.set.points]
        payoffs = [values(cases.form, points[0])]
        prices, searches = np.zeros(len(_priced(knowledge))), 0
        for _ in range(_ROUNDS):
            searches += int(np.sum(cases.form.dimension > 0))
            if searches > max(_MOST_SEARCHES, task.options.max_size or 0):
                raise TooLargeError(
                    f"A worst-case law would take more than {_MOST_SEARCHES:,} searches of a "
                    "support; use fewer scenarios, or raise max_size."
                )
            charges = _charges(task, places, Vector.of(prices))
            points.append(
                _worst_points(task.on(cases.form - charges, operator="value"), places, cases.case)
            )
            payoffs.append(values(cases.form, points[-1]))
            net = np.array(payoffs) - [values(charges, listed) for listed in points]
            settled = (net[-1] - net[:-1].max(axis=0)).max() <= _NO_GAIN * np.ptp(payoffs)
            weights, prices = _best_law(knowledge, np.array(points), np.array(payoffs))
            if not prices.size or (settled and len(points) > 2):
                return Discrete(np.arange(size), np.vstack(points), weights).listed()
        raise SolveError(f"The search for a worst-case law has not settled in {_ROUNDS} rounds.")


def _priced(knowledge: Knowledge) -> Ints:
    """The pairs of an event and a coordinate, flat, about whose mean something is stated."""
    means = knowledge.means
    return np.flatnonzero(np.isin(means.columns, means.system.matrix.indices))


def _charges(task: Task, places: Places, prices: Vector) -> Form:
    """For each row and scenario, the prices times z, in standard units about the events' means."""
    knowledge, space = task.set.knowledge, task.space
    means, count = knowledge.means, len(knowledge.means)
    event, coordinate = np.divmod(np.tile(_priced(knowledge), task.size), space.size)
    owner = event + count * np.repeat(np.arange(task.size), len(event) // task.size)
    slopes = prices * (1 / means.unit[coordinate])
    by_event = Form(
        space,
        (slopes * -means.origin[event, coordinate]).add_up(owner, task.size * count),
        Matrix.of((task.size * count, space.size), owner, coordinate, slopes),
    )
    guard(task.size * knowledge.events.nnz * space.size)
    summed = by_event.apply(_by_scenario(knowledge, task.size))
    return in_places(
        summed, np.arange(summed.size), np.tile(knowledge.scenarios, task.size), places
    )


def _credits(knowledge: Knowledge, prices: Vector) -> Counterpart:
    """For each row and scenario, the most that the means of its events can be worth."""
    means, priced = knowledge.means, _priced(knowledge)
    rows, count = prices.size // len(priced), len(means)
    copies = _copies(means.system, means.columns.ravel()[priced], rows)
    owner = (count * np.arange(rows)[:, None] + means.cone_owner).ravel()
    # The center is zero, so only the cones need their owners.
    worth = support_function(
        copies._replace(cone_owner=owner),
        np.zeros(prices.size, dtype=np.int64),
        prices,
        rows * count,
    )
    return Counterpart.of(worth.value.apply(_by_scenario(knowledge, rows)), worth.constraints)


def _by_scenario(knowledge: Knowledge, rows: int) -> sp.csr_array:
    """Sums, within each row, over the events that hold a scenario."""
    return sp.csr_array(sp.kron(sp.eye_array(rows), knowledge.events.T, format="csr"))


def _copies(system: ConicSystem, columns: Ints, count: int) -> Copies:
    """Copies of the set of these columns of a system."""
    eye, every = sp.eye_array(count), np.arange(count)
    basis, matrix = (
        sp.csr_array(sp.kron(eye, block, format="csr"))
        for block in (sp.eye_array(system.width, format="csr")[columns], system.matrix)
    )
    offset, cones = np.tile(system.offset, count), system.cones.repeated(count)
    region = ConicRegion(np.zeros(basis.shape[0]), basis, matrix, offset, cones)
    return Copies(region, np.repeat(every, len(system.cones.sizes)), np.repeat(every, system.width))


def _worst_points(each: Task, places: Places, scenarios: Ints) -> Floats:
    """One for each row, on the support of its scenario."""
    try:
        rows = zip(each.single_rows(), scenarios, strict=True)
        return np.array([worst_point(row, places, scenario) for row, scenario in rows])
    except UnboundedError:
        raise UnsupportedError(
            "On unbounded supports a worst-case law is known only for a piecewise-linear "
            "expression without events; bound the supports."
        ) from None


def _best_law(knowledge: Knowledge, points: Floats, payoffs: Floats) -> tuple[Floats, Floats]:
    """The best weights for some points in each scenario, one round a row; and the prices there."""
    means, (rounds, count, size) = knowledge.means, points.shape
    unit, typical = max(np.ptp(payoffs), TINY), np.tile(knowledge.typical, rounds)
    shares = cp.Variable(rounds * count, nonneg=True)
    weights = cp.multiply(typical, shares)
    p = cp.sum(cp.reshape(weights, (rounds, count), order="C"), axis=0)
    if (limits := knowledge.probabilities) is None:
        constraints = [p / knowledge.shares == 1]
    else:
        v = cp.Variable(limits.width)
        constraints = [v[:count] == p, *constraints_on(limits, v)]
    link = None
    if (priced := _priced(knowledge)).size:
        pairs, moments = knowledge.events.tocoo(), cp.Variable(means.system.width)
        gaps = (points[:, pairs.col] - means.origin[pairs.row]) / means.unit
        rows, columns = np.broadcast_arrays(
            size * pairs.row[:, None] + np.arange(size),
            (count * np.arange(rounds)[:, None] + pairs.col)[:, :, None],
        )
        shape = (len(means) * size, shares.size)
        table = sp.csr_array((gaps.ravel(), (rows.ravel(), columns.ravel())), shape)
        link = table[priced] @ weights == moments[means.columns.ravel()[priced]]
        both = cp.hstack([knowledge.events @ p, moments])
        constraints += [link, *constraints_on(means.perspective, both)]
    gains = (payoffs.ravel() - payoffs.max()) / unit
    problem = cp.Problem(cp.Maximize(gains @ weights), constraints)
    if not np.isfinite(solvers.solve(problem, "a worst-case law")):
        raise SolveError("The search for a worst-case law found none; rescale the data.")
    prices = np.empty(0) if link is None else unit * np.ravel(link.dual_value)
    return typical * shares.value * (shares.value > SOLVER_NOISE), prices
