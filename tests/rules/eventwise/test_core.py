"""A set that gives nothing but its description, and the core's own devices, against grid LPs."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import dro_toolkit as dro
from tests.oracles.conditional import line_grid, plane_grid, ratio_bound

EDGES, SHARES, MEAN = np.array([0.0, 1, 3, 8]), np.array([0.5, 0.3, 0.2]), 2.1
GRID = np.linspace(EDGES[:-1], EDGES[1:], 401).T.ravel()
BINS = np.repeat(np.eye(3), 401, axis=1)
UNITS = [(0, 1), (5e-6, 1e-6), (-3e6, 1e6)]


@pytest.fixture(scope="module")
def histogram():
    """The set that the manual adds."""
    page = (Path(__file__).parents[3] / "docs" / "extending.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", page, flags=re.S | re.M)
    namespace = {}
    exec(next(block for block in blocks if "class Histogram" in block), namespace)

    def uncertain(origin, unit):
        z = dro.Uncertain(
            namespace["Histogram"](origin + unit * EDGES, SHARES, origin + unit * MEAN)
        )
        return (z - origin) / unit

    return uncertain


def on_grid(values, inside=True):
    inside = inside * np.ones(len(GRID))
    return ratio_bound(values * inside, inside, [*(BINS - SHARES[:, None]), GRID - MEAN])


PAYOFFS = {
    "convex": (lambda z: cp.maximum(2 - z, 3 * (z - 2)), np.maximum(2 - GRID, 3 * (GRID - 2))),
    "concave": (lambda z: cp.minimum(z, 4 - z / 2), np.minimum(GRID, 4 - GRID / 2)),
    "smooth concave": (lambda z: cp.sqrt(z + 1), np.sqrt(GRID + 1)),
}


@pytest.mark.parametrize(("origin", "unit"), UNITS)
@pytest.mark.parametrize("name", PAYOFFS)
def test_a_described_set_has_its_expectation_and_its_law(histogram, name, origin, unit):
    function, values = PAYOFFS[name]
    atom = dro.sup_expectation(function(histogram(origin, unit)))
    assert dro.explain(atom).exact
    assert atom.value == approx(on_grid(values), abs=1e-5)
    law = dro.worst_case_distribution(atom)
    points = (law.points - origin) / unit
    assert law.weights @ points == approx(MEAN, abs=1e-6)
    assert law.weights @ np.interp(points, GRID, values) == approx(atom.value, abs=1e-4)
    for edge, below in zip(EDGES[1:], np.cumsum(SHARES), strict=True):
        assert law.weights[points < edge - 1e-6].sum() <= below + 1e-6
        assert law.weights[points <= edge + 1e-6].sum() >= below - 1e-6


@pytest.mark.parametrize(("origin", "unit"), UNITS)
def test_a_described_set_has_probabilities_and_conditioning(histogram, origin, unit):
    z = histogram(origin, unit)
    tail, loss = dro.sup_probability(z >= 7), dro.sup_expectation(cp.abs(z - 2), given=z >= 2)
    assert dro.explain([tail, loss]).exact
    assert tail.value == approx(on_grid(GRID >= 7 - 1e-9), abs=1e-6)
    assert loss.value == approx(on_grid(np.abs(GRID - 2), GRID >= 2 - 1e-9), abs=1e-2)
    assert loss.value >= on_grid(np.abs(GRID - 2), GRID >= 2 - 1e-9) - 1e-7
    assert dro.sup_probability(z >= 8, strict=True).value == approx(0, abs=1e-9)


def test_a_described_set_takes_decisions(histogram):
    z, q = histogram(0, 1), cp.Variable()
    cost = dro.sup_cvar(cp.maximum(q - z, 3 * (z - q)), 0.4)
    optimum = cp.Problem(cp.Minimize(cost)).solve(cp.HIGHS)

    def cvar(order):
        loss, n = np.maximum(order - GRID, 3 * (GRID - order)), len(GRID)
        moments = np.vstack([BINS, GRID])
        equal = np.block([[moments, moments], [np.ones(n), np.zeros(n)]])
        return -linprog(
            np.append(-loss / 0.4, 0 * loss), None, None, equal, [*SHARES, MEAN, 0.4]
        ).fun

    assert dro.explain(cost).exact
    assert [optimum, cost.value] == approx([cvar(q.value)] * 2, abs=1e-6)
    assert optimum <= min(cvar(q.value + step) for step in (-0.05, 0.05)) + 1e-7


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("radius", [0.1, 0.4, 3])
def test_a_wasserstein_ball_given_an_event(norm, radius):
    samples = np.array([[0.0, 1], [2, 0], [3, 2], [1.5, 3]])
    z = dro.Uncertain(dro.Wasserstein(samples, radius, norm=norm, lower=-1, upper=4))
    atom = dro.sup_expectation(cp.pos(z[1] - z[0] + 1), given=z[0] >= 1)
    points = plane_grid(np.append(np.linspace(-1, 4, 21), 1 - 1e-7), np.linspace(-1, 4, 21))
    cost = np.linalg.norm(samples[:, None] - points, norm, axis=2).ravel()
    points, source = np.tile(points, (4, 1)), np.repeat(np.eye(4), len(points), axis=1)
    inside = 1.0 * (points[:, 0] >= 1)
    payoff = np.maximum(points[:, 1] - points[:, 0] + 1, 0) * inside
    truth = ratio_bound(payoff, inside, source - 0.25, [cost - radius])
    assert dro.explain(atom).exact
    assert truth - 1e-6 <= atom.value <= truth + (2e-2 if norm == 2 else 1e-5)


def test_beta_is_used_given_an_event():
    z = dro.Uncertain(dro.MeanMADBeta(0, 1, 0.3, -2, 4))
    grid = line_grid(-2, 4, special=[0, -1.5])
    inside, facts = 1.0 * (grid >= -1.5), [grid, np.abs(grid) - 1, (grid >= 0) - 0.3]
    truth = ratio_bound(np.abs(grid) * inside, inside, facts)
    assert dro.sup_expectation(cp.abs(z), given=z >= -1.5).value == approx(truth, abs=1e-5)


@pytest.mark.parametrize("distance", [3, 1e2, 1e4])
def test_a_rare_event_keeps_its_relative_accuracy(distance):
    """Outside a square each axis has Chebyshev's ``1 / d^2``, and the two can be disjoint."""
    z = dro.Uncertain(dro.Chebyshev([1.0, -2.0], np.diag([4.0, 0.25])))
    atom = dro.sup_probability(cp.max(cp.abs((z - [1, -2]) / [2, 0.5])) >= distance)
    assert atom.value == approx(2 / distance**2, rel=1e-6)


