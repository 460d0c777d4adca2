import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro_toolkit as dro
from tests.oracles import balls as oracle
from tests.oracles.core import measure

SAMPLES = np.array([[10.5, -2], [11, -1.2], [13, -2.6], [10, -1.5], [12.2, -1]])
LOWER, UPPER, X = np.array([9.0, -3]), np.array([13.5, 0]), np.array([0.5, -2.0])
CENTRE = np.array([11.0, -2])

LOSSES = {
    "affine": (lambda u, x: u @ x, lambda u: u @ X),
    "pieces": (
        lambda u, x: cp.maximum(u @ x, 1 - 2 * u[0], x[0]),
        lambda u: np.maximum(np.maximum(u @ X, 1 - 2 * u[:, 0]), X[0]),
    ),
    "separable": (
        lambda u, x: cp.sum(cp.maximum(u - x, 3 * (x - u))),
        lambda u: np.maximum(u - X, 3 * (X - u)).sum(1),
    ),
    "norm": (lambda u, x: cp.norm(u - x) + u[0], lambda u: np.linalg.norm(u - X, axis=1) + u[:, 0]),
    "squares": (lambda u, x: cp.sum_squares(u - x), lambda u: ((u - X) ** 2).sum(1)),
}


def operator(expr, eps):
    return dro.sup_cvar(expr, eps) if eps else dro.sup_expectation(expr)


def solved(own, name, eps):
    x = cp.Variable(2)
    atom = operator(LOSSES[name][0](dro.Uncertain(own) - CENTRE, x), eps)
    optimum = cp.Problem(cp.Minimize(atom), [x == X]).solve(cp.CLARABEL)
    assert atom.value == pytest.approx(optimum, rel=1e-5)
    return atom, lambda points: LOSSES[name][1](points - CENTRE)


@pytest.mark.parametrize("eps", [None, 0.3])
@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("name", LOSSES)
def test_wasserstein(name, norm, bounded, eps):
    if name == "squares" and not bounded:
        z = dro.Uncertain(dro.Wasserstein(SAMPLES, 0.7, norm=norm))
        assert operator(cp.sum_squares(z), eps).value == np.inf
        return
    ends = (LOWER, UPPER) if bounded else (LOWER - 300, UPPER + 300)
    support = {"lower": LOWER, "upper": UPPER} if bounded else {}
    atom, loss = solved(dro.Wasserstein(SAMPLES, 0.7, norm=norm, **support), name, eps)
    assert atom.value >= oracle.wasserstein(loss, SAMPLES, 0.7, norm, *ends, eps) - 1e-6
    assert dro.explain(atom).exact == (norm == 1 or name not in ("norm", "squares"))
    if dro.explain(atom).exact:
        law = dro.worst_case_distribution(atom)
        assert measure(loss(law.points), law.weights, eps) == pytest.approx(atom.value, rel=1e-3)
        assert oracle.transport_distance(SAMPLES, law.points, law.weights, norm) <= 0.7 + 1e-4
        assert not bounded or ((law.points >= LOWER) & (law.points <= UPPER)).all()


def test_wasserstein_best_case():
    z = dro.Uncertain(dro.Wasserstein(SAMPLES, 0.3, lower=LOWER, upper=UPPER))
    atom = dro.inf_expectation(cp.norm1(z - CENTRE))
    assert atom.value == pytest.approx(np.abs(SAMPLES - CENTRE).sum(1).mean() - 0.3)
    assert dro.explain(atom).exact


def test_a_large_separable_model_on_a_box_stays_exact():
    samples = np.random.default_rng(0).uniform(1, 9, (8, 40))
    z = dro.Uncertain(dro.Wasserstein(samples, 2, lower=0, upper=10))
    atom = dro.sup_expectation(cp.norm1(z - 5), method="exact")
    assert atom.value == pytest.approx(np.abs(samples - 5).sum(1).mean() + 2)
    law = dro.worst_case_distribution(atom)
    assert law.weights @ np.abs(law.points - 5).sum(1) == pytest.approx(atom.value)


@pytest.mark.parametrize("eps", [None, 0.5])
@pytest.mark.parametrize("radius", [0.05, 0.4, 5])
@pytest.mark.parametrize("kind", ["kl", "chi2", "tv"])
@pytest.mark.parametrize("name", ["affine", "norm"])
def test_divergence(name, kind, radius, eps):
    atom, loss = solved(dro.Divergence(SAMPLES, radius, kind=kind), name, eps)
    truth = oracle.divergence(loss(SAMPLES), radius, kind, eps)
    assert dro.explain(atom).exact
    assert atom.value == pytest.approx(truth, rel=1e-5)
    law = dro.worst_case_distribution(atom)
    assert measure(loss(law.points), law.weights, eps) == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("ball", [dro.Wasserstein, dro.Divergence])
