"""The set that is stated scenario by scenario."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import dro_toolkit as dro
from dro_toolkit.conic import templates
from tests.oracles.core import measure, mesh
from tests.oracles.eventwise import box_grid, worst

LOWER = np.array([[0.0, 1], [2, -1], [1, 1.5], [4, 4]])
UPPER = np.array([[3.0, 2], [5, 3], [1, 2.5], [4, 4]])
SHARES = np.array([0.4, 0.3, 0.2, 0.1])
MEANS = [([0, 1], [2, 0.5], [2.5, 1]), ([1, 2, 3], [2.8, 0], [2.8, 3])]
SLOPES, OFFSETS = np.array([[1.0, 0.8], [-0.9, 0.45], [0.25, -1.4]]), np.array([3.9, -0.65, -1])


def boxes(room=0.0, unit=1.0, shift=0.0):
    def between(low, high):
        low, high = unit * (np.array(low) + shift), unit * (np.array(high) + shift)
        return lambda z: [z >= low, z <= high]

    return dro.EventWise(
        2,
        map(between, LOWER, UPPER),
        expectations=[(event, between(low, high)) for event, low, high in MEANS],
        probabilities=(lambda p: [cp.abs(p - SHARES) <= room]) if room else SHARES,
    )


def on_grid(loss, room=0.0, steps=2, eps=None):
    grids = [box_grid(low, high, steps) for low, high in zip(LOWER, UPPER, strict=True)]
    return worst(loss, grids, SHARES - room, SHARES + room, MEANS, eps)


def pieces(points, _=None):
    return (points @ SLOPES.T - OFFSETS).max(axis=1)


def interval(low, high):
    return lambda z: [z >= low, z <= high]


@pytest.mark.parametrize(
    ("room", "unit", "shift", "eps"), [(0, 1e-6, 100, None), (0.05, 1, 0, 0.3), (1, 1e6, -7, None)]
)
def test_a_maximum_of_pieces_with_its_law(room, unit, shift, eps):
    z, x = dro.Uncertain(boxes(room, unit, shift)), cp.Variable(2)
    expected = on_grid(pieces, room, eps=eps)
    for scale in (np.ones(2), x):
        loss = cp.max(SLOPES @ cp.multiply(scale, z / unit - shift) - OFFSETS)
        atom = dro.sup_cvar(loss, eps) if eps else dro.sup_expectation(loss)
        value = cp.Problem(cp.Minimize(atom), [x == 1]).solve(cp.HIGHS)
        assert value == pytest.approx(expected, rel=1e-6)
        assert dro.explain(atom).exact
    law = dro.worst_case_distribution(atom)
    points = law.points / unit - shift
    assert measure(pieces(points), law.weights, eps) == pytest.approx(expected, rel=1e-3)
    inside = (points[:, None] >= LOWER - 1e-6) & (points[:, None] <= UPPER + 1e-6)
    assert inside.all(axis=2).any(axis=1).all()


@pytest.mark.parametrize("room", [0, 0.05])
def test_curved_losses_and_their_laws(room):
    z = dro.Uncertain(boxes(room))
    for expr, loss, steps, tolerance in [
        (cp.norm(z - 2), lambda p, _: np.linalg.norm(p - 2, axis=1), 2, 1e-6),
        (-cp.sum_squares(z - 2), lambda p, _: -((p - 2) ** 2).sum(axis=1), 21, 1e-2),
    ][: 2 - bool(room)]:
        atom = dro.sup_expectation(expr)
        assert atom.value == pytest.approx(on_grid(loss, room, steps), rel=tolerance)
        assert dro.explain(atom).exact
        law = dro.worst_case_distribution(atom)
        assert law.weights @ loss(law.points, 0) == pytest.approx(atom.value, rel=1e-4)


def test_probability_and_chance():
    z = dro.Uncertain(boxes(0.05))
    tail = dro.sup_probability(cp.sum(z) >= 5)
    expected = on_grid(lambda p, _: 1.0 * (p.sum(axis=1) >= 5 - 1e-9), 0.05, 13)
    assert expected - 1e-7 <= tail.value <= expected + 0.02 and dro.explain(tail).exact
    t = cp.Variable()
    problem = cp.Problem(cp.Minimize(t), [dro.chance(cp.sum(z) <= t, 0.3)])
    level = problem.solve(cp.HIGHS)
    assert level <= on_grid(lambda p, _: p.sum(axis=1), 0.05, eps=0.3) + 1e-7
    assert on_grid(lambda p, _: 1.0 * (p.sum(axis=1) > level), 0.05, 21) <= 0.3 + 1e-7
    assert not dro.explain(problem).exact


def test_lifted_coordinates_give_the_named_sets():
    samples, x = np.random.default_rng(0).normal(size=(12, 2)), cp.Variable(2)
    moves = [lambda z, s=s: [cp.norm(z[:2] - s) <= z[2]] for s in samples]
    ball = dro.EventWise(3, moves, expectations=[(range(12), lambda mean: [mean[2] <= 0.3])])
    variance = dro.EventWise(
        2,
        [lambda z: [cp.square(z[0] - 5000) <= z[1]]],
        expectations=[([0], lambda mean: [mean[0] == 5000, mean[1] <= 1e4])],
    )
    atom = dro.sup_expectation(cp.pos(dro.Uncertain(ball)[:2] @ x - 0.5))
    value = cp.Problem(cp.Minimize(atom), [x == [3, 4]]).solve(cp.CLARABEL)
    assert value == pytest.approx(np.maximum(samples @ [3, 4] - 0.5, 0).mean() + 1.5, rel=1e-6)
    scarf = dro.sup_expectation(cp.pos(dro.Uncertain(variance)[0] - 5075))
    assert scarf.value == pytest.approx(25, rel=1e-5) and dro.explain(scarf).exact


def test_the_support_is_the_union_and_not_its_hull():
    apart = dro.EventWise(
        (), [interval(0, 1), interval(4, 5), interval(9, 9)], probabilities=[0.5, 0.5, 0]
    )
    z, other = dro.Uncertain(apart), dro.Uncertain(dro.Box(0, 1))
    for atom, expected in [
        (dro.inf_value(cp.square(z - 2)), 1),
        (dro.inf_value(cp.abs(z + other - 3)), 1),
        (dro.sup_value(z), 9),
        (dro.sup_value(dro.Uncertain(dro.Conditional(apart, lambda z: [z <= 3]))), 1),
        (dro.sup_expectation(z), 3),
        (dro.sup_expectation(z, given=z >= 2), 5),
    ]:
        assert atom.value == pytest.approx(expected, abs=1e-6) and dro.explain(atom).exact
    assert dro.worst_scenario(dro.inf_value(cp.square(z - 2))).point == pytest.approx(1, abs=1e-5)
    with pytest.raises(dro.InvalidSetError, match="impossible"):
        dro.sup_expectation(z, given=[z >= 2, z <= 3])
    joint = dro.sup_expectation(cp.exp(z), given=z + other <= 3)
    assert joint.value >= np.e - 1e-6 and not dro.explain(joint).exact


def test_a_search_never_ends_between_two_supports():
    z, x = dro.Uncertain(dro.EventWise(2, [interval(0, 1), interval(4, 5)])), cp.Variable()
    mixed = cp.exp(cp.sum(z) / 10) + cp.square(z[0] - z[1]) / 10 - cp.norm(z - 2.5)
    atom = dro.sup_value(mixed + x, max_size=1)
    result = dro.bracket(cp.Problem(cp.Minimize(atom), [x == 0]))
    truth = np.exp(0.8) - 1.5 * np.sqrt(2)
    assert result.lower - 1e-6 <= truth <= result.upper + 1e-6
    assert (np.abs(dro.worst_scenario(atom).point - 2.5) >= 1.5 - 1e-6).all()


def test_a_scenario_that_cannot_occur_carries_no_mean():
    def nothing(z):
        return [cp.norm(z) <= 1, cp.sum(z) >= 5]

    supports = [interval(0, 1), lambda z: [z >= 0], nothing, interval(3, 2)]
    z = dro.Uncertain(dro.EventWise(2, supports, probabilities=lambda p: [p[1] <= 0]))
    assert dro.sup_expectation(cp.sum(z)).value == pytest.approx(2, abs=1e-7)
    assert dro.sup_value(cp.sum(z)).value == np.inf
    assert dro.inf_value(cp.sum(z)).value == pytest.approx(0, abs=1e-7)
    with pytest.raises(dro.InvalidSetError, match=r"expectations\[0\]"):
        mean = [([0, 1], lambda mean: [mean == 2])]
        dro.EventWise(2, supports, expectations=mean, probabilities=lambda p: [p[1] <= 0])


def test_a_central_law_at_zero_leaves_no_noise_in_the_counterpart():
    means = [([0], lambda m, w=w: [cp.abs(m / 1e6) <= w]) for w in (0.2, 0)]
    z = dro.Uncertain(dro.EventWise((), [interval(-5e5, 5e5)], expectations=means))
    risk = dro.sup_cvar(1e4 * cp.maximum(-1.07 * z / 1e6 - 0.19, -1), 0.02)
    assert risk.value == pytest.approx(1e4 * (0.535 - 0.19), rel=1e-7)


def test_an_infinite_entry_leaves_the_others_their_values():
    z = dro.Uncertain(dro.EventWise((), [lambda z: [z >= 2]]))
    assert dro.sup_cvar(cp.hstack([z, -z]), 0.1).value == pytest.approx([np.inf, -2], abs=1e-7)


def test_degenerate_sets_are_labelled_safe():
    pinned = dro.EventWise((), [lambda z: [z >= 0]], expectations=[([0], lambda m: [m <= 0])])
    z = dro.Uncertain(pinned)
    assert not dro.explain(dro.inf_probability(z <= 0)).exact  # The truth is 1.
    tied = dro.EventWise(
        (), [interval(0, 1), interval(5, 5), interval(6, 6)], probabilities=lambda p: [p[1] == p[2]]
    )
    z = dro.Uncertain(tied)
    atom = dro.sup_expectation(z, given=z >= 2)
    assert atom.value >= 5.5 and not dro.explain(atom).exact


def test_a_rule_for_each_event():
    room, events = 0.05, [[0, 2], [1], [3]]
    z = dro.Uncertain(boxes(room))
    y = dro.DecisionRule((), z, events=events)
    cost = dro.sup_expectation(y)
    problem = cp.Problem(cp.Minimize(cost), [dro.robust(y >= SLOPES @ z - OFFSETS)])
    value = problem.solve(cp.HIGHS)
    assert dro.explain(cost).exact

    def decided(points, s):
        return y.at(points, event=[0, 1, 0, 2][s])

    assert value == pytest.approx(on_grid(decided, room), rel=1e-6)
    assert value >= on_grid(pieces, room) - 1e-7
    assert y.at([4, 4]) == pytest.approx(pieces(np.array([[4, 4]]))[0], abs=1e-7)
    for s in range(4):
        corners = box_grid(LOWER[s], UPPER[s])
        assert (decided(corners, s) >= pieces(corners) - 1e-7).all()
    assert dro.sup_cvar(y, 0.3).value == pytest.approx(on_grid(decided, room, eps=0.3), rel=1e-6)
    assert dro.worst_case_distribution(cost).weights.sum() == pytest.approx(1)
    with pytest.raises(dro.UnsupportedError, match="several events"):
        y.at([2.5, 1.5])


def test_an_equation_binds_each_rule_on_its_own_supports():
    z = dro.Uncertain(dro.EventWise((), [interval(1, 1), interval(2, 4), interval(7, 7)]))
    y = dro.DecisionRule((), z, events=[[0, 2], [1]])
    flat = dro.DecisionRule((), z, depends_on=False, events=[[0], [1], [2]])
    problem = cp.Problem(cp.Minimize(0), [dro.robust(y == 2 * z)])
    assert problem.solve(cp.HIGHS) == 0 and y.at(3.0) == pytest.approx(6)
    points = dro.Uncertain(dro.EventWise((), [interval(1, 1), interval(7, 7)]))
    each = dro.DecisionRule((), points, depends_on=False, events=[[0], [1]])
    cp.Problem(cp.Minimize(0), [dro.robust(each == 2 * points)]).solve(cp.HIGHS)
    assert each.intercept.value == pytest.approx([2, 14])
    with pytest.raises(dro.UnboundedError):
        cp.Problem(cp.Minimize(0), [dro.robust(flat == z)]).solve(cp.HIGHS)


@pytest.mark.parametrize("eps", [None, 0.3])
def test_a_second_stage_is_exact_on_small_boxes_and_else_has_a_policy_a_scenario(eps):
    z, y, x = dro.Uncertain(boxes(0.05)), cp.Variable(), cp.Variable()
    later = dro.recourse(cp.Minimize(y), [y >= SLOPES @ z - OFFSETS + x], [y])

    def solved(expr, **options):
        atom = dro.sup_cvar(expr, eps, **options) if eps else dro.sup_expectation(expr, **options)
        return cp.Problem(cp.Minimize(atom), [x == 0]).solve(cp.HIGHS), dro.explain(atom).exact

    expected = on_grid(pieces, 0.05, eps=eps)
    assert solved(later) == (pytest.approx(expected, rel=1e-6), True)
    assert solved(later, max_size=1)[0] >= expected - 1e-7


def test_each_policy_need_only_be_feasible_on_its_own_support():
    """Ten scenarios in eight dimensions; on each ball the cost is affine, but not across them."""
    middles = 3 * np.random.default_rng(0).choice([-1.0, 1], (10, 8))
    z = dro.Uncertain(dro.EventWise(8, [lambda z, m=m: [cp.norm(z - m) <= 1] for m in middles]))
    y, x = cp.Variable(8), cp.Variable()
    cost = dro.sup_expectation(dro.recourse(cp.Minimize(cp.sum(y)), [y >= z, y >= x - z], [y]))
    value = cp.Problem(cp.Minimize(cost), [x == 0]).solve(cp.CLARABEL)
    assert value == pytest.approx(24 + np.sqrt(8), rel=1e-6) and not dro.explain(cost).exact


def _hidden(z, middle, matrix, radius):
    u = cp.Variable(2, nonneg=True)
    return [z == middle + matrix @ u, cp.sum(u) <= radius]


@pytest.mark.parametrize(
    "support",
    [
        lambda z, m, a, r: [cp.norm(a @ (z - m)) <= r],
        lambda z, m, a, r: [cp.quad_form(z - m, a.T @ a) <= r],
        lambda z, m, a, r: [cp.abs((z - m) / a[0]) <= 1, (z - m) @ a <= r, r * z[0] >= r * m[0]],
        lambda z, m, a, r: [r * cp.norm1(z - m) <= 1],
        _hidden,
    ],
)
def test_like_scenarios_share_one_compilation(support, monkeypatch):
    rng, calls, compile_ = np.random.default_rng(0), [], templates.conic_form
    data = rng.normal(size=(3, 2)), rng.uniform(1, 2, (3, 2, 2)) + np.eye(2), rng.uniform(1, 2, 3)
    supports = [lambda z, d=d: support(z, *d) for d in zip(*data, strict=True)]
    direction, v = np.array([0.7, -1.2]), cp.Variable(2)
    tops = [cp.Problem(cp.Maximize(direction @ v), f(v)).solve(cp.CLARABEL) for f in supports]
    shares = np.array([0.2, 0.3, 0.5])
    z = dro.Uncertain(dro.EventWise(2, supports, probabilities=shares))
    assert dro.sup_expectation(direction @ z).value == pytest.approx(shares @ tops, abs=1e-6)
    assert dro.sup_value(direction @ z).value == pytest.approx(max(tops), abs=1e-6)
    monkeypatch.setattr(templates, "conic_form", lambda *a: calls.append(1) or compile_(*a))
    dro.EventWise(2, supports * 10)
    assert len(calls) <= 6


def test_many_scenarios_add_no_constraints_and_can_be_pickled():
    def counterpart(count):
        middles = mesh([np.arange(count // 2), [0, 1]])
        own = dro.EventWise(
            2, [interval(m, m + 1) for m in middles], expectations=[([0, 1], interval(0, 1))]
        )
        atom = dro.sup_expectation(
            cp.pos(dro.Uncertain(pickle.loads(pickle.dumps(own))) @ cp.Variable(2))
        )
        return len(atom.args), len(atom.variables())

    assert counterpart(4) == counterpart(200)


UNIT = interval(0, 1)


@pytest.mark.parametrize(
    ("supports", "keywords", "message"),
    [
        (UNIT, {}, "must be a list"),
        ([], {}, "supports is empty"),
        ([UNIT, 3], {}, r"supports\[1\] is a int"),
        ([UNIT, lambda z: [z[5] >= 0]], {}, r"supports\[1\] fails"),
        ([UNIT, lambda z: [cp.norm(z) >= 1]], {}, r"supports\[1\]\(z\)\[0\].*not convex"),
        ([UNIT, UNIT, interval(0, np.inf)], {}, r"supports\[2\]\(z\)\[1\].*not finite"),
        ([UNIT, interval(0, cp.Parameter())], {}, "parameter"),
        ([UNIT, interval(0, cp.Variable())], {}, "outside the function"),
        ([lambda z: [z == cp.Variable(2, boolean=True)]], {}, "Scenarios"),
        ([UNIT, interval(2, 1)], {}, r"no point satisfies supports\[1\]"),
        ([UNIT, lambda z: [cp.norm(z) <= 1, z >= 0.9]], {}, r"no point satisfies supports\[1\]"),
        ([UNIT, UNIT], {"probabilities": [0.5, 0.6]}, "sum 1.1"),
        ([UNIT, UNIT], {"probabilities": [1]}, "2 scenarios"),
        ([UNIT, UNIT], {"probabilities": lambda p: [p >= 0.6]}, "no probabilities"),
        ([UNIT], {"expectations": ([0], UNIT)}, "must be a pair"),
        ([UNIT], {"expectations": [([1], UNIT)]}, "scenarios 0 to 0"),
        ([UNIT], {"expectations": [([0], UNIT), ([0], interval(2, 3))]}, r"expectations\[1\]"),
        ([interval(1e6, 1e6 + 1e-2)], {"expectations": [([0], interval(0, 1e6 - 1e-3))]}, "no law"),
    ],
)
def test_bad_input(supports, keywords, message):
    with pytest.raises(dro.InvalidSetError, match=message):
        dro.EventWise(2, supports, **keywords)


def test_a_known_law_and_binary_data_are_sent_to_scenarios():
    for build in (
        lambda: dro.Uncertain(stats.norm()),
        lambda: dro.Uncertain([stats.bernoulli(0.3)] * 2),
        lambda: dro.Uncertain(np.eye(2)),
        lambda: dro.Uncertain(dro.Box(0, 1), boolean=True),
        lambda: dro.ConvexSet(2, lambda z: [cp.FiniteSet(z, [0, 1])]),
    ):
        with pytest.raises(dro.DROError, match=r"Scenarios\("):
            build()
