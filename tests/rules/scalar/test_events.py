"""Intervals, sums, boxes and polytopes."""

from functools import reduce

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles.tails import KINDS, assert_member, grid, largest, mesh, random_set

COV = np.array([[1.5, -0.6], [-0.6, 0.8]])
FACES, SIDES = np.array([[1, 1], [-1, 0.5], [0.2, -1]]), np.array([3, 4, 2.5])


def assert_sharp(atom, ambiguity, holds, tolerance=1e-4):
    """The atom is labelled exact, and a law of the set has its value."""
    assert dro.explain(atom).exact
    law = dro.worst_case_distribution(atom)
    assert_member(ambiguity, law)
    assert law.weights @ holds(law.points) == pytest.approx(atom.value, abs=tolerance)


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_an_interval(kind, bounded):
    ambiguity = random_set(np.random.default_rng(40 + KINDS.index(kind)), kind, bounded=bounded)
    z, low, high = dro.Uncertain(ambiguity), ambiguity.mean - 0.3, ambiguity.mean + 4.1
    points = grid(ambiguity, [low, high])

    def inside(points):
        return (points >= low) & (points <= high)

    upper = dro.sup_probability([z >= low, z <= high])
    lower = dro.inf_probability(cp.abs(z - (low + high) / 2) <= 2.2)
    assert -1e-7 <= upper.value - largest(ambiguity, points, inside(points)) <= 2e-3
    assert -1e-7 <= 1 - lower.value - largest(ambiguity, points, ~inside(points)) <= 2e-3
    assert_sharp(upper, ambiguity, inside)
    assert_sharp(lower, ambiguity, inside)


def test_textbook_and_degenerate_events():
    z, y = dro.Uncertain(dro.Chebyshev(5, std=2)), dro.Uncertain(dro.MeanMAD(3, 1, 0, 10))
    widths = np.array([1, 4, 2e4])
    np.testing.assert_allclose(
        dro.sup_probability(cp.abs(z - 5) >= widths).value, [1, 0.25, 1e-8], 1e-6
    )
    assert dro.sup_probability(y == 3).value == pytest.approx(1 - 1 / 6 - 1 / 14)
    assert dro.sup_probability(0.1 * y == 0.5).value == pytest.approx(0.25)
    assert dro.sup_probability([y >= 5, y <= 5], strict=True).value == 0
    assert dro.sup_probability([y >= 5, y <= 4]).value == 0
    assert dro.sup_probability(cp.pos(y - 5) >= 0).value == 1
    assert dro.sup_probability(cp.pos(y - 5) >= 0, strict=True).value == pytest.approx(0.25)
    assert dro.inf_probability([y >= 0, y <= 10]).value == 1
    assert dro.sup_probability(cp.abs(0.1 * y - 0.3) >= 0.7).value == pytest.approx(1 / 14)


def test_the_insurance_portfolio_meets_theorem_8():
    means, mads = [1.02020134, 1.69045885, 2.52186826], [0.63424444, 0.66743717, 0.99569759]
    total = cp.sum(dro.Uncertain(dro.MeanMAD(means, mads, 0)))
    atom = dro.sup_probability(total >= np.array([6, 10, 20]))
    assert atom.value == pytest.approx([0.87208807, 0.24094315, 0.07778512])


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_the_tail_of_a_sum(kind, bounded):
    ambiguity = random_set(np.random.default_rng(KINDS.index(kind)), kind, size=2, bounded=bounded)
    weights = np.array([1, -0.6])
    points = mesh(*(grid(ambiguity, index=i, count=25) for i in range(2)))
    total, levels = (
        weights @ dro.Uncertain(ambiguity),
        weights @ ambiguity.mean + np.array([-0.5, 0.7, 3.5, 5]),
    )
    curve = dro.sup_probability(total >= levels).value
    for level, value in zip(levels, curve, strict=True):
        atom = dro.sup_probability(2 * total >= 2 * level)
        # A safe bound on one entry can afford rules that one on the whole curve cannot.
        assert largest(ambiguity, points, points @ weights >= level) <= atom.value + 1e-6
        assert atom.value <= value + 1e-6
        assert dro.explain(atom).exact or not ambiguity.at_most
        if dro.explain(atom).exact:
            assert atom.value == pytest.approx(value)
            assert_sharp(atom, ambiguity, lambda p, level=level: p @ weights >= level)


