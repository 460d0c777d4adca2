"""`bracket` and `worst_scenario` with `recourse`, against one copy of the stage for each point."""

import itertools
import pickle
from concurrent.futures import Executor, Future

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import dro_toolkit as dro
from dro_toolkit.algorithms.bracket import model
from dro_toolkit.algorithms.scenario import finder, recourse
from tests.oracles import two_stage as by_hand
from tests.oracles.two_stage import LOWER, MAD, MEAN, UPPER, Programme

UNITS = [(1.0, 1.0), (1e-6, 1e6), (1e6, 1e-6)]
SAFE = {"method": "lifted-recourse"}
REACH = np.array([1.0, 0.5, 1.0])
FACES = np.vstack([np.eye(3), -np.eye(3), [1, 2, 1], [1, -1, 0]])
LIMITS = np.concatenate([UPPER, -LOWER, [14, 6]])


def vertices(faces, limits):
    chosen = map(list, itertools.combinations(range(len(faces)), faces.shape[1]))
    regular = (rows for rows in chosen if abs(np.linalg.det(faces[rows])) > 1e-9)
    points = np.array([np.linalg.solve(faces[rows], limits[rows]) for rows in regular])
    return points[(points @ faces.T <= limits + 1e-9).all(axis=1)]


def polytope(kind, unit=1.0):
    """A set, and points that hold its vertices in the unit 1."""
    if kind == "box":
        return dro.Box(LOWER * unit, UPPER * unit), by_hand.grid(LOWER, UPPER)
    if kind == "polyhedron":
        return dro.Polyhedron(FACES, LIMITS * unit), vertices(FACES, LIMITS)
    steps = np.array(list(itertools.product([-1, -0.5, 0, 0.5, 1], repeat=3)))
    points = MEAN + REACH * steps[np.abs(steps).sum(axis=1) == 1.5]
    if kind == "budget":
        return dro.Budget(MEAN * unit, REACH * unit, 1.5), points

    def moves(z):
        return (z / unit - MEAN) / REACH

    if kind == "lifted":
        return dro.ConvexSet(
            3, lambda z: [cp.abs(moves(z)) <= 1, cp.norm1(moves(z)) <= 1.5]
        ), points
    rising = dro.ConvexSet(3, lambda z: [moves(z) >= 0, moves(z) <= 1, cp.sum(moves(z)) <= 1.5])
    return rising, MEAN + REACH * steps[(steps >= 0).all(axis=1) & (steps.sum(axis=1) <= 1.5)]


def second_stage(programme, z):
    y = cp.Variable(5)
    return dro.recourse(cp.Minimize(programme.stage(y, z)[0]), programme.constraints(y, z), [y])


def independent(unit=1.0):
    return dro.Uncertain(
        dro.MeanMAD(*(unit * np.array([MEAN, MAD, LOWER, UPPER])), independent=True)
    )


def three_point_optimum(programme, eps=None):
    mean = by_hand.mean_of(by_hand.three_point_weights())
    combine = by_hand.cvar_of(mean, eps) if eps else mean
    return programme.money * programme.optimum(by_hand.grid(LOWER, MEAN, UPPER), combine)


@pytest.fixture
def search(request, monkeypatch):
    """No vertex is listed, and the local search has only its start at the center."""
    monkeypatch.setattr(finder, "_FEW", 0)
    monkeypatch.setattr(finder, "_LISTED_STAGES", 0)
    find = recourse.RecourseSearch.find

    def without_starts(self, row, clock, starts, prove):
        return find(self, row, clock, 0, prove)

    monkeypatch.setattr(recourse.RecourseSearch, "find", without_starts)
    if getattr(request, "param", "") == "programme":
        monkeypatch.setattr(recourse, "MAX_BRANCHED", 0)


@pytest.fixture
def always_large(monkeypatch):
    monkeypatch.setattr(model, "_MANY_VARIABLES", 20)


