"""`recourse` against extensive forms that are written out by hand."""

import copy
import pickle
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import dro_toolkit as dro
from tests.oracles import two_stage as hand
from tests.oracles.two_stage import LOWER, MAD, MEAN, UPPER, Programme

SAMPLES = np.array([[1.5, -2, 11], [4, 0.5, 13.5]])
GRID, CORNERS = hand.grid(LOWER, MEAN, UPPER), hand.grid(LOWER, UPPER)
MOVES = np.vstack([hand.grid(LOWER, sample, UPPER) for sample in SAMPLES])
CROSS = MEAN + np.vstack([np.diag(MAD), -np.diag(MAD)])
INDEPENDENT = hand.mean_of(hand.three_point_weights())
TRANSPORT = hand.transport(SAMPLES, MOVES, 0.6)


def mean_mad(unit, **more):
    return dro.MeanMAD(MEAN * unit, MAD * unit, LOWER * unit, UPPER * unit, **more)


def independent(unit):
    return mean_mad(unit, independent=True)


def ball(unit, norm=1):
    ends = {"lower": LOWER * unit, "upper": UPPER * unit}
    return dro.Wasserstein(SAMPLES * unit, 0.6 * unit, norm=norm, **ends)


def tail(expr, **more):
    return dro.sup_cvar(expr, 0.3, **more)


CASES = {
    "independent": (independent, dro.sup_expectation, GRID, INDEPENDENT),
    "independent tail": (independent, tail, GRID, hand.cvar_of(INDEPENDENT, 0.3)),
    "dependent": (mean_mad, dro.sup_expectation, GRID, hand.any_dependence),
    "dependent tail": (mean_mad, tail, GRID, hand.cvar_of(hand.any_dependence, 0.3)),
    "box": (lambda u: dro.Box(LOWER * u, UPPER * u), dro.sup_value, CORNERS, hand.worst),
    "budget": (lambda u: dro.Budget(MEAN * u, MAD * u, 1), dro.sup_value, CROSS, hand.worst),
    "ball": (ball, dro.sup_expectation, MOVES, TRANSPORT),
    "ball tail": (ball, tail, MOVES, hand.cvar_of(TRANSPORT, 0.3)),
    "scenarios": (
        lambda u: dro.Scenarios(SAMPLES * u, [0.2, 0.8]),
        dro.sup_expectation,
        SAMPLES,
        hand.mean_of(np.array([0.2, 0.8])),
    ),
}


@cache
def truth(name, complete=True):
    return Programme(complete=complete).optimum(*CASES[name][2:])


def later(programme, z):
    y = cp.Variable(5)
    return dro.recourse(cp.Minimize(programme.stage(y, z)[0]), programme.constraints(y, z), [y])


def solved(programme, atom, constraints=(), solver=cp.HIGHS):
    problem = cp.Problem(cp.Minimize(programme.first_cost + atom), list(constraints))
    problem.solve(solver=solver)
    return problem


def affine_optimum(programme, z, operator, solver=cp.HIGHS):
    y = dro.DecisionRule(5, z)
    rows = [dro.robust(row) for row in programme.constraints(y, z)]
    return solved(programme, operator(programme.stage(y, z)[0]), rows, solver).value


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("unit", "money", "complete"), [(1, 1, False), (1e6, 1e3, True), (1e-6, 1, True)]
)
def test_it_is_exact_while_small(name, unit, money, complete):
    programme, (make, operator, *_) = Programme(0, unit, money, complete), CASES[name]
    right = truth(name, complete) * money
    programme.x.value = np.array([3.0, 1.0])
    atom = operator(later(programme, dro.Uncertain(make(unit))))
    problem = solved(programme, atom)
    assert problem.value == pytest.approx(right, rel=1e-6)
    assert dro.explain(problem).exact
    assert (programme.first_cost + atom).value == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("name", [name for name in CASES if name != "scenarios"])
@pytest.mark.parametrize(("unit", "complete"), [(1, False), (1e5, True)])
def test_the_lifted_rule_lies_between_the_optimum_and_the_affine_rule(name, unit, complete):
    programme, (make, operator, *_) = Programme(0, unit, 1, complete), CASES[name]
    atom = operator(later(programme, dro.Uncertain(make(unit))), method="lifted-recourse")
    problem = solved(programme, atom)
    assert not dro.explain(problem).exact
    assert (programme.first_cost + atom).value == pytest.approx(problem.value, rel=1e-5)
    affine = affine_optimum(Programme(0, 1, 1, complete), dro.Uncertain(make(1)), operator)
    assert truth(name, complete) * (1 - 1e-6) <= problem.value <= affine * (1 + 1e-6)


