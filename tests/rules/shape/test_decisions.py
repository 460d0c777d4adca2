"""Counterparts with variables against the exact values at fixed coefficients."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import dro_toolkit as dro

MEAN, MODE = np.array([1.0, -2.0, 0.5]), np.array([0.8, -1.9, 0.7])
COV = np.array([[1, 0.3, 0], [0.3, 2, -0.4], [0, -0.4, 1.5]])
SETS = [
    dro.Unimodal(MEAN, COV, mode=MODE, alpha=1),
    dro.Unimodal(MEAN, std=[1, 2, 1], mode=MODE, alpha=10),
    dro.Monotone(MEAN, COV, mode=MODE, gamma=10),
    dro.Monotone(MEAN, std=[1, 2, 1], mode=MODE, gamma=np.inf),
    dro.ChoquetStar(MEAN, COV, mode=MODE, generator=stats.lognorm(0.5)),
]
ROWS = np.array([[1, 0, 0], [2, -1, -3], [-2, 1, 2.5], [1, 1, 1], [0, -1, 0.2]])


def solved(atom, variable, value):
    """The least sum of the atom's entries, with the variable held at a value."""
    problem = cp.Problem(cp.Minimize(cp.sum(atom)), [variable == value])
    return problem.solve(solver=cp.CLARABEL)


def stated_error(atom):
    return float(re.search(r"at most (\S+)", " ".join(dro.explain(atom).notes)).group(1))


@pytest.mark.parametrize("ambiguity", SETS[:4])
@pytest.mark.parametrize("operator", [dro.sup_quantile, dro.sup_cvar])
def test_affine_risk_is_safe_and_within_its_stated_error(ambiguity, operator):
    z, x = dro.Uncertain(ambiguity), cp.Variable(ROWS.shape)
    atom, truth = operator(x @ z + 3, 0.05), operator(ROWS @ z + 3, 0.05).value
    assert solved(atom, x, ROWS) == approx(atom.value.sum(), abs=1e-6)
    std = (
        np.abs(ROWS) @ ambiguity.std
        if ambiguity.cov is None
        else np.sqrt(((ROWS @ COV) * ROWS).sum(axis=1))
    )
    assert not dro.explain(atom).exact
    assert (atom.value >= truth - 1e-7).all()
    assert (atom.value - truth <= 1.05 * stated_error(atom) * std).all()
    assert stated_error(atom) <= 5e-4


@pytest.mark.parametrize("ambiguity", SETS)
def test_two_pieces_are_within_a_thousandth(ambiguity):
    z, x = dro.Uncertain(ambiguity), cp.Variable(ROWS.shape)
    strikes = ROWS @ MEAN + np.array([0, 3, -2, 12, 1])
    atom = dro.sup_expectation(cp.pos(x @ z - strikes))
    truth = dro.sup_expectation(cp.pos(ROWS @ z - strikes)).value
    assert solved(atom, x, ROWS) == approx(atom.value.sum(), abs=1e-5)
    assert (truth - 1e-6 <= atom.value).all()
    assert (atom.value <= truth * 1.001).all()
    assert dro.explain(atom).atoms[0].cones == ("second-order",)


@pytest.mark.parametrize(("alpha", "mode"), [(1, 1.2), (1, -1.6), (10, 7)])
def test_two_pieces_far_from_the_mode(alpha, mode):
    z, x = dro.Uncertain(dro.Unimodal(0, 1, mode=mode, alpha=alpha)), cp.Variable(value=1.0)
    strikes = np.array([-1, 2, 10])
    truth = dro.sup_expectation(cp.pos(z - strikes)).value
    assert dro.sup_expectation(cp.pos(x * z - strikes)).value == approx(truth * 1.0005, 5.1e-4)


def test_accuracy_trades_size_for_error():
    z, x = dro.Uncertain(SETS[2]), cp.Variable(3, value=ROWS[1])
    truth = dro.sup_expectation(cp.pos(ROWS[1] @ z - 3)).value
    atoms = [dro.sup_expectation(cp.pos(x @ z - 3), accuracy=a) for a in (3e-2, 1e-3, 1e-5)]
    for atom, accuracy in zip(atoms, (3e-2, 1e-3, 1e-5), strict=True):
        assert truth - 1e-7 <= atom.value <= truth * (1 + accuracy)
        assert stated_error(atom) <= accuracy
    assert np.all(np.diff([dro.explain(atom).size for atom in atoms]) > 0)