@pytest.mark.parametrize(
    ("kind", "seed", "search"),
    [("box", 0, "programme"), ("budget", 1, ""), ("rising", 2, ""), ("polyhedron", 4, "")],
    indirect=["search"],
)
def test_column_and_constraint_generation(kind, seed, search, always_large):
    unit, money = UNITS[seed % 3]
    programme, (region, points) = Programme(seed, unit, money, seed % 2), polytope(kind, unit)
    expected = money * Programme(seed, complete=seed % 2).optimum(points, by_hand.worst)
    later = second_stage(programme, dro.Uncertain(region))
    worst = dro.sup_value(later, **SAFE)
    problem = cp.Problem(cp.Minimize(programme.first_cost + worst))
    result = dro.bracket(problem, tolerance=1e-6)
    assert (result.status, result.confidence, problem.value) == ("converged", None, None)
    assert (result.lower, result.upper) == pytest.approx((expected, expected), rel=1e-5)
    scenario = dro.worst_scenario(worst)
    assert scenario.exact
    assert scenario.value + programme.first_cost.value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "search"),
    [("box", ""), ("budget", ""), ("budget", "programme"), ("polyhedron", ""), ("lifted", "")],
    indirect=["search"],
)
def test_the_worst_scenario_is_the_worst_vertex(kind, search):
    """A stage with many local maxima, alone and beside a kink; and then with too little room."""
    region, points = polytope(kind)
    z, y, room = dro.Uncertain(region), cp.Variable(6), cp.Parameter()
    rng, inside = np.random.default_rng(len(kind)), points.mean(axis=0)
    slopes, mixing = rng.normal(size=(6, 3)), np.eye(6) + rng.uniform(0, 0.3, (6, 6))
    needs = [mixing @ y >= slopes @ (z - inside), y >= 0, cp.sum(y) <= room]
    later = dro.recourse(cp.Minimize(cp.sum(y)), needs, [y])
    costs = np.array([linprog(np.ones(6), -mixing, -slopes @ (p - inside)).fun for p in points])
    for loss, values in (
        (2 * later - z[0], 2 * costs - points[:, 0]),
        (later + cp.abs(z[1] - inside[1]), costs + np.abs(points[:, 1] - inside[1])),
    ):
        atom = dro.sup_value(loss, **SAFE)
        room.value = 1.001 * costs.max()
        scenario = dro.worst_scenario(atom)
        assert scenario.exact
        assert scenario.value == pytest.approx(values.max(), rel=1e-6)
    room.value = 0.999 * costs.max()
    scenario = dro.worst_scenario(atom)
    assert (scenario.value, scenario.exact, later.at(scenario)) == (np.inf, True, np.inf)


def test_location_and_transport_with_a_cap_on_the_cost():
    """Zeng and Zhao (2013), whose optimum is 33680."""
    rate = np.array([[22, 33, 24], [33, 23, 30], [20, 25, 27]])
    faces = np.vstack([np.eye(3), -np.eye(3), [1, 1, 1], [1, 1, 0]])
    surge = dro.Uncertain(dro.Polyhedron(faces, [1, 1, 1, 0, 0, 0, 1.8, 1.2]))
    opened, capacity = cp.Variable(3, boolean=True), cp.Variable(3, nonneg=True)
    ship, cap = cp.Variable((3, 3), nonneg=True), cp.Variable()
    needs = [ship.sum(1) <= capacity, ship.sum(0) >= [206, 274, 220] + 40 * surge]
    earned = dro.recourse(cp.Maximize(-cp.sum(cp.multiply(rate, ship))), needs, [ship])
    cost = [400, 414, 326] @ opened + [18, 25, 20] @ capacity + cap
    limits = [capacity <= 800 * opened, dro.robust(earned >= -cap, **SAFE)]
    result = dro.bracket(cp.Problem(cp.Maximize(-cost), limits), tolerance=1e-7)
    assert (result.lower, result.upper, -cost.value) == pytest.approx([-33680] * 3, rel=1e-6)


