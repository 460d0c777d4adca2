"""A safe bound that loosens a constraint is found wherever it stands, and no other is."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import dro_toolkit as dro
from dro_toolkit.atoms.sides import unguarded

z, w = dro.Uncertain(dro.Chebyshev(0, 8)), dro.Uncertain(dro.MeanMAD(5, 1.5, 0, 10))
x, y, stock = cp.Variable(), cp.Variable(), cp.Variable(nonneg=True)
X, price = cp.Variable((2, 2), symmetric=True), cp.Parameter(value=2.0)
UPPER = dro.sup_expectation(cp.logistic(z))
LOWER = dro.inf_expectation(-cp.logistic(z))
DEFINITE = np.array([[2.0, -1], [-1, 1]])

# A higher b loosens each of these.
LOOSENED = {
    "<=": lambda b: x <= b,
    "infinite limit": lambda b: cp.hstack([x, y]) <= b + np.array([0, np.inf]),
    "NonNeg": lambda b: cp.NonNeg(b - x),
    "SOC": lambda b: cp.SOC(b, cp.hstack([x])),
    "ExpCone z": lambda b: cp.ExpCone(x, y, b),
    "ExpCone x": lambda b: cp.ExpCone(-b, y, x),
    "PowCone3D": lambda b: cp.PowCone3D(b, y, x, 0.3),
    "PowConeND": lambda b: cp.PowConeND(cp.hstack([b, y]), x, np.array([0.3, 0.7])),
    "RelEntrConeQuad": lambda b: cp.RelEntrConeQuad(x, y, b, 2, 2),
    "PSD": lambda b: b * DEFINITE >> X,
    "lambda_max": lambda b: cp.lambda_max(X - b * DEFINITE) <= 1,
    "log_det": lambda b: cp.log_det(X + b * DEFINITE) >= 1,
    "mixed coefficients": lambda b: np.array([1, -1]) @ cp.hstack([x, b]) <= 0,
    "net coefficient": lambda b: x + b <= 3 * b,
    "nonlinear": lambda b: cp.exp(cp.maximum(x - b, y)) <= 1,
    "signed variable": lambda b: stock * b >= 1,
    "parameter": lambda b: price * b >= x,
    "bounds": lambda b: cp.Maximize(cp.Variable(bounds=[0, b])),
    "perspective": lambda b: cp.perspective(cp.square(x) - b, stock) <= 0,
    "indicator": lambda b: cp.Minimize(x + cp.transforms.indicator([x <= b])),
    "partial": lambda b: partial_optimize(cp.Problem(cp.Minimize(y), [y >= x - b]), [y]) <= 0,
    "chance": lambda b: dro.chance(x + w <= b, 0.25),
    "joint chance": lambda b: dro.chance([x + w <= b, y <= w], 0.25, joint=True),
    "robust": lambda b: dro.robust(x + w <= b),
    "robust factor": lambda b: dro.robust(x <= b * w),
    "robust PSD": lambda b: dro.robust(b * DEFINITE >> X + w * np.eye(2)),
    "sup_expectation": lambda b: dro.sup_expectation(x + w - b) <= 0,
    "inf_expectation": lambda b: dro.inf_expectation(cp.minimum(w + b, y)) >= x,
    "sup_cvar": lambda b: dro.sup_cvar(w - b, 0.1) <= x,
    "two deep": lambda b: dro.robust(w + dro.sup_expectation(cp.pos(w - b + x)) <= y),
    "sup_probability": lambda b: dro.sup_probability(w >= b + 5) <= x,
    "inf_probability": lambda b: dro.inf_probability(w <= b + 5) >= x,
    "recourse constant": lambda b: dro.robust(dro.recourse(cp.Minimize(y), [y + b >= w], [y]) <= x),
    "recourse": lambda b: dro.robust(dro.recourse(cp.Minimize(y), [y >= w - b], [y]) <= x),
}


def notes(model):
    return " ".join(dro.explain(model).notes)


@pytest.mark.parametrize("name", LOOSENED)
def test_the_side_is_found(name):
    build = LOOSENED[name]
    assert id(UPPER.plan) in unguarded([build(UPPER)])
    assert id(LOWER.plan) in unguarded([build(-LOWER)])
    assert not unguarded([build(LOWER + 5)])


@pytest.mark.parametrize(
    "build",
    [
        lambda b: x == b,
        lambda b: cp.Zero(x - b),
        lambda b: dro.robust(x * w + y == b),
        lambda b: cp.FiniteSet(x + b, [1, 2]),
        lambda b: cp.ExpCone(x, b, y),
        lambda b: cp.SOC(x, cp.hstack([b - 3, y])),
        lambda b: X >> b * np.array([[0, 1], [1, 0]]),
        lambda b: x * b <= 1,
        lambda b: 1 / (b - 1) >= x,
        lambda b: dro.sup_expectation(z * b) <= x,
        lambda b: cp.hstack([b, -b]) <= x,
    ],
)
def test_an_error_that_may_go_either_way_is_not_safe(build):
    assert "Not safe here" in notes(build(UPPER)) and "Not safe here" in notes(build(LOWER))


def test_a_bound_in_a_condition_or_in_the_data_of_an_atom_is_found():
    assert "Not safe here" in notes(dro.sup_expectation(w, given=w <= UPPER) <= x)
    assert unguarded([cp.huber(x, UPPER) >= 1]) and not unguarded([cp.huber(x, UPPER) <= 1])


def test_a_bound_that_multiplies_a_second_stage_variable_keeps_its_value_and_is_seen():
    worst = dro.sup_value(dro.recourse(cp.Minimize(y), [UPPER * y >= w], [y]))
    assert worst.value == pytest.approx(10 / UPPER.value, rel=1e-6) and unguarded([worst <= x])


def test_the_sign_of_a_bound_is_not_taken_for_that_of_the_true_value():
    shifted = dro.sup_expectation(cp.logistic(z) - 2, method="relax")  # In truth below -0.5.
    assert shifted.value > 0 and unguarded([cp.square(shifted) <= x])
    assert not unguarded([cp.square(UPPER) <= x, cp.SOC(x, cp.hstack([UPPER]))])


def test_an_operator_that_holds_a_bound_is_not_exact():
    along, against = (dro.explain(dro.sup_expectation(w + s * UPPER)).atoms[0] for s in (1, -1))
    assert not along.exact and "only a bound" in along.reasons[0] and "safe bound\n" in str(along)
    assert not against.exact and "too low" in against.notes[-1] and "not safe\n" in str(against)
    assert "Not safe here" not in notes(dro.sup_expectation(w - UPPER) >= x)


def test_an_objective_says_what_its_optimum_bounds():
    other = dro.sup_expectation(cp.logistic(2 * z))
    assert "Optimistic" not in notes([cp.Minimize(UPPER - LOWER), cp.Maximize(LOWER)])
    assert "is an upper bound" in notes(cp.Maximize(UPPER))
    assert "is a lower bound" in notes(cp.Minimize(x - UPPER))
    assert "is no bound" in notes(cp.Minimize(UPPER - other))
    assert "is no bound" in notes(cp.Problem(cp.Maximize(UPPER - x), [x >= other]))
    assert "is no bound" in notes(UPPER - other) and "no bound" not in notes(UPPER + other)
    assert not unguarded([cp.Maximize(UPPER)])


@pytest.mark.parametrize("name", ["chance", "SOC", "bounds"])
def test_solve_warns_and_verify_is_not_ok(name):
    root = LOOSENED[name](UPPER)
    problem = cp.Problem(root) if name == "bounds" else cp.Problem(cp.Maximize(x), [root])
    with pytest.warns(UserWarning, match="Not safe here"):
        dro.solve(problem)
    assert not dro.verify(problem).ok