def test_radius_zero_is_the_sample_average(ball):
    z = dro.Uncertain(ball(SAMPLES, 0))
    values = SAMPLES[:, 0] * SAMPLES[:, 1]
    assert dro.sup_expectation(z[0] * z[1]).value == pytest.approx(values.mean())
    assert dro.sup_cvar(z[0] * z[1], 0.4).value == pytest.approx(np.sort(values)[-2:].mean())
    assert dro.sup_value(z[0] * z[1]).value == pytest.approx(values.max())


@pytest.mark.parametrize("own", [dro.Wasserstein(SAMPLES, 0.1), dro.Divergence(SAMPLES, 0.1)])
def test_chance_constraints_are_safe(own):
    z, level = dro.Uncertain(own), cp.Variable()
    cp.Problem(cp.Minimize(level), [dro.chance(z @ X <= level, 0.45)]).solve(cp.CLARABEL)
    assert level.value <= dro.sup_cvar(z @ X, 0.45).value + 1e-6
    assert dro.sup_probability(z @ X >= level.value + 1e-5).value <= 0.45 + 1e-6


@pytest.mark.parametrize(("norm", "steepest"), [(2, np.hypot(2, 3)), (np.inf, 5)])
def test_the_law_of_a_smooth_separable_loss(norm, steepest):
    z = dro.Uncertain(dro.Wasserstein(SAMPLES, 0.5, norm=norm))
    atom = dro.sup_expectation(2 * cp.logistic(z[0]) + 3 * cp.logistic(-z[1]))
    law = dro.worst_case_distribution(atom)
    expected = np.logaddexp(0, SAMPLES * [1, -1]).mean(0) @ [2, 3] + 0.5 * steepest
    assert atom.value == pytest.approx(expected)
    assert law.weights @ np.logaddexp(0, law.points * [1, -1]) @ [2, 3] == pytest.approx(expected)
    assert oracle.transport_distance(SAMPLES, law.points, law.weights, norm) <= 0.5 + 1e-6


def test_the_law_does_not_depend_on_the_units():
    atom = dro.sup_expectation(1e-5 * cp.logistic(dro.Uncertain(dro.Wasserstein([0], 1e5)) / 1e5))
    law = dro.worst_case_distribution(atom)
    assert law.weights @ np.logaddexp(0, law.points / 1e5) == pytest.approx(np.log(2) + 1, rel=1e-4)


def test_a_tiny_radius_still_reaches_a_distant_kink():
    atom = dro.sup_expectation(cp.pos(dro.Uncertain(dro.Wasserstein([0.0, 1], 1e-5)) - 6))
    law = dro.worst_case_distribution(atom)
    assert law.weights @ np.maximum(law.points - 6, 0) == pytest.approx(1e-5, rel=1e-4)


@pytest.mark.parametrize(("kind", "factor"), [("kl", 2), ("chi2", 1)])
def test_cvar_at_a_tiny_divergence_follows_its_expansion(kind, factor):
    losses, x = np.random.default_rng(0).standard_t(4, 805), cp.Variable(value=1.0)
    atom = dro.sup_cvar(x * dro.Uncertain(dro.Divergence(losses, 1e-10, kind=kind)), 0.1)
    level = np.sort(losses)[-81]
    excess = np.maximum(losses - level, 0) / 0.1
    rise = atom.value - level - excess.mean()
    assert rise == pytest.approx(np.sqrt(factor * 1e-10) * excess.std(), rel=1e-3)
    assert len(dro.worst_case_distribution(atom).weights) == 805


@pytest.mark.parametrize("radius", [0, 0.1])
def test_an_infinite_value_at_a_sample(radius):
    z = dro.Uncertain(dro.Divergence([0, 1, 2], radius))
    assert dro.sup_expectation(-cp.log(z)).value == dro.sup_cvar(-cp.log(z), 0.5).value == np.inf
    with pytest.raises(dro.UnsupportedError, match="at one of the samples"):
        dro.sup_expectation(cp.log(z), method="exact")


def test_labels_come_back():
    frame = pd.DataFrame(SAMPLES, columns=["gold", "oil"])
    z = dro.Uncertain(dro.Wasserstein(frame, 0.2, lower=pd.Series({"oil": -3, "gold": 9})))
    assert list(dro.worst_case_distribution(dro.sup_expectation(z @ X)).points) == ["gold", "oil"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dro.Wasserstein(SAMPLES, -1), "radius is -1"),
        (lambda: dro.Wasserstein(SAMPLES, 1, norm=3), "norm is 3"),
        (lambda: dro.Wasserstein(SAMPLES, 1, lower=0), "column 1 of samples, row 2"),
        (lambda: dro.Divergence(SAMPLES, 1, kind="hellinger"), "kind is 'hellinger'"),
        (lambda: dro.Divergence([[1, np.nan]], 1), "column 1"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(dro.InvalidSetError, match=message):
        build()