def test_the_top_of_a_sum():
    total = cp.sum(dro.Uncertain(dro.MeanMAD([0, 0], [0.02, 0.1], -1, [0.1, 0.7])))
    assert dro.sup_probability(total >= 0.8).value == pytest.approx(0.1 / 1.4)
    assert dro.sup_probability(total >= 0.8, strict=True).value == 0
    assert dro.sup_probability(total >= 0.81).value == 0


@pytest.mark.parametrize("kind", KINDS)
def test_a_box_under_unknown_dependence(kind):
    ambiguity = random_set(np.random.default_rng(4), kind, size=2)
    z, top = dro.Uncertain(ambiguity), ambiguity.mean + 0.9 * (ambiguity.upper - ambiguity.mean)
    points = mesh(*(grid(ambiguity, [top[i]], i, count=15) for i in range(2)))
    under, over = dro.inf_probability([z <= top]), dro.sup_probability([z >= top])
    assert largest(ambiguity, points, (points > top).any(axis=1)) <= 1 - under.value + 1e-7
    assert largest(ambiguity, points, (points >= top).all(axis=1)) <= over.value + 1e-7
    assert_sharp(under, ambiguity, lambda p: (p <= top).all(axis=1))
    assert_sharp(over, ambiguity, lambda p: (p >= top).all(axis=1))


def test_a_box_under_independence():
    ambiguity = dro.MeanMAD(np.zeros(3), 0.05, -1, 1, independent=True)
    atom = dro.inf_probability([dro.Uncertain(ambiguity) <= 0.25])
    assert atom.value == pytest.approx(0.729)
    assert_sharp(atom, ambiguity, lambda p: (p <= 0.25).all(axis=1))


def test_an_independent_sum_is_safe():
    ambiguity = dro.MeanMAD(np.zeros(4), 0.3, -1, 1, independent=True)
    atom = dro.sup_probability(cp.sum(dro.Uncertain(ambiguity)) >= 3)
    markov = dro.sup_probability(cp.sum(dro.Uncertain(ambiguity)) >= 3, method="markov")
    assert atom.value == pytest.approx(markov.value)
    points = mesh(*[[-1, 0, 1]] * 4)
    weights = np.where(points == 0, 0.7, 0.15).prod(axis=1)
    assert weights[points.sum(axis=1) >= 3].sum() <= atom.value + 1e-9 < 0.05
    assert not dro.explain(atom).exact


@pytest.mark.parametrize("scale", [1e-5, 1, 1e5])
def test_polytopes_with_a_covariance(scale):
    mean = np.array([0.3, -0.2])
    plain = dro.Chebyshev(mean, COV)
    z, points = (
        dro.Uncertain(dro.Chebyshev(mean * scale, COV * scale**2)),
        mesh(*[np.linspace(-7, 7, 57)] * 2),
    )
    stay = dro.inf_probability([FACES @ z <= SIDES * scale])
    reach = dro.sup_probability([z[0] >= scale, FACES[0] @ z >= 2 * scale])
    cantelli = dro.sup_probability(FACES[0] @ z >= 3 * scale)

    def within(p):
        return (p @ FACES.T < SIDES).all(axis=1)

    def corner(p):
        return (p[:, 0] >= 1) & (p.sum(axis=1) >= 2)

    assert -1e-7 <= 1 - stay.value - largest(plain, points, ~within(points)) <= 0.02
    assert -1e-7 <= reach.value - largest(plain, points, corner(points)) <= 0.02
    assert cantelli.value == pytest.approx(1.1 / (1.1 + 2.9**2))
    if scale == 1:
        assert_sharp(stay, plain, within)
        assert_sharp(reach, plain, corner)
        assert_sharp(cantelli, plain, lambda p: p.sum(axis=1) >= 3)