@pytest.mark.parametrize("operator", [dro.sup_quantile, dro.sup_cvar])
def test_exact_cones(operator):
    centred, x = dro.Uncertain(dro.Monotone(MEAN, COV, gamma=3)), cp.Variable(3)
    atom = operator(x @ centred, 0.1)
    truth = operator(ROWS[1] @ centred, 0.1, method="radial").value
    assert dro.explain(atom).exact
    assert solved(atom, x, ROWS[1]) == approx(truth, abs=1e-6)

    skewed, slopes = dro.Uncertain(SETS[2]), np.array([2, -1, -3])
    atom = operator(cp.multiply(x, skewed), 0.1)
    assert dro.explain(atom).exact
    assert solved(atom, x, slopes) == approx(
        operator(cp.multiply(slopes, skewed), 0.1).value.sum(), abs=1e-6
    )


def test_quantile_below_the_mode_is_floored_and_says_so():
    z, x = dro.Uncertain(dro.Unimodal([-2, 0], np.eye(2), mode=0)), cp.Variable(2, value=[1, 0])
    atom = dro.sup_quantile(x @ z, 0.4)
    assert dro.sup_quantile(z[0], 0.4).value < -1e-7
    assert atom.value == approx(0, abs=1e-9)
    assert "raised to that value" in str(dro.explain(atom))


@pytest.mark.parametrize("ambiguity", SETS[:4])
def test_three_pieces_converge(ambiguity):
    z, x, b = dro.Uncertain(ambiguity), cp.Variable((3, 2)), np.array([0, 1, -1])
    slopes = np.array([[1, 0.5], [-1, 1], [0.3, -0.6]])
    atom = dro.sup_expectation(cp.max(x @ z[:2] + b))
    truth = dro.sup_expectation(cp.max(slopes @ z[:2] + b)).value
    assert dro.explain(atom).method == "discretised"
    assert truth - 1e-6 <= solved(atom, x, slopes) <= truth + 1e-3


def test_many_pieces_are_safe_and_never_above_the_bound_without_shape():
    rng, z = np.random.default_rng(1), dro.Uncertain(SETS[0])
    slopes, b, x = rng.normal(size=(9, 2)), rng.normal(size=9), cp.Variable(value=1.0)
    loss = cp.max(x * (slopes @ z[:2]) + b)
    atom, truth = dro.sup_expectation(loss), dro.sup_expectation(cp.max(slopes @ z[:2] + b))
    assert dro.explain(atom).method.startswith("cells")
    assert truth.value - 1e-7 <= atom.value < dro.sup_expectation(loss, method="relax").value


@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_newsvendor_in_three_spellings(scale):
    d, q = dro.Uncertain(dro.Unimodal(100 * scale, std=20 * scale, mode=90 * scale)), cp.Variable()
    costs = cp.maximum(q - d, 5 * (d - q)), cp.pos(q - d) + 5 * cp.pos(d - q)
    risks = dro.sup_expectation, lambda loss: dro.sup_cvar(loss, 0.05), dro.sup_expectation
    for cost, risk in zip((*costs, q + 5 * d - 6 * cp.minimum(q, d)), risks, strict=True):
        value = cp.Problem(cp.Minimize(risk(cost))).solve()
        truth = risk(cp.maximum(q.value - d, 5 * (d - q.value))).value
        assert truth * (1 - 1e-6) <= value <= truth * 1.001


def test_convex_offsets_and_parameters():
    d, q, p = (
        dro.Uncertain(dro.Monotone(3, std=1, mode=2.5, gamma=2)),
        cp.Variable(),
        cp.Parameter(),
    )
    atom = dro.sup_expectation(cp.maximum(d - p * q, cp.square(q) - d))
    problem = cp.Problem(cp.Minimize(atom), [dro.chance(p * d <= 10 + q, 0.1)])
    assert problem.is_dpp()
    for p.value in (1.0, 2.5):
        value = problem.solve()
        truth = dro.sup_expectation(cp.maximum(d - p.value * q.value, q.value**2 - d)).value
        assert truth - 1e-6 <= value <= truth + 1e-3
    assert dro.sup_probability(p * d >= 10 + q).value == approx(0.1, abs=1e-6)


def test_a_model_can_be_pickled():
    z, q = dro.Uncertain(SETS[4]), cp.Variable()
    problem = cp.Problem(cp.Minimize(dro.sup_expectation(cp.abs(z[0] - q))))
    assert pickle.loads(pickle.dumps(problem)).solve() == approx(problem.solve())


