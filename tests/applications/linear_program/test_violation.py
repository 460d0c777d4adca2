"""Every question of `LinearProgram` against brute force on small programs."""

import pickle

import numpy as np
import pytest
from pytest import approx

from dro_toolkit.applications.linear_program import LinearProgram
from tests.oracles.linear_program import best_objective, extreme_expectation

INF = np.inf


def random_program(seed, integer=False):
    """Upper, lower, ranged and equality rows around a point, on columns of every sign."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(6, 4)) * (rng.random((6, 4)) < 0.8) * 10.0 ** rng.integers(-1, 2, (6, 1))
    inside = A @ [3, -2, 1, 2]
    room = np.abs(A).sum(axis=1) * rng.uniform(0.3, 1.5, 6)
    return LinearProgram(
        rng.normal(size=4),
        A,
        row_lower=inside - room * [INF, INF, 1, 1, 1, 0],
        row_upper=inside + room * [1, 1, INF, 1, 1, 0],
        lower=[0, -9, -9, -9],
        upper=[9, 0, 9, 9],
        integer=[integer, integer, False, False],
        maximize=bool(seed % 2),
        constant=7.5,
    )


def workshop(**options):
    return LinearProgram.from_arrays(
        [70, 50], [[4, 3], [2, 1], [0, -1]], [240, 100, -10], maximize=True, **options
    )


@pytest.mark.parametrize("seed", range(12))
def test_frontier_and_budgets_match_the_scenario_program(seed):
    rhs, lhs = [(0.1, 0), (0, 0.05), (0.1, 0.05)][seed % 3]
    nominal, mad = seed % 4 < 2, 0.3 + seed / 20
    lp, weights = random_program(seed, integer=seed >= 8), np.linspace(0.5, 3, 6)
    inequality = np.array([1, 1, 1, 1, 1, 0])

    def truth(budget, per_row=None):
        sizes = (rhs * inequality, lhs * inequality)
        return best_objective(lp, *sizes, weights, budget, mad, nominal, per_row)

    frontier = lp.violation_frontier(
        rhs=rhs, lhs=lhs, mad=mad, weights=weights, nominal_feasibility=nominal, points=4
    )
    model, sense = frontier.model, -1 if lp.maximize else 1
    assert frontier.exact and frontier.robust_feasible == (truth(0) is not None)
    assert (np.diff(frontier.violation) < 0).all()
    assert (sense * np.diff(frontier.objective) > 0).all()
    assert frontier.x @ lp.c + 7.5 == approx(frontier.objective)
    assert frontier.nominal.objective == approx(best_objective(lp, *np.zeros((2, 6)), weights, 0))
    for objective, violation in zip(frontier.objective, frontier.violation, strict=True):
        assert objective == approx(truth(violation + 1e-9), abs=1e-5)
        assert model.least_violation(objective).violation == approx(violation, abs=1e-6)
    most = max(frontier.most_robust.row_violation.max(), frontier.nominal.violation / 5) * 1.01
    limited = model.best_objective(per_row=most)
    assert limited.objective == approx(truth(None, most), abs=1e-6)
    assert limited.row_violation.max() <= most * (1 + 1e-7)


@pytest.mark.parametrize(
    ("b", "mads", "expected"),
    [(1.3, [0.5] * 3, 0.0875), (1.7, [0.5] * 3, 0.2875), (1.3, [0.2, 0.5, 0.8], 0.0575)],
)
def test_one_row_of_theorem_5_4(b, mads, expected):
    """With unequal MADs the thesis's bound is 0.14; the solver must see the exact value too."""
    x = [1, 2, 0.5]
    lp = LinearProgram(0, [[2, -1, 3]], row_lower=b, lower=x, upper=x)
    model = lp.with_uncertainty(lhs=0.1, decimals=None, lhs_mad=[mads], nominal_feasibility=False)
    assert model.evaluate(x).violation == approx(expected)
    assert model.best_objective(per_row=expected * 1.0001).exact
    with pytest.raises(ValueError, match="no solution"):
        model.best_objective(expected * 0.999)


@pytest.mark.parametrize("seed", range(3))
def test_ranged_row_with_unequal_mads_matches_all_joint_laws(seed):
    rng = np.random.default_rng(seed)
    a, x, mads = rng.normal(size=2), rng.normal(size=2), rng.uniform(0.1, 0.9, 2)
    low, high = a @ x + np.sort(rng.uniform(-0.3, 0.3, 2))
    lp = LinearProgram(0, [a], row_lower=low, row_upper=high, lower=x, upper=x)
    model = lp.with_uncertainty(
        lhs=[[0.4, 0.7]], rhs=0.1, lhs_mad=[mads], relative=False, nominal_feasibility=False
    )

    def violation(z):
        activity = (a + z[:2] * [0.4, 0.7]) @ x
        return max(low + 0.1 * z[2] - activity, 0) + max(activity - high - 0.1 * z[3], 0)

    truth = extreme_expectation(violation, [*mads, 0.5, 0.5], 1)
    assert model.evaluate(x).violation == approx(truth)
    assert model.best_objective(truth * 1.0001).exact


