"""The spellings that `chance` takes, and what it says to bad input."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro

MEAN = np.arange(6.0).reshape(2, 3)


@pytest.fixture
def z():
    return dro.Uncertain(dro.MeanMAD(MEAN, 0.2, MEAN - 3, MEAN + 9))


def test_a_matrix_keeps_its_shape_levels_and_duals(z):
    x, eps, cost = cp.Variable((2, 3)), np.array([0.05, 0.1, 0.2]), MEAN + 1
    constraint = dro.chance(x >= z, eps, joint=False)
    cp.Problem(cp.Minimize(cp.vdot(cost, x)), [constraint]).solve()
    assert x.value == pytest.approx(MEAN + 0.1 / eps)
    assert constraint.dual_value == pytest.approx(cost)
    assert dro.explain(constraint).exact


@pytest.mark.parametrize("eps", [[0.1, 0.05], [0.1] * 6 + [0.05]])
def test_a_list_is_laid_end_to_end(z, eps):
    x, y = cp.Variable((2, 3)), cp.Variable()
    constraint = dro.chance([z <= x, cp.NonNeg(z[1, 0] - cp.square(y))], eps, joint=False)
    cp.Problem(cp.Minimize(cp.vdot(MEAN + 1, x) - y), [constraint]).solve(cp.CLARABEL)
    assert x.value == pytest.approx(MEAN + 1, abs=1e-6)
    assert y.value == pytest.approx(1, abs=1e-6)
    assert constraint.dual_value == pytest.approx([1, 2, 3, 4, 5, 6, 0.5], abs=1e-4)


@pytest.mark.parametrize("joint", [None, True, False])
def test_one_row_needs_no_choice(z, joint):
    constraint = dro.chance([z[0, 1] <= 0], 0.1, joint=joint)
    assert constraint.expr.value == pytest.approx(2)
    assert dro.explain(constraint).exact


@pytest.mark.parametrize("method", ["bonferroni", "product", "risk-sharing", "scaled-cvar"])
def test_a_joint_rule_takes_a_single_uncertain_row(z, method):
    for rows in (z[0, 1] <= 0, [z[0, 1] <= 0, cp.Constant(1) <= 0]):
        assert dro.chance(rows, 0.1, joint=True, method=method).expr.value == pytest.approx(2)


@pytest.mark.parametrize("keywords", [{}, {"weights": [1, 2]}, {"scaling": [1, 2]}])
def test_rows_without_uncertainty_are_plain_constraints(keywords):
    x = cp.Variable(2)
    constraint = dro.chance(x >= [1, 2], 0.1, joint=True, **keywords)
    assert cp.Problem(cp.Minimize(cp.sum(x)), [constraint]).solve() == pytest.approx(3)
    assert dro.explain(constraint).exact


@pytest.mark.parametrize("keywords", [{}, {"weights": MEAN + 1}, {"scaling": MEAN + 1}])
def test_a_joint_constraint_survives_copying(z, keywords):
    x = cp.Variable((2, 3))
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [dro.chance(z <= x, 0.2, joint=True, **keywords)])
    copies = [copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))]
    expected = problem.solve(cp.CLARABEL)
    for other in copies:
        assert other.solve(cp.CLARABEL) == pytest.approx(expected)
        assert other.constraints[0].expr.value == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "6 rows, so joint must be given"),
        ({"joint": "yes"}, "joint is 'yes'"),
        ({"joint": False, "eps": 5}, "eps is 5.*write 5% as 0.05"),
        ({"joint": False, "eps": [0.1, 0, 0.1]}, r"eps\[1\] is 0"),
        ({"joint": False, "eps": [0.1, 0.1]}, "eps has shape"),
        ({"joint": True, "eps": np.nan}, "eps is nan"),
        ({"joint": True, "eps": 1}, "eps is 1"),
        ({"joint": True, "eps": [0.1, 0.1, 0.1]}, "one number with joint=True"),
        ({"joint": False, "weights": 1}, "only with joint=True"),
        ({"joint": True, "weights": [1, 0, 1]}, r"weights\[1\] is 0"),
        ({"joint": True, "scaling": [1, 2]}, "scaling has shape"),
        ({"joint": True, "scaling": 1, "weights": 1}, "Leave one out"),
        ({"joint": True, "scaling": 1, "method": "bonferroni"}, "belongs to method='cvar'"),
        ({"joint": True, "weights": 1, "method": "exact"}, "Leave weights out"),
        ({"joint": True, "method": "berstein"}, "'bernstein'"),
        ({"joint": False, "max_size": 0}, "max_size"),
    ],
)
def test_bad_keywords(z, keywords, message):
    with pytest.raises(dro.DROError, match=message):
        dro.chance(z <= 1, **{"eps": 0.1, **keywords})


def test_bad_constraints(z):
    for constraints, message in [
        ([], "empty"),
        (z[0, 0] == 1, "equation.*robust"),
        ([z <= 1, z[0, 0]], r"constraints\[1\] is of type"),
        (True, "of type bool"),
        (z[:, :2] >> 0, "of type PSD"),
    ]:
        with pytest.raises(dro.DROError, match=message):
            dro.chance(constraints, 0.1, joint=True)


def test_a_rule_that_does_not_apply_says_what_it_needs(z):
    x = cp.Variable(3)
    independent = dro.Uncertain(dro.MeanMAD(np.ones(3), 0.2, 0, 3, independent=True))
    for constraint, joint, method, message in [
        (z[0] @ x <= 1, None, "bernstein", "independent=True"),
        (z[0] <= x, True, "product", "independent=True"),
        (independent @ x <= 1, None, "exp-polynomial", "hold no variables"),
        (cp.min(cp.multiply(independent, x)) <= 1, None, "auto", "convex"),
        (independent @ x <= 1, None, "exact", "No exact rule"),
        (MEAN @ independent <= x[:2], True, "exact", "No exact rule"),
    ]:
        with pytest.raises(dro.UnsupportedError, match=message):
            dro.chance(constraint, 0.1, joint=joint, method=method)


def test_bad_arguments_to_tune_scaling(z):
    x = cp.Variable(3)
    first, second = (dro.chance(row <= x, 0.1, joint=True) for row in (z[0], z[1]))
    objective = cp.Minimize(cp.sum(x))
    for arguments, message in [
        ((first,), "must be a cvxpy.Problem"),
        ((cp.Problem(objective, [x >= 0]),), "0 joint"),
        ((cp.Problem(objective, [first, second]),), "2 joint"),
        ((cp.Problem(objective, [first]), second), "among problem.constraints"),
        ((cp.Problem(cp.Maximize(cp.sum(x)), [first]),), "unbounded"),
    ]:
        with pytest.raises(dro.DROError, match=message):
            dro.tune_scaling(*arguments)
