"""Fixed data against primal grid LPs, and the laws that attain the values."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.optimize import minimize_scalar

import dro_toolkit as dro
from tests.oracles import shape as oracle

SHAPES = [
    lambda n: (dro.Unimodal, {"alpha": np.e}, stats.beta(np.e, 1)),
    lambda n: (dro.Monotone, {"gamma": 10}, stats.beta(n, 10)),
    lambda n: (dro.Monotone, {"gamma": np.inf}, stats.gamma(n)),
    lambda n: (dro.ChoquetStar, {"generator": stats.lognorm(0.4, scale=7)}, stats.lognorm(0.4)),
    lambda n: (dro.Unimodal, {"alpha": 0.4}, stats.beta(0.4, 1)),
    lambda n: (dro.ChoquetStar, {"generator": stats.uniform(1, 2)}, stats.uniform(1, 2)),
]
SEEDS = range(len(SHAPES))


def instance(seed, n, count=3):
    """A skewed set far from the origin, and pieces ``A z - b`` that are negative at its mode."""
    rng, scale, correlated = np.random.default_rng(seed), [1, 3e4, 1e-4][seed % 3], seed % 4 == 1
    family, shape, generator = SHAPES[seed](n)
    root = (np.eye(n) + rng.uniform(-0.5, 0.5, (n, n))) * scale
    mean, cov = rng.normal(size=n) * 20 * scale, root @ root.T
    mode = mean + root @ rng.uniform(-0.6, 0.6, n)
    spread = {"std": np.sqrt(np.diag(cov))} if correlated else {"cov": cov}
    A = rng.normal(size=(count, n)) / scale
    return SimpleNamespace(
        z=dro.Uncertain(family(mean, mode=mode, **spread, **shape)),
        data=(generator, mean, cov, mode, correlated),
        generator=generator,
        A=A,
        b=A @ mode + rng.uniform(0.5, 3, count),
    )


def member(atom, case):
    """The worst law of an exact atom, checked to have the moments of the set."""
    assert dro.explain(atom).exact
    law, (generator, mean, cov, _, correlated) = dro.worst_case_distribution(atom), case.data
    (own_mean, own_cov), std = oracle.ray_moments(law, generator), np.sqrt(np.diag(cov))
    assert (own_mean - mean) / std == approx(0, abs=1e-8)
    errors = (own_cov - cov) / np.outer(std, std)
    assert (np.diag(errors) if correlated else errors) == approx(0, abs=1e-7)
    return law


@pytest.mark.parametrize("seed", SEEDS)
def test_capped_and_nonconvex_loss_of_an_aggregate(seed):
    case = instance(seed, 1 + seed % 2)
    y = case.A[0] @ case.z - case.b[0]
    atom = dro.sup_expectation(cp.minimum(cp.abs(y), 2) - 0.3 * cp.pos(y - 1))

    def loss(points):
        y = points @ case.A[0] - case.b[0]
        return np.minimum(np.abs(y), 2) - 0.3 * np.maximum(y - 1, 0)

    assert atom.value == approx(oracle.worst_expectation(loss, *case.data), abs=5e-4)
    reached = oracle.ray_expectation(member(atom, case), loss, case.generator)
    assert reached == approx(atom.value, abs=1e-5)


@pytest.mark.parametrize("seed", [0, 1, 2, 5])
def test_maximum_of_pieces_in_the_plane(seed):
    case = instance(seed, 2, 3 + seed % 2)
    if seed % 3 == 2:  # The excess of a gauge.
        case.b = case.A @ case.data[3] + np.append(0, np.full(len(case.b) - 1, 1.3))
    atom = dro.sup_expectation(cp.max(case.A @ case.z - case.b))
    assert dro.explain(atom).method == ("gauge" if seed % 3 == 2 else "tangents")

    def loss(points):
        return (points @ case.A.T - case.b).max(axis=-1)

    assert atom.value == approx(oracle.worst_expectation(loss, *case.data), abs=3e-4)
    reached = oracle.ray_expectation(member(atom, case), loss, case.generator)
    assert reached == approx(atom.value, abs=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_leaving_a_polytope(seed):
    case = instance(seed, 2)
    atom = dro.sup_probability(cp.max(case.A @ case.z - case.b) >= 0)
    assert atom.value == approx(oracle.worst_probability(case.A, case.b, *case.data), abs=2e-5)
    rays = member(atom, case)._law
    steps, room = rays.steps / case.generator.mean(), case.b - case.A @ rays.mode
    inside = rays.weights @ oracle.time_inside(case.A, room, steps, case.generator)
    assert 1 - inside == approx(atom.value, abs=2e-5)


def test_leaving_a_polytope_does_not_depend_on_rounding():
    case, rng = instance(0, 2), np.random.default_rng(0)
    truth = oracle.worst_probability(case.A, case.b, *case.data)
    for A in case.A * (1 + 1e-14 * rng.uniform(-1, 1, (8, *case.A.shape))):
        atom = dro.sup_probability(cp.max(A @ case.z - case.b) >= 0)
        assert dro.explain(atom).exact
        assert atom.value == approx(truth, abs=2e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_intervals_on_either_side_of_the_mode(seed):
    case = instance(seed, 1)
    A, std = np.array([[1.0], [-1.0]]), np.sqrt(case.data[2][0, 0])
    b = A @ case.data[3] + np.array([2.5, -0.7]) * std
    inside = oracle.worst_probability(A, b, *case.data, inside=True)
    outside = oracle.worst_probability(A, b, *case.data)
    assert dro.sup_probability([A @ case.z <= b]).value == approx(inside, abs=2e-3)
    assert dro.sup_probability([A @ case.z <= b]).value >= inside - 1e-7
    assert dro.inf_probability([A @ case.z <= b]).value == approx(1 - outside, abs=2e-3)


@pytest.mark.parametrize("seed", [0, 1])
def test_polytope_without_the_mode_is_safe_and_uses_the_shape(seed):
    case = instance(seed, 2, 2)
    b = 2 * case.A @ case.data[3] - case.b - 1
    event = [case.A @ case.z <= b]
    atom = dro.sup_probability(event)
    truth = oracle.worst_probability(case.A, b, *case.data, inside=True)
    assert not dro.explain(atom).exact
    assert truth - 1e-7 <= atom.value <= dro.sup_probability(event, method="relax").value + 1e-7
    leaving = oracle.worst_probability(case.A, b, *case.data)
    assert 1 - dro.inf_probability(event).value >= leaving - 1e-6


@pytest.mark.parametrize(("seed", "n"), [(0, 1), (1, 2), (2, 1), (3, 1)])
def test_cvar_is_reached_by_its_law_and_is_the_least_over_thresholds(seed, n):
    case, eps = instance(seed, n), 0.1
    top = cp.max(case.A @ case.z - case.b)
    cap = 1.5 if n == 1 else np.inf
    atom = dro.sup_cvar(cp.minimum(top, cap) if n == 1 else top, eps)
    law = member(atom, case)

    def excess(level):
        return lambda z: np.maximum(np.minimum((z @ case.A.T - case.b).max(-1), cap) - level, 0)

    best = minimize_scalar(
        lambda t: t + oracle.ray_expectation(law, excess(t), case.generator, 1000) / eps,
        bounds=(atom.value - 30, atom.value + 1),
    )
    assert best.fun == approx(atom.value, abs=2e-4)
    bound = best.x + oracle.worst_expectation(excess(best.x), *case.data) / eps
    assert bound == approx(atom.value, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize(("seed", "n"), [(0, 2), (2, 1), (3, 1)])
def test_quantile_of_a_maximum(seed, n):
    case = instance(seed, n)
    atom = dro.sup_quantile(cp.max(case.A @ case.z - case.b), 0.07)
    assert dro.explain(atom).exact
    leaving = oracle.worst_probability(case.A, case.b + atom.value, *case.data)
    assert leaving == approx(0.07, abs=1e-5)


@pytest.mark.parametrize("shape", [{"alpha": 0.5}, {"alpha": 10}, {"gamma": 3}, {"gamma": 10}])
def test_sums_of_squares_agree(shape):
    family = dro.Unimodal if "alpha" in shape else dro.Monotone
    z = dro.Uncertain(family([2e4, 1e4], [[4e6, 1e6], [1e6, 1e6]], mode=[1.95e4, 1e4], **shape))
    gauge = cp.max(np.array([[1, 0], [0, 2], [-1, -1]]) @ (z - z.set.mode)) / 5e3
    for operator, arg in (
        (dro.sup_probability, gauge >= 1),
        (dro.sup_expectation, cp.pos(gauge - 1)),
    ):
        assert operator(arg, method="polynomial").value == approx(operator(arg).value, abs=2e-6)


def test_sums_of_squares_refuse_an_irrational_alpha():
    z = dro.Uncertain(dro.Unimodal(0, std=1, alpha=np.pi))
    with pytest.raises(dro.UnsupportedError, match="rational alpha"):
        dro.sup_probability(z >= 2, method="polynomial")


def test_samples_of_a_worst_law_reach_the_bound():
    z = dro.Uncertain(dro.Monotone([1, 2, 3], np.diag([1, 4, 9]) + 0.5, mode=[1, 1.5, 2], gamma=2))
    atom = dro.sup_probability(z[0] - z[2] >= 3)
    law = dro.worst_case_distribution(atom)
    draws = law.sample(200_000, 0)
    assert law.attained
    assert np.mean(draws[:, 0] - draws[:, 2] >= 3) == approx(atom.value, abs=3e-3)
    assert np.cov(draws.T) == approx(z.set.cov, abs=0.2)
    with pytest.raises(dro.UnsupportedError, match="continuous"):
        _ = law.points


def test_separate_terms_with_unknown_correlations_are_worst_at_once():
    z = dro.Uncertain(dro.Unimodal([1, 2, 3, 4], std=[1, 0, 2, 1], mode=[0.5, 2, 3, 4], alpha=1))
    atom = dro.sup_expectation(cp.sum(cp.abs(z[:3] - 1)))
    law = dro.worst_case_distribution(atom)
    reached = oracle.ray_expectation(law, lambda z: np.abs(z[..., :3] - 1).sum(-1), stats.uniform())
    assert dro.explain(atom).exact
    assert reached == approx(atom.value, abs=1e-6)
    assert np.diag(oracle.ray_moments(law, stats.uniform())[1]) == approx([1, 0, 4, 1])


def test_concave_loss_approaches_the_uniform_law_on_the_mean_ray():
    atom = dro.inf_expectation(cp.abs(dro.Uncertain(dro.Unimodal(100, std=20, mode=90)) - 95))
    assert atom.value == approx((5**2 + 15**2) / 40)
    assert not dro.worst_case_distribution(atom).attained


def test_moments_on_the_edge_leave_one_law():
    uniform = dro.Uncertain(dro.Unimodal(0.5, 1 / 12, mode=0))
    assert dro.sup_probability(uniform >= 0.7).value == approx(0.3)
    assert dro.sup_expectation(cp.pos(uniform - 0.5)).value == approx(0.125)
    assert dro.sup_cvar(uniform, 0.1).value == approx(0.95)
    assert dro.sup_quantile(-uniform, 0.1).value == approx(-0.1)


def test_only_the_mode_can_carry_an_atom():
    z = dro.Uncertain(dro.Unimodal(100, std=20, mode=90))
    # Z has mean 20 and second moment 1500, so P(Z = 0) <= 1 - 20^2 / 1500.
    assert dro.sup_probability(z == np.array([90, 95])).value == approx([11 / 15, 0])
    twins = dro.Uncertain(dro.Unimodal([0, 0], np.ones((2, 2)), mode=0.2))
    assert dro.sup_probability(twins[0] >= twins[1]).value == 1
    assert dro.sup_probability(twins[0] >= twins[1], strict=True).value == 0


@pytest.mark.parametrize("eps", [1e-9, 1e-4, 0.6, 0.999])
def test_extreme_levels(eps):
    z = dro.Uncertain(dro.Monotone(5, std=1, mode=5.3, gamma=np.inf))
    quantile, cvar = dro.sup_quantile(z, eps).value, dro.sup_cvar(z, eps).value
    assert dro.sup_probability(z >= quantile).value == approx(eps, rel=1e-6)
    assert max(quantile, 5) < cvar < 5 + np.sqrt((1 - eps) / eps)


@pytest.mark.parametrize("seed", [0, 2])
def test_two_pieces_in_the_plane_differ_along_one_direction(seed):
    case = instance(seed, 2, 2)
    atom = dro.sup_expectation(cp.max(case.A @ case.z - case.b))
    assert dro.explain(atom).method == "radial"

    def loss(points):
        return (points @ case.A.T - case.b).max(axis=-1)

    assert atom.value == approx(oracle.worst_expectation(loss, *case.data), abs=3e-4)
    reached = oracle.ray_expectation(member(atom, case), loss, case.generator)
    assert reached == approx(atom.value, abs=1e-5)


def test_cvar_of_many_pieces_with_a_decision_is_bounded_as_a_whole():
    case, eps, x = instance(0, 2), 0.2, cp.Variable(value=1.0)
    angles = np.linspace(0, 2 * np.pi, 17, endpoint=False)
    fan, mode = np.column_stack([np.cos(angles), np.sin(angles)]), case.data[3]
    atom = dro.sup_cvar(cp.max(x * (fan @ (case.z - mode))), eps)
    assert not dro.explain(atom).exact
    assert dro.explain(atom).method.startswith("threshold + cells")

    def at_threshold(t):
        def excess(points):
            return np.maximum(((points - mode) @ fan.T).max(axis=-1) - t, 0)

        return t + oracle.worst_expectation(excess, *case.data) / eps

    truth = minimize_scalar(at_threshold, bounds=(0, 6), options={"xatol": 0.05}).fun
    assert truth - 1e-3 <= atom.value <= 1.1 * truth


@pytest.mark.parametrize("unit", [1, 1e-13, 1e13])
def test_a_facet_counts_in_any_unit_when_correlations_are_unknown(unit):
    std = np.array([1, unit])
    z = dro.Uncertain(dro.Unimodal(np.zeros(2), std=std, alpha=1))
    # The coordinates can pass 3 deviations on disjoint events. For each, 3 is then the worst
    # quantile, which Li, Jiang and Mathieu (2019) give in closed form.
    eps = dro.sup_probability(cp.max(z - 3 * std) >= 0).value / 2
    assert np.sqrt((1 - eps) / eps) * 2 * (1 - eps) / 3 == approx(3, rel=1e-5)