@pytest.mark.parametrize(
    ("ambiguity", "operator"),
    [
        (dro.Ellipsoid(MEAN, np.diag(MAD)), dro.sup_value),
        (ball(1, norm=2), dro.sup_expectation),
        (ball(1, norm=np.inf), tail),
        (dro.ConvexSet(3, lambda z: [z >= LOWER, cp.norm(z - MEAN) <= 3, cp.sum(z) == 13]), tail),
    ],
)
def test_sets_without_a_list_of_points_are_safe(ambiguity, operator):
    programme, z = Programme(), dro.Uncertain(ambiguity)
    problem = solved(programme, operator(later(programme, z)), solver=cp.CLARABEL)
    assert "lifted-recourse" in str(dro.explain(problem))
    assert problem.value <= affine_optimum(programme, z, operator, cp.CLARABEL) * (1 + 1e-6)
    if isinstance(ambiguity, dro.Wasserstein):
        norm = 2 if operator is dro.sup_expectation else np.inf
        moved = hand.transport(SAMPLES, MOVES, 0.6, norm)
        below = programme.optimum(MOVES, moved if norm == 2 else hand.cvar_of(moved, 0.3))
    elif isinstance(ambiguity, dro.Ellipsoid):
        below = truth("budget")
    else:
        below = programme.optimum(np.array([[1, -3, 15], [4, -2, 11.0]]), hand.worst)
    assert problem.value >= below * (1 - 1e-6)


def shortfall(z, x=0.0):
    y = cp.Variable(z.shape, nonneg=True)
    return dro.recourse(cp.Minimize(cp.sum(y)), [y >= z - x], [y])


def test_many_coordinates_get_the_lifted_rule_which_is_tight_for_a_separable_stage():
    mean = np.linspace(3, 9, 40)
    z = dro.Uncertain(dro.MeanMAD(mean, 1, 0, 20, independent=True))
    atom = dro.sup_expectation(shortfall(z, mean))
    assert dro.explain(atom).method.startswith("lifted-recourse")
    assert atom.value == pytest.approx(20, rel=1e-6)


def test_the_rule_bends_on_an_unbounded_support():
    atom = dro.sup_expectation(shortfall(dro.Uncertain(dro.Chebyshev([5.0], [[4.0]])), 5))
    assert atom.value == pytest.approx(1, rel=1e-5)  # Scarf's bound at the mean


def test_a_ball_on_the_whole_space_pays_for_the_steepest_direction():
    samples, x = np.array([[1.0, 4], [3, 0]]), cp.Variable(2)
    atom = dro.sup_expectation(3 * shortfall(dro.Uncertain(dro.Wasserstein(samples, 0.5)), x))
    problem = cp.Problem(cp.Minimize(atom), [x == 2])
    assert problem.solve(solver=cp.HIGHS) == pytest.approx(3 * (1.5 + 0.5), rel=1e-7)
    assert dro.explain(atom).exact


def test_the_best_case_takes_the_two_point_law():
    z = dro.Uncertain(dro.MeanMADBeta([4.0, 6], 1, [0.5, 0.25], 0, 12, independent=True))
    x, y = cp.Variable(), cp.Variable(nonneg=True)
    atom = dro.inf_expectation(dro.recourse(cp.Minimize(3 * y), [y >= cp.sum(z) - x], [y]))
    totals = np.add.outer([5, 3], [8, 6 - 2 / 3]).ravel()
    weights = np.outer([0.5, 0.5], [0.25, 0.75]).ravel()
    right = min(level + 3 * weights @ np.maximum(totals - level, 0) for level in totals)
    assert cp.Problem(cp.Minimize(x + atom)).solve(solver=cp.HIGHS) == pytest.approx(
        right, rel=1e-7
    )


def test_a_profit_is_concave():
    z, stock = dro.Uncertain(dro.MeanMAD(10, 2, 4, 20)), cp.Variable()
    sold = cp.Variable()
    revenue = dro.recourse(cp.Maximize(5 * sold + z), [sold <= z, sold <= stock], [sold])
    problem = cp.Problem(cp.Maximize(dro.inf_expectation(revenue) - 2 * stock))
    assert problem.solve(solver=cp.HIGHS) == pytest.approx(5 * 9 + 10 - 20, rel=1e-7)
    assert revenue.at(7) == pytest.approx(42, rel=1e-7) and sold.value == pytest.approx(7, rel=1e-7)