@pytest.mark.parametrize(("side", "sign"), [("row_lower", 1), ("row_upper", -1)])
@pytest.mark.parametrize("entries", [{"rhs": 0.5}, {"lhs": 0.5}, {"rhs": 0.5, "lhs": 0.25}])
def test_best_case_matches_all_laws(side, sign, entries):
    lp = LinearProgram([1], [[2]], lower=None, **{side: -4})
    model = lp.with_uncertainty(**entries, mad=0.3, decimals=None, weights="absolute")
    x, rhs, lhs = -2 + sign * 0.1, entries.get("rhs", 0), entries.get("lhs", 0)

    def violation(z):
        return max(sign * (-4 + 4 * rhs * z[0] - 2 * (1 + lhs * z[-1]) * x), 0)

    grid = [-1e-9, *(np.arange(-20, 21) / 20)]
    truth = extreme_expectation(violation, [0.3] * len(entries), -1, 0.25, grid)
    best = model.evaluate([x]).best_case(0.25)
    assert best.exact and best.violation <= truth + 1e-8
    assert best.violation == approx(truth, abs=1e-7 if len(entries) == 1 else 2e-3)


def test_best_case_of_a_long_row_is_labelled_a_bound():
    lp = LinearProgram(-1, np.full((1, 30), 1.001), row_upper=29.5, upper=1)
    frontier = lp.violation_frontier(lhs=0.01, points=3)
    best = frontier.best_case(0.5)
    assert not best.exact and (best.violation <= frontier.violation + 1e-9).all()


def test_workshop_by_hand():
    """Both capacities bind: each is violated by 1% with probability 1/4."""
    frontier = workshop(constant=900).violation_frontier(rhs=0.01, points=3)
    assert frontier.violation == approx([0.005, 0.0025, 0])
    assert frontier.objective == approx([5000, 4995, 4959])
    assert frontier.solutions[1].violated_rows == approx({0: 0.0025})
    assert frontier.iov([0.5, 1]) == approx([100 * 36 / 4100, 1])
    assert frontier.iov(1, baseline=0.0025) == approx(100 * 36 / 4100)
    assert frontier.iecv(5 / 4100) == approx(50)
    assert frontier.best_case(0.5).violation[0] == approx(0.005)
    assert frontier.model.best_objective(per_row={0: 0}).violated_rows == approx({1: 0.0025})
    assert frontier.model.best_objective(1).violation == approx(0.005)
    assert frontier.model.least_violation(0).objective == approx(4959)
    assert pickle.loads(pickle.dumps(frontier)).iecv() == approx(frontier.iecv())


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_baseline_is_the_least_violation_among_nominal_optima(order):
    A = np.array([[1, 1], [1, 0], [0, 1]])[:, order]
    lp = LinearProgram(-1, A, row_upper=[10, 8, 6])
    assert lp.with_uncertainty(rhs=0.01).nominal.violated_rows == approx({0: 0.0025})


def test_infeasible_robust_counterpart():
    lp = LinearProgram([1], [[1], [1]], row_lower=[100, -INF], row_upper=[INF, 101])
    frontier = lp.violation_frontier(rhs=0.02, weights=[2, 1], points=3)
    assert not frontier.robust_feasible and frontier.iov() is None
    assert frontier.objective == approx([100, 100.5, 101])
    assert frontier.violation == approx(np.array([4 + 1.02, 3 + 1.52, 2 + 2.02]) / 4)
    assert "infeasible" in repr(frontier)
    with pytest.raises(ValueError, match=r"less than 1\.005"):
        frontier.model.best_objective(1)


def test_integer_frontier_lists_each_efficient_point_once():
    lp = LinearProgram([-1], [[1]], row_upper=10, integer=True)
    frontier = lp.violation_frontier(rhs=0.25, weights="absolute", points=12)
    assert frontier.x.ravel() == approx([10, 9, 8, 7], abs=1e-9)
    assert frontier.violation == approx(np.array([2.5, 1.5, 0.5, 0]) / 4)


def test_nominal_optimum_that_is_already_robust():
    frontier = LinearProgram([-1], [[1]], row_upper=10, upper=5).violation_frontier(rhs=0.01)
    assert frontier.objective == pytest.approx([-5], abs=1e-9)
    assert frontier.violation == pytest.approx([0], abs=1e-9)
    assert frontier.iecv() is None and frontier.iov(1) == approx(0, abs=1e-9)


def test_conflicting_uncertain_rows_without_nominal_feasibility():
    lp = LinearProgram([1], [[1], [1]], row_lower=[3, -INF], row_upper=[INF, 1])
    model = lp.with_uncertainty(rhs=0.01, weights="absolute", nominal_feasibility=False)
    assert model.least_violation().violation == approx(2)


@pytest.mark.parametrize("size", [1e-6, 1e6])
@pytest.mark.parametrize("what", ["costs", "rows", "solution", "weights"])
def test_units_do_not_matter(what, size):
    lp = random_program(2)
    unit = dict.fromkeys(["costs", "rows", "solution", "weights"], 1) | {what: size}
    rows, solution = unit["rows"], unit["solution"]
    scaled = LinearProgram(
        lp.c * unit["costs"],
        lp.A * rows,
        row_lower=lp.row_lower * rows * solution,
        row_upper=lp.row_upper * rows * solution,
        lower=lp.lower * solution,
        upper=lp.upper * solution,
    )
    options = {"rhs": 0.01, "lhs": 0.01, "decimals": None, "points": 3}
    plain = lp.violation_frontier(**options)
    other = scaled.violation_frontier(**options, weights=unit["weights"])
    assert other.objective / unit["costs"] / solution == approx(plain.objective - 7.5)
    assert other.violation / rows / solution / unit["weights"] == approx(plain.violation)
