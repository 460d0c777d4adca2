"""Entries meet by label. Each set is one point, so a worst case is plain arithmetic."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro_toolkit as dro

A = pd.Series({"gold": 1.0, "oil": 9.0, "tin": 4.0})
B = pd.Series({"oil": 100.0, "tin": 20.0, "gold": 3.0})
M = pd.DataFrame([[1.0, 2], [3, 4], [5, 7]], B.index, ["north", "south"])
OTHER = B.rename({"tin": "zinc"})


def point(values):
    return dro.Uncertain(dro.Box(values, values))


def value(expr):
    return dro.sup_value(expr).value


@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b: a @ b,
        lambda a, b: (a - b) @ A,
        lambda a, b: -(1 + 2 * a) @ b,
        lambda a, b: (b - a) @ B,
        lambda a, b: (b / a + b) @ B,
        lambda a, b: (a / b) ** 2 @ B,
        lambda a, b: a @ M @ pd.Series({"south": 1, "north": 10}) + a @ b,
        lambda a, b: a[["tin", "gold"]] @ b[["gold", "tin"]],
        lambda a, b: (a + b)["oil"] + a[B > 10] @ b[A > 2],
        lambda a, b: a["oil":"tin"] @ b[A.index[1:]],
    ],
)
def test_arithmetic_agrees_with_pandas(formula):
    for b in (B, point(B)):
        assert value(formula(point(A), b)) == pytest.approx(formula(A, B))


def test_two_uncertains_meet_by_label_in_any_atom():
    a, b = point(A), point(B)
    assert value(cp.multiply(a, b)) == pytest.approx([3, 900, 80])
    assert value(cp.maximum(10 * a, b)) == pytest.approx([10, 100, 40])
    assert value(cp.pos(a) @ cp.abs(b)) == pytest.approx(983)
    assert value(cp.vdot(a, b)) == pytest.approx(983)
    assert dro.sup_probability(cp.pos(a) + 10 <= b).value == pytest.approx([0, 1, 1])
    rows = {a: A.to_frame().T, b: B.to_frame().T}
    assert dro.simulate(cp.sum(cp.multiply(a, b)), rows).mean == 983


def test_matrices():
    z = point(M)
    assert value(z - M.iloc[::-1, ::-1]) == pytest.approx(np.zeros((3, 2)))
    assert value(cp.vdot(z, point(M.iloc[::-1, ::-1]))) == pytest.approx(104)
    assert value(z.T @ A) == pytest.approx(M.T @ A)
    assert value(z[:, "south"] @ A) == pytest.approx(M["south"] @ A)
    assert value(z[A.index, :] - A.to_frame()) == pytest.approx(
        M.sub(A, axis=0).loc[A.index].values
    )
    assert value(cp.sum(z, axis=1) - point(A)) == pytest.approx([-6, 3, 11])


def test_constraints_conditions_and_stages():
    z, x = dro.Uncertain(dro.Box(0, A)), cp.Variable(3)
    for limit in (dro.robust(z + x <= B), dro.robust(z + x <= B), dro.sup_value(z + x) <= B):
        cp.Problem(cp.Maximize(cp.sum(x)), [limit]).solve(cp.HIGHS)
        assert x.value == pytest.approx([2, 91, 16])
    caps = pd.Series({"tin": 3, "gold": 0.5, "oil": 2})
    assert dro.sup_expectation(z, given=z <= caps).value == pytest.approx([0.5, 2, 3], abs=1e-6)
    capped = dro.Uncertain(dro.Conditional(z.set, lambda z: z <= caps))
    assert dro.sup_expectation(capped).value == pytest.approx([0.5, 2, 3], abs=1e-6)
    b = point(B)
    stage = dro.recourse(cp.Minimize(x[0] + z @ B), [x >= cp.pos(z) + b], [x])
    assert stage.at({z: A[::-1], b: B[::-1]}) == pytest.approx(4 + 983)
    assert value(pickle.loads(pickle.dumps(2 * z)) @ B) == pytest.approx(2 * 983)


def test_one_risk_level_a_label():
    z, x = dro.Uncertain(dro.MeanMAD(0 * A + 10, 1, 0, 100)), cp.Variable(3)
    eps, right = pd.Series({"tin": 0.1, "gold": 0.01, "oil": 0.5}), [60, 11, 15]
    assert dro.sup_quantile(z, eps).value == pytest.approx(right)
    assert dro.sup_cvar(cp.pos(z), eps).value == pytest.approx(right)
    for rows in (x >= z, [z[k] <= x[k] for k in (2, 0, 1)], [z <= x, z <= x + 1]):
        service = dro.chance(rows, eps, joint=False)
        cp.Problem(cp.Minimize(cp.sum(x)), [service]).solve(cp.HIGHS)
        assert x.value == pytest.approx(right)
    joint = dro.chance(z <= x, 0.61, joint=True, weights=eps)
    cp.Problem(cp.Minimize(cp.sum(x)), [joint]).solve(cp.HIGHS)
    assert x.value == pytest.approx(right)
    with pytest.raises(dro.DROError, match="eps has the labels .* in another order"):
        dro.sup_quantile(np.ones((3, 3)) @ z, eps)


@pytest.mark.parametrize(
    "meeting",
    [
        lambda z: z @ OTHER,
        lambda z: z >= OTHER,
        lambda z: z + point(OTHER),
        lambda z: value(cp.multiply(z, point(OTHER))),
        lambda z: dro.sup_cvar(z, OTHER / 1000),
        lambda z: dro.DecisionRule((), 2 * z, breakpoints=OTHER),
    ],
)
def test_other_labels_are_named(meeting):
    with pytest.raises(dro.DROError, match="lacks 'tin' and adds 'zinc'"):
        meeting(point(A))


def test_what_goes_by_position():
    z, plain, counted = point(A), point(A.to_numpy()), point(A.reset_index(drop=True))
    for expr in (z @ B.to_numpy(), z @ B.reset_index(drop=True), plain @ B, counted @ B):
        assert value(expr) == pytest.approx(292)
    assert value(z[1:] - z[:-1]) == pytest.approx([8, -5])
    assert value(z[["oil"]] - z[["tin"]]) == pytest.approx([5])
    assert value(z @ point(OTHER)[[0, 1, 2]]) == pytest.approx(292)
    assert value(cp.Parameter(3, value=np.ones(3)) - z) == pytest.approx(1 - A.to_numpy())
    assert dro.Box(A, pd.Series([2, 10, 5])).upper.to_dict() == {"gold": 2, "oil": 10, "tin": 5}
    with pytest.warns(dro.DataWarning, match="meet by position"):
        assert value(counted @ B.set_axis([2, 0, 1])) == pytest.approx(292)


def test_keys_of_every_kind():
    days, nested = (
        pd.date_range("2024", periods=3),
        pd.MultiIndex.from_product([["a"], list("xyz")]),
    )
    for index in (A.index, pd.Index([30, 1, 0]), days, days.to_period(), nested):
        z = point(A.set_axis(index))
        assert value(z[index[1:]]) == pytest.approx([9, 4])
        assert value(z[0]) == 1
    assert value(z["a", "y"]) == value(point(A.set_axis(days))["2024-01-02"]) == 9
    assert value(point(A)[np.array(["tin", "oil"])]) == pytest.approx([4, 9])
    with pytest.raises(dro.DROError, match="has no label 'zinc'"):
        point(A)[OTHER.index]


def test_a_rule_reads_its_arguments_by_label():
    z = dro.Uncertain(dro.Box(0, A))
    sees_itself = pd.DataFrame(np.eye(3, dtype=bool), B.index, B.index)
    y = dro.DecisionRule(3, z + 0, depends_on=sees_itself)
    cp.Problem(cp.Minimize(0), [dro.robust(y == 2 * z)]).solve(cp.HIGHS)
    assert y.at(A[::-1]) == pytest.approx([2, 18, 8])
    rows = B.to_frame().T.to_records(index=False)
    assert y.at(rows)[0] == pytest.approx([6, 200, 40])


def test_a_covariance_with_names_on_one_side():
    cov = pd.DataFrame(np.diag(B), columns=B.index)
    assert np.diag(dro.Chebyshev(A, cov).cov) == pytest.approx([3, 100, 20])