def test_a_conic_stage_and_a_curved_set(search):
    y, matrix = cp.Variable(3), np.array([[1.0, 2, 0], [0, 1, -1], [1, 0, 1]])

    def distance(region):
        needs = [y >= matrix @ (dro.Uncertain(region) - MEAN)]
        return dro.sup_value(dro.recourse(cp.Minimize(cp.norm(y)), needs, [y]), **SAFE)

    region, points = polytope("budget")
    scenario = dro.worst_scenario(distance(region))
    expected = np.linalg.norm(np.maximum((points - MEAN) @ matrix.T, 0), axis=1).max()
    assert (scenario.exact, scenario.value) == (True, pytest.approx(expected, rel=1e-5))
    needs = [y >= matrix @ dro.Uncertain(dro.Ellipsoid(np.ones(3), 1)), y >= 0]
    atom = dro.sup_value(dro.recourse(cp.Minimize(cp.sum(y)), needs, [y]))
    scenario, law = dro.worst_scenario(atom), dro.worst_case_distribution(atom)
    assert (scenario.exact, law.attained) == (False, False)
    assert scenario.value == pytest.approx(5 + np.sqrt(13), rel=1e-5)


@pytest.mark.parametrize(("seed", "eps"), [(0, None), (1, 0.2), (5, None)])
def test_a_partition_closes_on_the_three_point_law(seed, eps, always_large):
    unit, money = UNITS[seed % 3]
    programme = Programme(seed, unit, money, complete=seed > 1)
    expected = money * three_point_optimum(Programme(seed, complete=seed > 1), eps)
    later = second_stage(programme, independent(unit))

    def measure(**method):
        return dro.sup_cvar(later, eps, **method) if eps else dro.sup_expectation(later, **method)

    problem = cp.Problem(cp.Minimize(programme.first_cost + measure(**SAFE)))
    result = dro.bracket(problem, tolerance=1e-6)
    assert (result.status, problem.value) == ("converged", None)
    assert (result.lower, result.upper) == pytest.approx((expected, expected), rel=1e-5)
    assert all(lower <= expected * (1 + 1e-6) for lower, _ in result.history)
    assert (programme.first_cost + measure()).value == pytest.approx(expected, rel=1e-5)


class Pickling(Executor):
    """Passes each job through a pickle, as another process would get it."""

    _max_workers, jobs = 2, 0

    def submit(self, function, *arguments):
        function, arguments = pickle.loads(pickle.dumps((function, arguments)))
        future, self.jobs = Future(), self.jobs + 1
        future.set_result(function(*arguments))
        return future


@pytest.mark.parametrize(("seed", "eps"), [(1, None), (5, 0.3)])
def test_sampled_ends_enclose_the_optimum_and_say_so(seed, eps, always_large, capsys):
    unit, money = UNITS[seed % 3]
    programme, executor = Programme(seed, unit, money, complete=seed > 1), Pickling()
    expected = money * three_point_optimum(Programme(seed, complete=seed > 1), eps)
    later = second_stage(programme, independent(unit))

    def measure(**method):
        return dro.sup_cvar(later, eps, **method) if eps else dro.sup_expectation(later, **method)

    problem = cp.Problem(cp.Minimize(programme.first_cost + measure(**SAFE)))
    keywords = {"tolerance": 0.5, "time_limit": None, "executor": executor, "progress": True}
    result = dro.bracket(problem, confidence=0.99, **keywords)
    assert (result.status, result.confidence) == ("converged", 0.99)
    assert result.lower <= expected <= (programme.first_cost + measure()).value * (1 + 1e-6)
    assert (programme.first_cost + measure()).value <= result.upper
    assert "99% confidence" in repr(result)
    assert "on the samples only" in repr(result)
    assert executor.jobs > 20
    assert "bracket" in capsys.readouterr().err


def test_sampling_sees_an_end_that_is_rarer_than_one_in_a_sample():
    z, x = dro.Uncertain(dro.MeanMAD([1, 1], 1, 0, 1e5, independent=True)), cp.Variable()
    loss = cp.max(cp.pos(z - 10)) + cp.abs(z[0] - x)
    expected = cp.Problem(cp.Minimize(dro.sup_expectation(loss))).solve(cp.HIGHS)
    problem = cp.Problem(cp.Minimize(dro.sup_expectation(loss, method="termwise")))
    result = dro.bracket(problem, confidence=0.99, tolerance=1.5, time_limit=None)
    assert result.confidence == 0.99
    assert result.lower <= expected <= result.upper <= 1.5 * expected


