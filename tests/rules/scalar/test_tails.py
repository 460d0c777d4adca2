"""Tail probabilities of one scalar, against published values and a grid LP."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles.tails import KINDS, assert_member, grid, largest, random_set

SKEWED = dro.MeanMAD(4, 1.5, 0, 10)
SHIFTED_BETA = dro.MeanMADBeta(1, 1.2, 0.4, -2, 6)
BOUNDED = dro.Chebyshev(1, 0.25, lower=0, upper=2)


def four_bounds(z, level):
    return [
        bound(z >= level, strict=strict).value
        for bound in (dro.sup_probability, dro.inf_probability)
        for strict in (False, True)
    ]


@pytest.mark.parametrize(
    ("ambiguity", "levels", "upper", "lower"),
    [
        (SKEWED, [2, 3.5, 4.5, 7], [1, 0.91071429, 0.8125, 0.25], [0.625, 0.125, 0.0625, 0]),
        (
            dro.MeanMAD(1, 1.2, -2, 6),
            [-1, 0.6, 1.5, 4],
            [1, 0.90461538, 0.8, 0.2],
            [0.7, 0.12, 0.04444444, 0],
        ),
        (SHIFTED_BETA, [-1, 0.5, 1, 2, 4], [1, 0.88, 0.4, 0.4, 0.2], [0.7, 0.4, 0.12, 0.05, 0]),
        (
            dro.MeanMAD(4, 1.5, 0, 10, at_most=True),
            [1, 3.5, 4, 4.5, 7],
            [1, 1, 1, 0.88888889, 0.25],
            [0.75, 0.07692308, 0, 0, 0],
        ),
        (
            BOUNDED,
            [0.5, 0.9, 1.1, 1.5],
            [1, 0.91666667, 0.84090909, 0.5],
            [0.5, 0.15909091, 0.08333333, 0],
        ),
        (dro.Chebyshev(1, std=2), [-1, 1, 5], [1, 1, 0.2], [0.5, 0, 0]),
        (dro.MeanMAD(2, None, 0), [1, 8], [1, 0.25], [0, 0]),
        (dro.MeanMAD(2, None), [1, 8], [1, 1], [0, 0]),
    ],
)
def test_published_curves(ambiguity, levels, upper, lower):
    event = dro.Uncertain(ambiguity) >= np.array(levels)
    assert dro.sup_probability(event).value == pytest.approx(upper, abs=1e-8)
    assert dro.inf_probability(event, strict=True).value == pytest.approx(lower, abs=1e-8)
    assert dro.explain(dro.sup_probability(event)).exact


@pytest.mark.parametrize("method", ["auto", "scalar"])
@pytest.mark.parametrize(
    ("ambiguity", "expected"),
    [
        (SKEWED, [[1, 1, 1, 0.8125], [0.8125, 0.8125, 0.125, 0.125], [0.125, 0, 0, 0]]),
        (dro.MeanMAD(4, 0, 0, 10), [[1, 1, 1, 1], [1, 0, 1, 0], [0, 0, 0, 0]]),
        (dro.MeanMAD(4, 4.8, 0, 10), [[1, 0.4, 1, 0.4], [0.4] * 4, [0.4, 0, 0.4, 0]]),
        (dro.Chebyshev(4, 24, lower=0, upper=10), [[1, 0.4, 1, 0.4], [0.4] * 4, [0.4, 0, 0.4, 0]]),
        (
            dro.MeanMADBeta(4, 1.5, 0.5, 0, 10),
            [[1, 1, 1, 0.8125], [0.5, 0.5, 0.5, 0.125], [0.125, 0, 0, 0]],
        ),
        (
            dro.MeanMADBeta(4, 1.5, 0.125, 0, 10),
            [[1, 1, 1, 0.8125], [0.125] * 4, [0.125, 0, 0.125, 0]],
        ),
        (
            dro.MeanMADBeta(4, 1.5, 0.8125, 0, 10),
            [[1, 0.8125, 1, 0.8125], [0.8125, 0.8125, 0.8125, 0.125], [0.125, 0, 0, 0]],
        ),
    ],
)
def test_the_ends_and_the_mean(ambiguity, expected, method):
    event = dro.Uncertain(ambiguity) >= np.array([0, 4, 10])
    computed = [
        bound(event, strict=strict, method=method).value
        for bound in (dro.sup_probability, dro.inf_probability)
        for strict in (False, True)
    ]
    np.testing.assert_allclose(np.transpose(computed), expected, atol=1e-7)


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_tails_and_their_laws_match_a_grid(kind, bounded):
    rng = np.random.default_rng(KINDS.index(kind) + 10 * bounded)
    ambiguity = random_set(rng, kind, bounded=bounded)
    z, slack = dro.Uncertain(ambiguity), 2e-3 if "std" in kind else 2e-5
    for level in ambiguity.mean + np.array([-0.4, 0, 0.9]):
        points = grid(ambiguity, [level])
        events = points >= level, points > level, points < level, points <= level
        computed = four_bounds(z, level)
        for value, event in zip(
            [*computed[:2], 1 - computed[2], 1 - computed[3]], events, strict=True
        ):
            assert -1e-7 <= value - largest(ambiguity, points, event) <= slack
        for atom, holds in (
            (dro.sup_probability(z >= level), np.greater_equal),
            (dro.inf_probability(z >= level), np.greater_equal),
        ):
            law = dro.worst_case_distribution(atom)
            assert_member(ambiguity, law)
            assert law.weights @ holds(law.points, level) == pytest.approx(atom.value, abs=1e-4)


def test_the_unique_extremal_law():
    law = dro.worst_case_distribution(dro.sup_probability(dro.Uncertain(SKEWED) >= 3.5))
    assert law.points.tolist() == [0, 3.5, 10]
    assert law.weights == pytest.approx([0.08928571, 0.78571429, 0.125])
    assert law.attained


def test_a_strict_bound_is_only_approached():
    law = dro.worst_case_distribution(dro.sup_probability(dro.Uncertain(SKEWED) >= 7, strict=True))
    assert law.weights[law.points > 7].sum() == pytest.approx(0.25, abs=1e-6)
    assert not law.attained


@pytest.mark.parametrize("ambiguity", [SKEWED, SHIFTED_BETA, BOUNDED])
def test_spellings_agree(ambiguity):
    z = dro.Uncertain(ambiguity)
    levels = np.array(
        [
            [ambiguity.lower - 1, ambiguity.lower, ambiguity.mean],
            [ambiguity.mean + 0.3, ambiguity.upper, 11],
        ]
    )
    x, p = cp.Variable(levels.shape), cp.Parameter(levels.shape, value=levels)
    x.value = levels
    spellings = [levels <= z, z - levels >= 0, -z / 3 <= -levels / 3, z >= x, z >= p]
    for bound in (dro.sup_probability, dro.inf_probability):
        for strict in (False, True):
            expected = bound(z >= levels, strict=strict).value
            for event in spellings:
                np.testing.assert_allclose(bound(event, strict=strict).value, expected, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    for ambiguity in (
        lambda s: dro.MeanMADBeta(4 * s, 1.5 * s, 0.4, 0, 10 * s),
        lambda s: dro.Chebyshev(4 * s, std=2 * s, lower=0),
    ):
        z, scaled = dro.Uncertain(ambiguity(1)), dro.Uncertain(ambiguity(scale))
        assert four_bounds(scaled, 4.5 * scale) == pytest.approx(four_bounds(z, 4.5))
        assert four_bounds(cp.abs(scaled - 5 * scale), 3 * scale) == pytest.approx(
            four_bounds(cp.abs(z - 5), 3), abs=1e-7
        )


def test_a_long_curve_needs_no_solver(monkeypatch):
    monkeypatch.setattr(cp.Problem, "solve", None)
    z, levels = dro.Uncertain(SKEWED), np.linspace(-1, 11, 200_001)
    values = dro.sup_probability(z >= levels).value
    np.testing.assert_array_equal(
        values[::1000], dro.sup_probability(z - levels[::1000] >= 0).value
    )


def test_values_follow_variables_and_a_zero_coefficient():
    z, x = dro.Uncertain(SKEWED), cp.Variable()
    atom = dro.sup_probability(x * z >= 7)
    assert atom.value is None
    for x.value, expected in ((1.0, 0.25), (0.0, 0.0), (2.0, 0.91071429)):
        assert atom.value == pytest.approx(expected)
    with pytest.raises(dro.UnsupportedError, match="chance"):
        cp.Problem(cp.Maximize(x), [atom <= 0.1]).solve()


def test_bad_events_are_named():
    z = dro.Uncertain(SKEWED)
    for event, options, message in (
        (z, {}, "event is of type Uncertain"),
        ([], {}, "empty list"),
        ([z >= 1, True], {}, r"event\[1\]"),
        (z == 1, {"strict": True}, "cannot be strict"),
        (z >= 1, {"strict": "yes"}, "strict is"),
        (z >= np.array([1, np.inf]), {}, "finite"),
    ):
        with pytest.raises(dro.InvalidArgumentError, match=message):
            dro.sup_probability(event, **options)


@pytest.mark.parametrize("bound", [dro.sup_probability, dro.inf_probability])
def test_every_spelling_of_a_curve_is_read_once(bound, monkeypatch):
    z, t = dro.Uncertain(dro.MeanMAD(4, 1.5, 0, 10)), np.linspace(-1, 11, 25)
    expected = bound(z >= t, method="tail").value
    monkeypatch.setattr("dro_toolkit.planning.planner.Planner.plan", None)
    for event in (z - t >= 0, t - z <= 0, (z - t) / 4 >= 0, -2 * (t - z + 1) >= -2, z + t >= 2 * t):
        assert bound(event).value == pytest.approx(expected)