def test_capped_loss_with_a_variable_has_a_value_but_no_counterpart():
    d, q = dro.Uncertain(dro.Unimodal(100, std=20, mode=90)), cp.Variable(value=110.0)
    atom = dro.sup_expectation(cp.minimum(cp.pos(d - q), 10))
    assert atom.value == approx(dro.sup_expectation(cp.minimum(cp.pos(d - 110), 10)).value)
    with pytest.raises(dro.UnsupportedError, match="cannot be used in a problem"):
        cp.Problem(cp.Minimize(atom)).solve()


def test_joint_chance_constraint_holds():
    z, x = dro.Uncertain(SETS[2]), cp.Variable(3)
    cp.Problem(cp.Minimize(cp.sum(x)), [dro.chance([z <= x], 0.1, joint=True)]).solve()
    level = dro.inf_probability([z <= x]).value
    assert 0.9 - 1e-6 <= level == approx(dro.inf_probability([z <= x.value]).value)


def test_quadratic_ignores_the_shape():
    z, x = dro.Uncertain(SETS[0]), cp.Variable(3, value=ROWS[1])
    atom = dro.sup_expectation(cp.square(x @ z))
    assert dro.explain(atom).exact
    assert atom.value == approx((ROWS[1] @ MEAN) ** 2 + ROWS[1] @ COV @ ROWS[1])


def test_event_over_two_sets():
    first, second = (dro.Uncertain(dro.Unimodal(0, std=1)) for _ in range(2))
    together = dro.sup_probability(2 * first >= 6).value
    assert together - 1e-7 <= dro.sup_probability(first + second >= 6).value <= 0.1


def test_more_shape_never_raises_a_bound():
    plane = {"mean": MEAN[:2], "cov": COV[:2, :2]}
    chain = [
        dro.Chebyshev(**plane),
        *(dro.Unimodal(**plane, mode=MODE[:2], alpha=alpha) for alpha in (1000, 2)),
        *(dro.Monotone(**plane, mode=MODE[:2], gamma=gamma) for gamma in (3, np.inf)),
    ]
    x, bounds = cp.Variable(2, value=[1.0, -0.5]), []
    for ambiguity in chain:
        z = dro.Uncertain(ambiguity)
        atoms = [
            dro.sup_probability(cp.max(cp.abs(z - MEAN[:2])) >= 3),
            dro.sup_expectation(cp.pos(x @ z - 3)),
            dro.sup_expectation(cp.maximum(z[0], -z[1], 1)),
            dro.sup_cvar(x @ z, 0.1),
            dro.sup_quantile(x @ z, 0.1),
        ]
        bounds.append([atom.value for atom in atoms])
    assert (np.diff(bounds, axis=0) <= 1e-6).all()


@pytest.mark.parametrize(
    "ambiguity",
    [dro.Monotone(0, 1, mode=-0.9, gamma=np.inf), dro.Unimodal(0, 1, mode=-8, alpha=10)],
)
def test_hundreds_of_entries_keep_the_default_accuracy(ambiguity):
    z, x = dro.Uncertain(ambiguity), cp.Variable(value=1.0)
    strikes = np.array([0.3, 4, 10])
    few, many = (dro.sup_expectation(cp.pos(x * z - k)) for k in (strikes, np.tile(strikes, 100)))
    assert few.value == approx(dro.sup_expectation(cp.pos(z - strikes)).value * 1.0005, 5.1e-4)
    assert stated_error(many) == stated_error(few)


def test_cvar_of_two_pieces_far_from_the_mode():
    z, q = dro.Uncertain(dro.Unimodal(0, 1, mode=5.5, alpha=10)), cp.Variable(value=1.0)
    bound, truth = (dro.sup_cvar(cp.maximum(k - z, 5 * (z - k)), 0.01).value for k in (q, 1))
    assert truth - 1e-7 <= bound <= truth * 1.001


def test_chance_takes_an_accuracy():
    z, x = dro.Uncertain(SETS[0]), cp.Variable(3, value=ROWS[1])
    margin = dro.chance(x @ z <= 0, 0.05, accuracy=1e-5).expr
    assert stated_error(margin) <= 1e-5
    assert margin.value == approx(dro.sup_quantile(ROWS[1] @ z, 0.05).value, abs=1e-4)


def test_curved_spellings_keep_the_shape():
    z, t = dro.Uncertain(dro.Unimodal(0, 1)), cp.Variable()
    assert dro.sup_probability(cp.square(z) >= 9).value == approx(4 / 81)
    assert dro.sup_probability(cp.exp(z) >= np.exp(2.760636)).value == approx(0.05, abs=1e-6)
    limit = dro.chance(cp.exp(-z) <= t, 0.05, method="exact")
    assert np.log(cp.Problem(cp.Minimize(t), [limit]).solve()) == approx(2.760636)
