"""Values outside a domain, plain bounds, parameters, deep expressions and other processes."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro


def demand(*shape):
    return dro.Uncertain(dro.MeanMAD(np.full(shape, 5.0), 1.5, 0, 10))


def returns():
    return dro.Uncertain(dro.Chebyshev([5, 4, 6], np.eye(3) + 1))


@pytest.mark.parametrize("leaf", [cp.Variable, cp.Parameter])
def test_a_value_outside_the_domain_is_infinite(leaf):
    z, x = demand(2), leaf(2, value=[-1.0, 1.0])
    inverse = dro.sup_expectation(cp.inv_pos(z - x)).value
    assert inverse == pytest.approx([0.15 / 1 + 0.7 / 6 + 0.15 / 11, np.inf])
    assert dro.inf_expectation(cp.sqrt(z - x)).value[1] == -np.inf
    assert dro.sup_expectation(cp.power(z - x, 3)).value[1] == np.inf
    assert dro.sup_cvar(cp.inv_pos(z - x), 0.1).value == pytest.approx([1, np.inf])
    assert dro.sup_expectation(cp.inv_pos(cp.min(z - x))).value == np.inf


def test_a_decision_on_the_edge_of_the_domain_has_a_value():
    atom = dro.inf_expectation(cp.sqrt(demand() - cp.Variable(value=1e-10)))
    assert atom.value == pytest.approx(0.7 * 5**0.5 + 0.15 * 10**0.5)


def test_a_plain_bound_is_a_constant():
    bound, amount = dro.sup_expectation(cp.max(returns())), cp.Variable()
    problem = cp.Problem(cp.Maximize(amount), [bound * amount <= 10])
    assert problem.solve(solver=cp.HIGHS) == pytest.approx(10 / bound.value)
    assert pickle.loads(pickle.dumps(bound)).value == pytest.approx(bound.value)


@pytest.mark.parametrize("std_only", [False, True])
@pytest.mark.parametrize(
    "loss",
    [
        lambda z, p, x: cp.pos(p @ z - x),
        lambda z, p, x: cp.maximum(p @ z - x, 2 * (p @ z) - 9, 0),
        lambda z, p, x: cp.max(cp.multiply(p, z) - x),
    ],
)
def test_parameters_as_coefficients_stay_dpp(loss, std_only):
    z = dro.Uncertain(dro.Chebyshev([5, 4, 6], std=[1, 2, 3])) if std_only else returns()
    p, x = cp.Parameter(3, name="p"), cp.Variable()
    problem = cp.Problem(cp.Minimize(dro.sup_expectation(loss(z, p, x))), [x <= 2])
    assert problem.is_dpp()
    for values in ([1, -2, 0.5], [0, 1, 3]):
        problem.param_dict["p"].value = np.array(values)
        expected = dro.sup_expectation(loss(z, np.array(values), 2)).value
        assert problem.solve(solver=cp.CLARABEL) == pytest.approx(expected, abs=1e-5)


def test_a_long_recurrence_is_read():
    periods, stock = 400, 0
    z = demand(periods)
    for t in range(periods):
        stock = 0.9 * stock + z[t]
    atom = dro.sup_cvar(stock, 0.1)
    assert atom.value == pytest.approx(100)
    assert dro.explain(atom).exact


def test_a_pickle_in_a_process_that_numbers_its_variables_afresh(monkeypatch):
    x = cp.Variable(3, value=[1.0, -2, 3])
    atom = dro.sup_expectation(cp.max(cp.multiply(x, demand(3)) - [0, -18, 9]))
    expected, saved = atom.value, pickle.dumps(atom)
    monkeypatch.setattr(cp.lin_ops.lin_utils.ID_COUNTER, "count", x.id)
    assert pickle.loads(saved).value == pytest.approx(expected)
    assert cp.Variable().id > max(v.id for v in atom.variables())


def test_the_pickle_of_a_robust_equation_reserves_the_numbers_of_its_variables(monkeypatch):
    x = cp.Variable(3)
    constraint = dro.robust(demand(3) @ x == 0)
    saved = pickle.dumps(constraint)
    monkeypatch.setattr(cp.lin_ops.lin_utils.ID_COUNTER, "count", x.id)
    pickle.loads(saved)
    assert cp.Variable().id > max(v.id for v in constraint.variables())


def test_explain_names_a_safe_bound_that_is_held_from_the_wrong_side():
    x = cp.Variable()
    sales = dro.sup_expectation(cp.minimum(demand(), x))
    shortage = dro.inf_expectation(cp.pos(demand() - x))

    def warns(model):
        return any("Not safe here" in note for note in dro.explain(model).notes)

    assert all(map(warns, [sales >= 4, 1 - 2 * sales <= x, shortage <= 1, sales == 4]))
    assert not any(map(warns, [sales, sales <= 4, -shortage <= x, cp.Maximize(sales)]))
    assert not warns(dro.sup_expectation(demand() * x) >= 1)


def test_explain_says_when_a_worst_case_is_finite_for_some_decisions_only():
    atom = dro.sup_expectation(cp.square(dro.Uncertain(dro.MeanMAD(5, 1)) * cp.Variable()))
    assert "infeasible" in dro.explain(atom).notes[0]


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda z, x: cp.power(2, demand()), r"cp\.exp"),
        (lambda z, x: cp.transforms.indicator([x >= z]), "robust or chance"),
        (lambda z, x: cp.dotsort(x, z), "needs to be a constant"),
    ],
)
def test_uncertain_data_that_cannot_be_read(loss, message):
    with pytest.raises(dro.UnsupportedError, match=message):
        dro.sup_expectation(loss(demand(3), cp.Variable(3)))


def test_an_index_that_picks_nothing():
    with pytest.raises(dro.InvalidArgumentError, match="position"):
        dro.worst_case_distribution(dro.sup_cvar(demand(3), 0.1), index=[])


def test_a_plain_bound_has_its_sign():
    x, bound = cp.Variable(), dro.sup_expectation(cp.max(returns()))
    problem = cp.Problem(cp.Minimize(bound * cp.square(x) + x))
    assert problem.solve(solver=cp.CLARABEL) == pytest.approx(-1 / (4 * bound.value))


def test_an_operator_with_hidden_variables_inside_a_computed_one():
    z, inner = demand(), dro.sup_expectation(cp.max(returns() * cp.Variable(value=0.5)))
    expected = dro.sup_expectation(cp.minimum(z, inner.value)).value
    assert dro.sup_expectation(cp.minimum(z, inner)).value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("loss", "upper", "attributes", "values"),
    [
        (cp.quad_form, 10, {"PSD": True}, [np.eye(2), np.eye(2) + 2]),
        (cp.dotsort, np.inf, {}, [np.array([1.0, 2]), np.array([-1.0, 3])]),
    ],
)
def test_a_parameter_as_the_second_argument_of_an_atom(loss, upper, attributes, values):
    z = dro.Uncertain(dro.MeanMAD([5, 4], 1.5, 0, upper, independent=True))
    x, p = cp.Variable(2, value=[1.0, 2]), cp.Parameter(values[0].shape, **attributes)
    atom = dro.sup_expectation(loss(z - x, p))
    for p.value in values:
        assert atom.value == pytest.approx(dro.sup_expectation(loss(z - x, p.value)).value)


def test_the_cvar_of_a_concave_loss_names_the_cause():
    with pytest.raises(dro.UnsupportedError, match="loss is not convex"):
        dro.sup_cvar(cp.sum(cp.sqrt(demand(2))) ** 0.5, 0.1)


def test_a_certain_row_that_is_not_convex_has_a_value():
    z, x = dro.Uncertain(dro.Chebyshev(-7, std=0)), cp.Variable(value=8.0)
    atom = dro.sup_expectation(cp.pos(z + x) - cp.logistic(z + x))
    assert atom.value == pytest.approx(1 - np.log1p(np.e))


def test_a_parameter_that_switches_the_uncertainty_off():
    z, p = demand(2), cp.Parameter(2, value=[0.0, 1.0])
    expected = [2, dro.inf_expectation(cp.abs(z[1] - 2)).value]
    assert dro.inf_expectation(cp.abs(cp.multiply(p, z) - 2)).value == pytest.approx(expected)


def test_a_law_on_one_point_where_the_loss_is_zero():
    z = dro.Uncertain(dro.MeanMAD([0, 0], 1.2, at_most=True))
    atom = dro.sup_expectation(-cp.abs(z[0] - z[1] + 0.75), given=[z[1] >= -2.5, z[0] <= 1.5])
    law = dro.worst_case_distribution(atom)
    assert law.weights @ np.abs(law.points @ [1, -1] + 0.75) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("ambiguity", "cov"),
    [
        (dro.MeanMAD([5, 4, 6], 1.5, 0, 10, independent=True), 7.5 * np.eye(3)),
        (dro.Chebyshev([5, 4, 6], np.eye(3) + 1), np.eye(3) + 1),
    ],
)
def test_a_norm_is_bounded_by_its_root_mean_square(ambiguity, cov):
    z, x, slopes = (
        dro.Uncertain(ambiguity),
        cp.Variable((2, 3)),
        np.array([[1, -2, 0.5], [0, 1, 3]]),
    )
    loss = 2 * cp.norm(x @ z - [1, 20]) + z[0]
    atom = dro.sup_expectation(loss, method="root-mean-square")
    solved = cp.Problem(cp.Minimize(atom), [x == slopes]).solve(solver=cp.CLARABEL)
    moment = np.sum((slopes @ [5, 4, 6] - [1, 20]) ** 2) + np.trace(slopes @ cov @ slopes.T)
    assert [solved, atom.value] == pytest.approx([2 * moment**0.5 + 5] * 2, rel=1e-6)
    assert solved >= dro.sup_expectation(loss).value - 1e-6
    assert not dro.explain(atom).exact