def test_confidence_does_not_sample_where_that_would_not_be_valid():
    programme, cap = Programme(), cp.Variable()
    dependent = second_stage(programme, dro.Uncertain(dro.MeanMAD(MEAN, MAD, LOWER, UPPER)))
    problem = cp.Problem(cp.Minimize(programme.first_cost + dro.sup_expectation(dependent, **SAFE)))
    result = dro.bracket(problem, confidence=0.9)
    expected = Programme().optimum(by_hand.grid(LOWER, MEAN, UPPER), by_hand.any_dependence)
    assert result.confidence is None
    assert "Nothing was sampled" in repr(result)
    assert 0 < result.lower <= expected <= result.upper + 1e-6

    capped = dro.sup_expectation(second_stage(programme, independent()), **SAFE) <= cap
    problem = cp.Problem(cp.Minimize(programme.first_cost + cap), [capped])
    result = dro.bracket(problem, confidence=0.9, tolerance=1e-6)
    assert result.confidence is None
    expected = three_point_optimum(Programme())
    assert (result.lower, result.upper) == pytest.approx((expected, expected), rel=1e-5)


def test_a_ball_is_bounded_by_its_samples():
    programme, samples = Programme(), np.random.default_rng(0).uniform(LOWER, UPPER, (4, 3))
    z = dro.Uncertain(dro.Wasserstein(samples, 0.1, lower=LOWER, upper=UPPER, norm=2))
    cost = programme.first_cost + dro.sup_expectation(second_stage(programme, z))
    result = dro.bracket(cp.Problem(cp.Minimize(cost)))
    expected = Programme().optimum(samples, by_hand.mean_of(np.full(4, 0.25)))
    assert result.lower == pytest.approx(expected, rel=1e-6)
    assert result.lower < result.upper < 1.2 * expected


SETS = {
    "box": lambda: dro.Box([0, 0], [4, 4]),
    "independent": lambda: dro.MeanMAD([2, 2], 0.1, 0, 4, independent=True),
    "ball": lambda: dro.Wasserstein([[2.0, 2.0]], 0.1, lower=0, upper=4, norm=2),
    "scenarios": lambda: dro.Scenarios([[2.0, 2], [0, 0], [4, 4]]),
}


@pytest.mark.parametrize(("kind", "most", "count"), [("box", 7, 1), *((k, 20, 2) for k in SETS)])
def test_an_infeasible_model_names_the_scenarios_that_show_it(kind, most, count):
    """A plant runs within 3 below its size, to meet a demand from 0 to 8."""
    z, size, made = dro.Uncertain(SETS[kind]()), cp.Variable(bounds=[0, most]), cp.Variable()
    needs = [made == cp.sum(z), made <= size, made >= size - (3 if count == 2 else 50)]
    later = dro.recourse(cp.Minimize(made), needs, [made])
    result = dro.bracket(cp.Problem(cp.Minimize(size + dro.sup_expectation(later))))
    assert (result.status, result.lower, size.value) == ("infeasible", np.inf, None)
    demands = [scenario[z].sum() for scenario in result.scenarios]
    assert len(demands) == count
    assert max(demands) > min(most, min(demands) + 3)
    assert "No decision can serve" in repr(result)


def test_a_first_stage_that_is_infeasible_by_itself_blames_no_scenario():
    programme = Programme()
    cost = dro.sup_expectation(second_stage(programme, independent()))
    result = dro.bracket(cp.Problem(cp.Minimize(cost), [programme.x >= 30]))
    assert (result.status, result.scenarios) == ("infeasible", ())
    assert "first stage alone" in repr(result)


@pytest.mark.parametrize("keywords", [{}, {"confidence": 0.9}])
def test_no_time_leaves_a_true_bracket_and_no_decision(keywords):
    programme = Programme()
    programme.x.value = np.ones(2)
    cost = dro.sup_expectation(second_stage(programme, independent()), **SAFE)
    result = dro.bracket(cp.Problem(cp.Minimize(cost)), time_limit=1e-9, **keywords)
    assert (result.status, result.lower, result.upper) == ("time limit", -np.inf, np.inf)
    assert programme.x.value is None


@pytest.mark.parametrize(
    "keywords", [{"confidence": 1}, {"confidence": "high"}, {"executor": 4}, {"progress": "yes"}]
)
def test_bad_keywords_are_named(keywords):
    with pytest.raises(dro.InvalidArgumentError, match=next(iter(keywords))):
        dro.bracket(cp.Problem(cp.Minimize(0)), **keywords)