@pytest.mark.parametrize(
    ("cost", "numbers"),
    [
        (cp.sum_squares, lambda y: (y**2).sum(axis=1)),
        (cp.norm, lambda y: np.linalg.norm(y, axis=1)),
        (lambda y: cp.sum(cp.exp(y / 4)), lambda y: np.exp(y / 4).sum(axis=1)),
    ],
)
def test_conic_stages(cost, numbers):
    z, y, x = dro.Uncertain(independent(1)), cp.Variable(3, nonneg=True), cp.Variable(3)
    stage = dro.recourse(cp.Minimize(cost(y)), [y >= z - x], [y])
    right = hand.three_point_weights() @ numbers(np.maximum(GRID - MEAN + 0.5, 0))
    exact, safe = (dro.sup_expectation(stage, method=m) for m in ("exact", "lifted-recourse"))
    values = [
        cp.Problem(cp.Minimize(a), [x <= MEAN - 0.5]).solve(cp.CLARABEL) for a in (exact, safe)
    ]
    assert values[0] == pytest.approx(right, rel=1e-5) == exact.value
    assert right * (1 - 1e-6) <= values[1] <= numbers(UPPER[None] - MEAN + 0.5)[0] * (1 + 1e-6)


@pytest.mark.parametrize("method", ["auto", "lifted-recourse"])
def test_parameters_may_be_costs_coefficients_and_right_hand_sides(method):
    z, x, y = dro.Uncertain(dro.MeanMAD(10, 2, 4, 20)), cp.Variable(), cp.Variable(nonneg=True)
    price, rate, extra = cp.Parameter(nonneg=True), cp.Parameter(), cp.Parameter()
    stage = dro.recourse(cp.Minimize(price * y), [rate * y + x >= z + extra], [y])
    problem = cp.Problem(cp.Minimize(x + dro.sup_expectation(stage, method=method)))
    assert problem.is_dpp()
    for price.value, rate.value, extra.value in [(3, 1, 0), (3, 2, 5)]:
        right = 10 + extra.value + price.value / rate.value
        assert problem.solve(solver=cp.HIGHS) == pytest.approx(right, rel=1e-7)
        assert problem.objective.value == pytest.approx(right, rel=1e-7)


def test_over_finitely_many_points_anything_goes():
    points = np.array([[2.0, 1.5, 4], [1, 2.5, 7], [4, 1, 2.5]])  # price, load, demand
    z, x, trucks = (
        dro.Uncertain(dro.Scenarios(points)),
        cp.Variable(nonneg=True),
        cp.Variable(integer=True),
    )
    stage = dro.recourse(
        cp.Minimize(z[0] * trucks), [z[1] * trucks + x >= z[2], trucks >= 0], [trucks]
    )
    atom = dro.sup_expectation(stage)
    problem = cp.Problem(cp.Minimize(1.5 * x + atom))
    needed = [
        np.maximum(np.ceil((points[:, 2] - level) / points[:, 1]), 0) for level in np.arange(15) / 2
    ]
    right = min(0.75 * k + np.mean(points[:, 0] * n) for k, n in enumerate(needed))
    assert problem.solve(solver=cp.HIGHS) == pytest.approx(right, rel=1e-6)
    assert problem.objective.value == pytest.approx(right, rel=1e-6) and dro.explain(atom).exact


@pytest.mark.parametrize("operator", [dro.sup_value, dro.sup_expectation, tail])
@pytest.mark.parametrize("integer", [False, True])
def test_elsewhere_what_is_not_convex_is_refused(operator, integer):
    z, x, y = dro.Uncertain(independent(1)), cp.Variable(), cp.Variable(integer=integer)
    stage = dro.recourse(cp.Minimize(y if integer else z[0] * y), [y + x >= cp.abs(z[2] - 12)], [y])
    with pytest.raises(dro.UnsupportedError, match="finitely many points"):
        cp.Problem(cp.Minimize(x + operator(stage))).solve()


@pytest.mark.parametrize("method", ["auto", "lifted-recourse"])
def test_a_stage_that_can_be_infeasible_restricts_the_first(method):
    z, x, y = dro.Uncertain(dro.MeanMAD(10, 2, 4, 20)), cp.Variable(), cp.Variable(bounds=[0, 3])
    atom = dro.sup_expectation(dro.recourse(cp.Minimize(y), [x + y >= z], [y]), method=method)
    assert cp.Problem(cp.Minimize(x + atom)).solve(solver=cp.HIGHS) == pytest.approx(17.3, rel=1e-7)
    assert atom.value == pytest.approx(0.3, rel=1e-5)
    x.value = 16.9
    assert atom.value == np.inf
    assert cp.Problem(cp.Minimize(atom), [x <= 16]).solve(solver=cp.HIGHS) == np.inf