def test_many_faces_tend_to_a_disc():
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    z = dro.Uncertain(dro.Chebyshev(np.zeros(2), np.eye(2)))
    assert dro.inf_probability([normals @ z <= 3]).value == pytest.approx(1 - 2 / 9, abs=1e-6)


def test_flat_polytopes_and_a_singular_covariance():
    z = dro.Uncertain(dro.Chebyshev([0, 0], np.eye(2)))
    flat = [z[0] >= 1, z[0] <= 1, z[1] >= 1]
    assert dro.sup_probability(flat).value == pytest.approx(1 / 3)
    assert dro.sup_probability(flat, strict=True).value == 0
    twins = dro.Uncertain(dro.Chebyshev([0, 0], np.ones((2, 2))))
    assert dro.sup_probability(twins[0] >= twins[1]).value == 1
    assert dro.sup_probability(twins[0] >= twins[1], strict=True).value == 0
    assert dro.inf_probability([twins[0] <= twins[1], twins[0] <= 2]).value == pytest.approx(0.8)


@pytest.mark.parametrize("at_most", [True, False])
def test_polytopes_with_marginals(at_most):
    ambiguity = dro.MeanMAD([0.5, -0.25], [0.5, 0.25], [-3, -2], [4, 3], at_most=at_most)
    z, points = dro.Uncertain(ambiguity), mesh(np.linspace(-3, 4, 57), np.linspace(-2, 3, 41))
    # The last face only touches the support, so it is never broken.
    stay = dro.inf_probability([FACES @ z <= SIDES, z[0] - z[1] <= 6])
    reach = dro.sup_probability([z[0] >= 1, cp.sum(z) >= 2])
    leave = largest(ambiguity, points, (points @ FACES.T >= SIDES).any(axis=1))
    enter = largest(ambiguity, points, (points[:, 0] >= 1) & (points.sum(axis=1) >= 2))
    for atom, gap in ((stay, 1 - stay.value - leave), (reach, reach.value - enter)):
        assert dro.explain(atom).exact == at_most
        assert -1e-7 <= gap <= 0.01
    assert dro.sup_probability([cp.sum(z) >= 2, cp.sum(z) <= 2, z[0] >= 1], strict=True).value == 0


def test_a_bounded_vector_and_a_curved_event_are_safe():
    ambiguity = dro.Chebyshev([0.3, -0.2], COV, lower=-3, upper=3)
    z, points = dro.Uncertain(ambiguity), mesh(*[np.linspace(-3, 3, 25)] * 2)
    x = cp.Variable(2, value=np.ones(2))
    atom = dro.sup_probability(x @ z >= 3)
    computed = largest(ambiguity, points, points.sum(axis=1) >= 3)
    assert computed - 1e-7 <= atom.value <= 1.1 / (1.1 + 2.9**2) + 1e-7
    assert not dro.explain(atom).exact
    ball = dro.sup_probability(cp.sum_squares(dro.Uncertain(dro.Chebyshev([0, 0], COV))) >= 9)
    assert ball.value == pytest.approx(np.trace(COV) / 9)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("bound", [dro.sup_probability, dro.inf_probability])
def test_curved_spellings_of_plain_events(bound, strict):
    z, levels = dro.Uncertain(dro.MeanMADBeta(0, 1.5, 0.4, -4, 6)), np.array([-5, -4, 0, 3, 6, 7])
    for curved, plain in (
        (cp.exp(z) >= np.exp(levels), z >= levels),
        (cp.log(8 - z) >= np.log(8 - levels), z <= levels),
        (2 * cp.square(z - 1) <= 2 * levels * np.abs(levels), cp.abs(z - 1) <= levels),
    ):
        atom = bound(curved, strict=strict)
        assert atom.value == pytest.approx(bound(plain, strict=strict).value)
        assert dro.explain(atom).exact


