"""Conditioning on the sets that come from data, against primal programmes over weights."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from dro_toolkit.sets.interval_mad import IntervalMAD

SAMPLES = np.random.default_rng(3).gamma(3, 2, (12, 2)).round(1)


def largest_ratio(values, inside, laws):
    """``max E[values | inside]``, with weights scaled so that the event has mass 1."""
    weights, total = cp.Variable(len(values), nonneg=True), cp.Variable(nonneg=True)
    constraints = [cp.sum(weights) == total, inside @ weights == 1, *laws(weights, total)]
    return cp.Problem(cp.Maximize((values * inside) @ weights), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("kind", ["kl", "chi2", "tv"])
@pytest.mark.parametrize("radius", [0.05, 0.3, 2])
def test_a_divergence_given_an_event_is_exact(kind, radius):
    def laws(q, total):
        even = total * np.full(len(SAMPLES), 1 / len(SAMPLES))
        distance = {
            "kl": cp.sum(cp.rel_entr(q, even)),
            "chi2": len(SAMPLES) * cp.quad_over_lin(q - even, total),
            "tv": cp.norm1(q - even) / 2,
        }
        return [distance[kind] <= radius * total]

    z = dro.Uncertain(dro.Divergence(SAMPLES, radius, kind=kind))
    given, inside = [z[0] + 2 * z[1] <= 19], 1.0 * (SAMPLES @ [1, 2] <= 19)
    atom = dro.sup_expectation(cp.square(z[0] - 4), given=given)
    truth = largest_ratio((SAMPLES[:, 0] - 4) ** 2, inside, laws)
    assert atom.value == pytest.approx(truth, rel=1e-5) and dro.explain(atom).exact
    law = dro.worst_case_distribution(atom)
    assert law.weights @ (law.points[:, 0] - 4) ** 2 == pytest.approx(truth, rel=1e-5)
    chance = largest_ratio(1.0 * (SAMPLES[:, 0] >= 5), inside, laws)
    assert dro.sup_probability(z[0] >= 5, given=given).value == pytest.approx(chance, abs=1e-5)


def test_radius_zero_averages_the_samples_in_the_event():
    base, q = dro.Wasserstein([1, 2, 5.1, 9], 0), cp.Variable()
    z = dro.Uncertain(base)
    assert dro.sup_expectation(z, given=3 * z <= 3 * 5.1).value == pytest.approx(2.7)
    cost = dro.sup_expectation(cp.abs(z - q), given=z <= 6)
    assert cp.Problem(cp.Minimize(cost)).solve(cp.HIGHS) == pytest.approx(4.1 / 3)
    assert dro.sup_cvar(z, 0.1, given=z >= 6).value == pytest.approx(9)
    assert dro.sup_value(dro.Uncertain(dro.Conditional(base, lambda z: [z <= 6]))).value == 5.1


def test_events_without_mass_are_refused():
    ball = dro.Uncertain(dro.Divergence([1, 2, 5, 9], 0.1))
    pair = dro.Uncertain(dro.Divergence([[0, 0], [2, 2]], 0.1))
    ends = dro.Uncertain(dro.MeanMAD([5, 5], [5, 1], 0, 10))
    shaped = dro.Uncertain(dro.Unimodal(0, std=1))
    for payoff, event in [
        (ball, [ball >= 3, ball <= 4]),
        (shaped, [ball >= 3, ball <= 4]),
        (pair[0], [cp.sum(pair) >= 1, cp.sum(pair) <= 3]),
        (ends[1], [ends[0] >= 2, ends[0] <= 8]),
        (shaped, [shaped == 1]),
    ]:
        with pytest.raises(dro.InvalidSetError, match="impossible"):
            dro.sup_expectation(payoff, given=event)


CENTER, COV = np.array([5, 4]), np.array([[2, 0.8], [0.8, 1]])
LOW, HIGH, MAD = np.array([4.8, 3.5]), np.array([5.4, 4.1]), np.array([1, 0.7])


@pytest.mark.parametrize("face", [2, 3.75])
@pytest.mark.parametrize("second_moments", [False, True])
def test_a_mean_that_is_not_fixed(second_moments, face):
    axes = np.arange(0, 10.1, 0.25), np.union1d(np.arange(0, 8.1, 0.25), [face - 1e-7])
    grid = np.array(list(itertools.product(*axes)))
    white = (grid - CENTER) @ np.linalg.inv(np.linalg.cholesky(COV)).T

    def laws(q, total):
        if not second_moments:
            means, spread = q @ grid, q @ np.abs(grid - CENTER)
            return [means >= total * LOW, means <= total * HIGH, spread <= total * MAD]
        outer = cp.reshape(q @ (white[:, :, None] * white[:, None]).reshape(-1, 4), (2, 2), "C")
        return [cp.norm(q @ white) <= 0.3 * total, outer << 1.2 * total * np.eye(2)]

    if second_moments:
        own = dro.DelageYe(CENTER, COV, 0.09, 1.2, lower=0, upper=[10, 8])
    else:
        own = IntervalMAD(LOW, HIGH, MAD, 0, [10, 8], center=CENTER)
    z, q = dro.Uncertain(own), cp.Variable()
    cost = dro.sup_expectation(cp.maximum(q - z[0], 3 * (z[0] - q)), given=z[1] >= face)
    best = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    loss = np.maximum(q.value - grid[:, 0], 3 * (grid[:, 0] - q.value))
    truth = largest_ratio(loss, 1.0 * (grid[:, 1] >= face), laws)
    assert truth - 1e-5 <= best <= truth * (1.005 if second_moments else 1 + 1e-5)
    assert dro.explain(cost).exact or face > 2


def test_delage_ye_without_drift_is_chebyshev_and_with_it_is_larger():
    sets = [dro.Chebyshev(CENTER, COV), *(dro.DelageYe(CENTER, COV, g, 1) for g in (0, 0.1))]
    zs = list(map(dro.Uncertain, sets))
    fixed, same, wider = (dro.sup_cvar(z[0], 0.2, given=z[1] >= 2.5).value for z in zs)
    assert same == pytest.approx(fixed, rel=1e-6) and fixed + 0.01 < wider < np.inf
    assert dro.sup_expectation(zs[2][0], given=zs[2][1] >= 3.9).value == np.inf