def test_constraints_on_the_second_stage():
    z, x = (
        dro.Uncertain(dro.MeanMAD([10, 5], [2, 1], [4, 0], [20, 8], independent=True)),
        cp.Variable(),
    )
    stage = shortfall(z, x)
    assert cp.Problem(cp.Minimize(x), [dro.robust(stage <= 14)]).solve() == pytest.approx(
        7, rel=1e-6
    )
    cp.Problem(cp.Minimize(x), [dro.chance(stage <= 1, 0.2)]).solve()
    assert 9 <= x.value <= 19 + 1e-6
    x.value = 12.0
    assert 0.1 - 1e-6 <= dro.sup_probability(stage >= 7.9).value <= 0.2


def test_laws_scenarios_and_simulation():
    programme, z = Programme(), dro.Uncertain(mean_mad(1))
    stage = later(programme, z)
    atom = dro.sup_expectation(stage)
    solved(programme, atom)
    law = dro.worst_case_distribution(atom)
    values = np.array([stage.at(point) for point in law.points])
    assert law.weights @ values == pytest.approx(atom.value, rel=1e-6)
    assert dro.simulate(stage, law.points).values == pytest.approx(values, rel=1e-7)
    scenario = dro.worst_scenario(dro.sup_value(stage))
    assert stage.at(scenario) == pytest.approx(max(map(stage.at, CORNERS)), rel=1e-7)


def test_the_copies_are_one_block_whatever_their_number():
    def constraints(count):
        z = dro.Uncertain(dro.Scenarios(np.random.default_rng(0).normal(size=(count, 3))))
        problem = cp.Problem(cp.Minimize(dro.sup_expectation(shortfall(z, cp.Variable(3)))))
        return len(problem.variables()), len(
            problem.get_problem_data(cp.HIGHS)[0]["param_prob"].constraints
        )

    assert constraints(5) == constraints(500)


def test_partial_optimize_means_the_same():
    price, before, after = dro.Uncertain(dro.Scenarios([-1.0, 2.0])), cp.Variable(), cp.Variable()
    inner = cp.Problem(cp.Minimize((before - after) * price), [cp.abs(after) <= 1])
    cost = dro.sup_expectation(partial_optimize(inner, [after], [before]))
    problem = cp.Problem(cp.Minimize(cost), [cp.abs(before) <= 1])
    assert problem.solve(solver=cp.HIGHS) == pytest.approx(-2, rel=1e-7)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_problem_can_be_copied(clone):
    programme = Programme()
    atom = dro.sup_expectation(later(programme, dro.Uncertain(mean_mad(1))))
    twin = clone(cp.Problem(cp.Minimize(programme.first_cost + atom)))
    assert twin.solve(solver=cp.HIGHS) == pytest.approx(truth("dependent"), rel=1e-7)
    assert twin.objective.value == pytest.approx(truth("dependent"), rel=1e-6)


def test_bad_input_is_named():
    z, x, y = dro.Uncertain(dro.Box(0, 1)), cp.Variable(), cp.Variable(name="y")
    for arguments, words in [
        ((y, [y >= z], [y]), "objective is of type"),
        ((cp.Minimize(y), [y >= z, True], [y]), r"constraints\[1\]"),
        ((cp.Minimize(y), [y >= z], []), "variables is empty"),
        ((cp.Minimize(y), [y >= z], [2 * y]), r"variables\[0\]"),
        ((cp.Minimize(y), [y >= z], [y, x]), r"variables\[1\]"),
        ((cp.Minimize(y), [x * y >= z], [y]), "multiplies a first-stage variable"),
        ((cp.Minimize(y), [cp.square(y) >= z], [y]), r"constraints\[0\] .* not convex"),
    ]:
        with pytest.raises(dro.DROError, match=words):
            dro.recourse(*arguments)
    with pytest.raises(dro.UnboundedError, match="unbounded"):
        dro.recourse(cp.Minimize(y), [y <= z], [y]).at(0.5)
    with pytest.raises(dro.DROError, match="outside any operator|Uncertain"):
        cp.Problem(cp.Minimize(shortfall(z, x))).solve()
    with pytest.raises(dro.DROError, match="value"):
        shortfall(z, x).at(0.5)
