"""Options, the result, reuse of a region, and errors."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from dro_toolkit.algorithms import clock
from dro_toolkit.algorithms.convex_max.region import Region
from dro_toolkit.algorithms.convex_max.search import search


def many_maxima(size=12):
    x = cp.Variable(size)
    F = np.random.default_rng(0).standard_normal((size, size))
    return x, cp.sum_squares(F @ x), [x >= -1, x <= 1.1]


def test_the_result_says_that_it_is_local():
    _, f, box = many_maxima()
    result = dro.maximize_convex(f, box)
    assert "Local maximum" in str(result)
    assert "global maximum may be larger" in str(result)
    assert float(result) == result.value == f.value
    assert not result.timed_out


def test_the_seed_fixes_the_answer():
    _, f, box = many_maxima()

    def run(**seed):
        return dro.maximize_convex(f, box, starts="random", random_starts=1, **seed).value

    assert run() == run()
    assert run(rng=5) == run(rng=np.random.default_rng(5))
    assert len({run(rng=seed) for seed in range(5)}) > 1


def test_keep_gives_distinct_local_maxima_best_first():
    x, f, box = many_maxima()
    result = dro.maximize_convex(f, box, keep=4)
    maxima = [result, *result.others]
    assert len({tuple(maximum.point[x]) for maximum in maxima}) == 4
    assert np.all(np.diff([maximum.value for maximum in maxima]) <= 0)
    for maximum in maxima:
        x.value = maximum.point[x]
        assert f.value == pytest.approx(maximum.value)
        assert np.all(f.grad[x].toarray().ravel() * x.value > 0)


def test_keep_counts_one_maximum_of_a_ball_once():
    x = cp.Variable(3)
    f = cp.norm(cp.multiply([1, 1.2, 0.9], x) - [0, 0.05, 0])
    result = dro.maximize_convex(f, [cp.norm(x) <= 1], keep=5, random_starts=6)
    assert [result.value, *(m.value for m in result.others)] == pytest.approx([1.25, 1.15])


def test_initial_points_in_every_form():
    x, t = cp.Variable(2, bounds=[-1, 2]), cp.Variable(bounds=[-1, 2])

    def run(f, initial):
        return dro.maximize_convex(f, starts=[], initial=initial).value

    assert run(cp.sum_squares(x), [-0.5, 0.5]) == pytest.approx(5, abs=1e-9)
    assert run(cp.sum_squares(x), np.array([[-9, -9], [-1, 1]])) == pytest.approx(5, abs=1e-9)
    assert run(cp.square(t), -0.5) == pytest.approx(1, abs=1e-9)
    assert run(cp.square(t), [-0.5, 0.5]) == pytest.approx(4, abs=1e-9)
    assert run(cp.sum_squares(x) + cp.square(t), {x: -1, t: 1}) == pytest.approx(6, abs=1e-9)
    assert run(
        cp.sum_squares(x) + cp.square(t), [{x: -1, t: -1}, {x: [1, -1], t: -1}]
    ) == pytest.approx(6, abs=1e-9)


def test_parameters_are_read_at_each_call():
    x, p = cp.Variable(2), cp.Parameter(nonneg=True)
    f, constraints = p * cp.sum_squares(x - p), [cp.norm1(x) <= p * p]
    for p.value, expected in [(1, 5), (2, 80)]:
        assert dro.maximize_convex(f, constraints, starts="box").value == pytest.approx(expected)


def test_one_region_serves_many_searches():
    z, slope = cp.Variable(3), cp.Parameter(3)
    region = Region([z], [cp.norm1(z) <= 2])
    f, rng = cp.abs(slope @ z + 1), np.random.default_rng(0)
    for slope.value in rng.standard_normal((3, 3)):
        before = region.solves
        outcome = search(f, region, rng=rng, starts=["random"], random_starts=6, keep=2)
        top = 2 * np.abs(slope.value).max()
        assert outcome.candidates[0].value == pytest.approx(top + 1)
        assert region.solves - before <= 14


def test_the_time_limit_returns_a_feasible_point_at_any_moment(monkeypatch):
    x, f, box = many_maxima(4)
    constraints = [*box, cp.sum(x) <= 1]
    ticks = iter(range(10**9))
    monkeypatch.setattr(clock, "monotonic", lambda: next(ticks))
    results = []
    for limit in (1, 4, 9, 14, 22, 35):
        results.append(dro.maximize_convex(f, constraints, time_limit=limit, keep=2))
        assert all(constraint.value() for constraint in constraints)
        assert results[-1].value == f.value
    assert all(result.timed_out for result in results)
    assert (results[0].status, results[-1].status) == ("feasible point", "local maximum")
    assert "time limit" in str(results[0])


def test_a_hard_integer_step_gives_its_best_point_when_the_time_is_up():
    weights = np.random.default_rng(0).integers(1, 1000, (30, 250))
    pick = cp.Variable(250, boolean=True)
    knapsacks = weights @ pick <= weights.sum(axis=1) // 4
    f = cp.square(weights.sum(axis=0) @ pick)
    result = dro.maximize_convex(f, knapsacks, initial=np.ones(250), time_limit=1)
    assert result.timed_out
    assert result.status == "feasible point"
    assert knapsacks.value()
    assert result.value == f.value


X, N = cp.Variable(2, name="x"), cp.Variable(2, integer=True)
F, BOX = cp.sum_squares(X), [X >= -1, X <= 1]


@pytest.mark.parametrize(
    ("expr", "constraints", "error", "words"),
    [
        (-F, BOX, dro.UnsupportedError, "concave"),
        (F + X[0] * X[1], BOX, dro.UnsupportedError, r"part x\[0\] . x\[1\] is neither"),
        (F, [X <= 2, F >= 1], dro.UnsupportedError, r"constraints\[1\]"),
        (cp.abs(cp.Variable(complex=True)), [], dro.UnsupportedError, "complex"),
        (F + cp.transforms.indicator(BOX), [], dro.UnsupportedError, "indicator"),
        (cp.square(X), BOX, dro.InvalidArgumentError, r"shape \(2,\)"),
        (3.0, BOX, dro.InvalidArgumentError, "CVXPY expression"),
        (cp.Constant(3.0), [], dro.InvalidArgumentError, "no variables"),
        (F, [BOX], dro.InvalidArgumentError, "flat list"),
        (F + cp.Parameter(name="p"), BOX, dro.InvalidArgumentError, "parameter p"),
        (F + np.nan, BOX, dro.InvalidArgumentError, "NaN"),
        (F, [X >= 1, X <= 0], dro.InvalidSetError, "infeasible"),
        (F, [cp.norm(X) <= 1, X >= 1], dro.InvalidSetError, "infeasible"),
        (-cp.sqrt(X[0]), [X <= -1], dro.InvalidSetError, "domain"),
        (cp.norm(N), [N >= 0.2, N <= 0.8], dro.InvalidSetError, "infeasible"),
        (F, [], dro.UnboundedError, "without limit"),
        (cp.sum_squares(X - 100), [X >= 0], dro.UnboundedError, "without limit"),
        (cp.pos(X[0] - 1000), [X >= 0, X[1] <= 1], dro.UnboundedError, "without limit"),
        (F, [cp.square(X[0]) <= X[1]], dro.UnboundedError, "without limit"),
        (cp.norm(N), [N[0] - N[1] <= 0.5, N >= 0], dro.UnboundedError, "without limit"),
        (cp.inv_pos(X[0]), BOX, dro.UnboundedError, "infinite"),
        (cp.inv_pos(X[0]), [cp.norm(X) <= 1], dro.UnboundedError, "infinite"),
        (-cp.log(X[0]), [cp.norm(X) <= 1], dro.UnboundedError, "infinite"),
        (-cp.log(X[0]), BOX, dro.UnboundedError, "infinite"),
        (cp.exp(800 * X[0]), BOX, dro.UnboundedError, "logarithm"),
    ],
)
def test_a_bad_model_is_refused_and_the_variables_are_left_alone(expr, constraints, error, words):
    X.value = np.array([0.25, 0.5])
    with pytest.raises(error, match=words):
        dro.maximize_convex(expr, constraints)
    assert X.value.tolist() == [0.25, 0.5]


@pytest.mark.parametrize(
    "option",
    [
        {"starts": "mvie"},
        {"starts": [np.zeros(2)]},
        {"random_starts": -1},
        {"keep": 0},
        {"rng": "seed"},
        {"time_limit": 0},
        {"time_limit": np.nan},
        {"initial": [1, 2, 3]},
        {"initial": [1, np.inf]},
        {"initial": {}},
        {"initial": "middle"},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(dro.InvalidArgumentError, match=next(iter(option))):
        dro.maximize_convex(F, BOX, **option)
