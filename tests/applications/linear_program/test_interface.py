"""Ways to give a program and its uncertainty, tables, plots and bad input."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from pytest import approx

from dro_toolkit.applications.linear_program import LinearProgram
from dro_toolkit.errors import InvalidArgumentError, SolveError

A = pd.DataFrame(
    [[4, 3.125], [2, 1], [1, -1]], ["wood", "labour", "mix"], ["tables", "chairs"], dtype=float
)
LP = LinearProgram(
    pd.Series({"chairs": 50, "tables": 70}),
    A,
    row_lower={"mix": 5},
    row_upper={"wood": 240, "labour": 100, "mix": 5},
    maximize=True,
)


def test_labels_come_back():
    frontier = LP.violation_frontier(rhs=0.01, points=3)
    assert frontier.nominal.x["chairs"] == approx(30)
    assert frontier.nominal.row_violation["labour"] == approx(0.0025)
    assert list(frontier.x.columns) == LP.column_names
    assert frontier.nominal.to_frame().loc["labour"].tolist() == approx(
        [0.0025, 1, -np.inf, 100, 100]
    )
    assert frontier.to_frame()["violation avoided, %"].tolist() == approx([0, 50, 100])
    assert frontier.model.evaluate(frontier.nominal.x[::-1]).violation == approx(0.0025)
    assert "labour 100%" in repr(frontier.nominal) and "exact" in frontier._repr_html_()


@pytest.mark.parametrize(
    "options",
    [
        {"lhs": 0.1},
        {"lhs": {("wood", "chairs"): 0.1}},
        {"lhs": sp.coo_matrix(([0.1], ([0], [1])), (3, 2))},
        {"lhs": (0.1 * (A == 3.125)).iloc[::-1, ::-1]},
        {"lhs": [[0, 0.3125], [0, 0], [0, 0]], "relative": False},
        {"lhs": 0.1, "mad": None, "weights": {"wood": 0.5}},
        {"lhs": 0.1, "mad": {"wood": 0.1}, "lhs_mad": 0.5},
        {"rhs": {"wood": 12.5, "labour": 1}, "relative": False, "weights": {"labour": 0}},
    ],
)
def test_spellings_of_one_uncertain_entry(options):
    model = LP.with_uncertainty(**options)
    assert model.uncertain_rows == ["wood"]
    assert model.evaluate([28.75, 40]).violation == approx(12.5 / 4)


def test_linprog_arguments():
    lp = LinearProgram.from_arrays(
        [1, 2], sp.eye(2), [3, 4], [[1, 1]], [5], [(None, 2), (1, None)], integrality=[0, 1]
    )
    assert lp.row_lower.tolist() == [-np.inf, -np.inf, 5] and lp.row_upper.tolist() == [3, 4, 5]
    assert lp.lower.tolist() == [-np.inf, 1] and lp.upper.tolist() == [2, np.inf]
    assert lp.integer.tolist() == [False, True]


def test_plot():
    frontier = LP.violation_frontier(rhs=0.01, points=3)
    ax = frontier.plot(Figure().subplots(), beta=0.4)
    assert ax.lines[0].get_ydata() == approx(frontier.objective)
    assert ax.lines[1].get_xdata() == approx(frontier.best_case(0.4).violation)


def model(**options):
    return LP.with_uncertainty(**{"rhs": 0.01, **options})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LinearProgram([1, 2], [1, 2]), "must be a matrix"),
        (lambda: LinearProgram([1, 2, 3], [[1, 2]]), "c has shape"),
        (lambda: LinearProgram([1], sp.csr_array([[np.nan]])), r"A\[0, 0\] is nan"),
        (lambda: LinearProgram([1], [[1]], lower=2, upper=1), "lower is 2 for column 0"),
        (lambda: LinearProgram([1], [[1]], integer=2), "integer is 2"),
        (lambda: LinearProgram([1], [[1], [1]], row_names="aa"), "Two rows are named 'a'"),
        (lambda: LinearProgram.from_arrays([1], [[1]]), "A_ub and b_ub"),
        (lambda: LP.violation_frontier(), "Nothing is uncertain"),
        (lambda: LP.violation_frontier(lhs=0.01, decimals=3), "decimals=None"),
        (lambda: model(rhs=-0.01), "rhs is -0.01"),
        (lambda: model(rhs="1%"), "rhs must be real"),
        (lambda: model(rhs={"steel": 0.01}), "'steel', which is not a row"),
        (lambda: model(rhs={"mix": 0.01}), "row 'mix', but an equality"),
        (lambda: model(lhs={("mix", "chairs"): 0.01}), "row 'mix', but an equality"),
        (lambda: model(lhs={"wood": 0.01}), "needs pairs"),
        (lambda: model(lhs=[[0.1]]), "needs that of A"),
        (lambda: model(mad=1.5), "mad is 1.5"),
        (lambda: model(lhs=0.1, lhs_mad=2), "lhs_mad is 2 for"),
        (lambda: model(weights="unit"), "weights is 'unit'"),
        (lambda: model(weights=[1, -1, 1]), "row 'labour'"),
        (lambda: model().frontier(1), "points is 1"),
        (lambda: model().frontier(2).iov(-1), "share is -1"),
        (lambda: model().best_objective(), "no budget"),
        (lambda: model().best_objective(np.nan), "violation is nan"),
        (lambda: model().least_violation(5000), "better than 3950"),
        (lambda: model().least_violation(np.inf), "better than 3950"),
        (lambda: model(rhs=2).best_objective(per_row=0), "within per_row"),
        (lambda: model().evaluate({"tables": 1}), "lacks 'chairs'"),
        (lambda: model().nominal.best_case(0.9), "only 0.25 to 0.75"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InvalidArgumentError, match=message):
        call()


@pytest.mark.parametrize("integer", [False, True])
def test_programs_without_an_optimum(integer):
    with pytest.raises(InvalidArgumentError, match="unbounded"):
        LinearProgram([-1], [[1]], row_lower=1, integer=integer).violation_frontier(rhs=0.01)
    with pytest.raises(InvalidArgumentError, match="infeasible"):
        LinearProgram([1], [[1]], row_upper=-1, integer=integer).violation_frontier(rhs=0.01)


def test_time_limit():
    rng = np.random.default_rng(0)
    lp = LinearProgram(-rng.random(60), rng.random((30, 60)), row_upper=10, integer=True)
    with pytest.raises(SolveError, match="time_limit"):
        lp.violation_frontier(rhs=0.01, time_limit=1e-6)


def test_from_arrays_aligns_labels():
    A = pd.DataFrame([[1, 1], [1, 3]], index=["r", "s"], columns=["u", "v"])
    program = LinearProgram.from_arrays(
        pd.Series({"v": -2, "u": -1}), A, pd.Series({"s": 6, "r": 4})
    )
    nominal = program.violation_frontier(rhs={"s": 0.1}, points=2).nominal
    assert nominal.x.to_dict() == pytest.approx({"u": 3, "v": 1})


def test_a_list_of_one_position_is_not_taken_for_all_columns():
    with pytest.raises(InvalidArgumentError, match="integer is a list of 1 for 2 columns"):
        LinearProgram([2, 1], [[1, 1]], row_upper=4, integer=[0])