def test_bundles_of_cells_give_what_the_cone_rule_gives():
    """Thirty pieces of one aggregate of twelve coordinates need several matrix inequalities."""
    rng = np.random.default_rng(0)
    root, slopes = rng.normal(size=(12, 12)), np.linspace(-2, 3, 30)
    z, x = dro.Uncertain(dro.Chebyshev(rng.normal(size=12), root @ root.T)), cp.Variable(12)
    x.value = rng.normal(size=12) / 5
    loss = cp.max(slopes * (z @ x) - slopes**2)
    bundled, cone = (dro.sup_expectation(loss, method=name) for name in ("semidefinite", "cone"))
    assert bundled.value == approx(cone.value, rel=1e-6)


@pytest.mark.parametrize("event", [False, True])
def test_rows_take_only_their_own_parts_of_a_shared_description(event):
    def atom(size):
        mean, mad = np.arange(size), np.linspace(0.3, 0.6, 20)[:size]
        shifted = dro.IntervalMAD(mean - 0.1, mean + 0.2, mad, mean - 2, mean + 3)
        z = dro.Uncertain(dro.MeanMAD(mean, mad, mean - 2, mean + 3) if event else shifted)
        x = cp.Variable(size - 1)
        x.value = np.cos(np.arange(size - 1))
        loss, given = cp.maximum(z[1:] - z[:-1] - x, 0.5 * x), [z[0] + z[1] >= 0] * event
        return dro.sup_expectation(loss, given=given), loss, given

    (many, loss, given), few = atom(20), atom(10)[0]
    assert dro.explain(many).size <= 2.5 * dro.explain(few).size
    alone = [dro.sup_expectation(loss[i], given=given).value for i in (0, 1, 7, 18)]
    assert many.value[[0, 1, 7, 18]] == approx(alone, abs=1e-7)


def test_a_rare_event_is_not_exact_where_the_mass_must_lie_on_the_ends():
    z = dro.Uncertain(dro.MeanMAD([0, 0], [1, 0.5], -1, 1))  # z[0] is 1 or -1
    atom = dro.sup_expectation(cp.minimum(-cp.abs(z[0]), z[1] + 5), given=z[1] >= 0.9)
    assert atom.value >= -1 - 1e-7
    assert not dro.explain(atom).exact or atom.value == pytest.approx(-1, rel=1e-7)


@pytest.mark.parametrize("norm", [1, 2])
def test_a_tiny_ball_given_an_event_is_well_scaled(norm):
    samples = np.array([[1, 2], [3, 1], [2, 5], [4, 4.0]])
    z, x = dro.Uncertain(dro.Wasserstein(samples, 1e-6, norm=norm, lower=0, upper=6)), cp.Variable()
    atom = dro.sup_expectation(cp.pos(z[0] + 2 * z[1] - x), given=z[0] >= 2.5)
    problem = cp.Problem(cp.Minimize(0.6 * x + atom))
    assert problem.solve(solver=cp.CLARABEL) == pytest.approx(0.6 * 5 + 3.5, rel=1e-4)


@pytest.mark.parametrize(("radius", "norm"), [(1e8, 2), (1e11, 1)])
def test_a_ball_far_larger_than_its_box_reaches_the_worst_corner(radius, norm):
    samples = np.array([[1, 2], [3, 1], [2, 5], [4, 4.0]])
    z = dro.Uncertain(dro.Wasserstein(samples, radius, norm=norm, lower=0, upper=6))
    atom = dro.sup_expectation(cp.pos(z[0] + 2 * z[1] - 9), given=z[0] >= 2.5)
    assert atom.value == pytest.approx(9, rel=1e-6)