@pytest.mark.parametrize("count", [5, 40])
def test_an_independent_sum_lies_between_a_member_and_chernoff(count):
    ambiguity = dro.MeanMAD(np.full(count, 2), 0.3, 1, 3, independent=True)
    total, steps = cp.sum(dro.Uncertain(ambiguity)), np.arange(-count, count + 1)
    weights = reduce(np.convolve, [[0.15, 0.7, 0.15]] * count)
    rates = np.geomspace(1e-3, 30, 2000)[:, None]
    chernoff = np.exp((count * np.log(0.7 + 0.3 * np.cosh(rates)) - rates * steps).min(axis=0))
    bound = dro.sup_probability(total >= 2 * count + steps).value
    assert (np.cumsum(weights[::-1])[::-1] <= bound * (1 + 1e-9)).all()
    assert (bound <= chernoff * 1.02).all()
    assert dro.sup_probability(-total <= -3 * count, strict=True).value == 0


@pytest.mark.parametrize("independent", [False, True])
def test_a_list_of_convex_and_other_constraints(independent):
    ambiguity = dro.MeanMAD([4, 2], 1, 0, 10, independent=independent)
    z = dro.Uncertain(ambiguity)
    atom = dro.sup_probability([cp.abs(z[0] - 4) >= 2, z[1] >= 4])
    assert atom.value == pytest.approx(0.125 if independent else 0.25)
    assert_sharp(atom, ambiguity, lambda p: (np.abs(p[:, 0] - 4) >= 2) & (p[:, 1] >= 4))
    near = dro.inf_probability([cp.minimum(cp.abs(z[0] - 4), 3) <= 2, z[1] <= 4])
    assert near.value == pytest.approx(0.375 if independent else 0.25)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("make", "top"),
    [
        (lambda s: dro.Box([0, 0], [0.1 * s, 0.2 * s]), 0.3),
        (lambda s: dro.Ellipsoid([s, s], s * np.eye(2)), 2 + np.sqrt(2)),
        (lambda s: dro.Polyhedron(np.array([[1, 2], [-1, 0], [0, -1]]), [s, 0, 0]), 1),
    ],
)
def test_a_support_alone_gives_zero_or_one(make, top, scale):
    z, x = dro.Uncertain(make(scale)), cp.Variable(2, value=np.ones(2))
    levels = top * scale * np.array([0.9999, 1, 1.0001])
    reached, kept = dro.sup_probability(cp.sum(z) >= levels), dro.inf_probability(x @ z <= levels)
    assert reached.value.tolist() == [1, 1, 0]
    assert kept.value.tolist() == [0, 1, 1]
    assert dro.explain(reached).exact
    assert dro.explain(kept).exact
    law = dro.worst_case_distribution(dro.sup_probability(cp.sum(z) >= levels[0]))
    assert law.points.sum() >= levels[0] - 1e-9 * abs(levels[0])


def test_an_edge_that_is_never_reached_is_not_called_exact():
    z = dro.Uncertain(dro.Box(-np.inf, 0))
    assert not dro.explain(dro.sup_probability(cp.exp(z) <= 0)).exact


def test_two_bands_of_a_sum_are_bounded_by_the_scalar_with_the_summed_moments():
    ambiguity = dro.MeanMAD([1, -0.5], [0.6, 0.35], [-1, -2], [4, 1])
    atom = dro.sup_probability(cp.abs(cp.abs(cp.sum(dro.Uncertain(ambiguity)) - 0.75) - 2) <= 0.25)
    assert dro.explain(atom).method == "summed"
    assert not dro.explain(atom).exact

    def in_bands(total):
        return np.abs(np.abs(total - 0.75) - 2) <= 0.25

    points = mesh(np.linspace(-1, 4, 21), np.linspace(-2, 1, 13))
    assert atom.value >= largest(ambiguity, points, in_bands(points.sum(axis=1))) - 1e-7
    summed, line = dro.MeanMAD(0.5, 0.95, -3, 5, at_most=True), np.linspace(-3, 5, 33)
    assert atom.value == pytest.approx(largest(summed, line, in_bands(line)), abs=1e-6)
