"""Waiting times under unknown dependence, against the moment problem on a grid."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles.core import mad_any_dependence

MEAN, MAD, LOWER, UPPER = np.array([[4, 6, -3], [1, 0.8, 1.5], [1, 5, -8], [9, 12, 0.0]])
SLOTS = np.array([4.5, 6, 2])


def waits(lengths, slots, pos):
    wait, total = 0, 0
    for k, (length, slot) in enumerate(zip(lengths, slots, strict=True)):
        wait = pos(wait + length - slot)
        total = total + (k + 1) * wait
    return total


@pytest.mark.parametrize("eps", [None, 0.2])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_nested_hinges_are_worst_when_all_move_together(eps, unit):
    signs = np.array([1, 2, -1])
    right = mad_any_dependence(
        lambda z: waits((z * signs).T, SLOTS, lambda u: np.maximum(u, 0)),
        *(MEAN, MAD, LOWER, UPPER),
        eps=eps,
    )
    z, slots = (
        dro.Uncertain(dro.MeanMAD(*unit * np.array([MEAN, MAD, LOWER, UPPER]))),
        cp.Variable(3),
    )
    loss = waits(cp.multiply(signs / unit, z), slots, cp.pos)
    atom = dro.sup_cvar(loss, eps) if eps else dro.sup_expectation(loss)
    assert cp.Problem(cp.Minimize(atom), [slots == SLOTS]).solve(cp.HIGHS) == pytest.approx(
        right, rel=1e-6
    )
    assert dro.explain(atom).exact and "Tchen" in str(dro.explain(atom))
    if eps is None:
        law = dro.worst_case_distribution(atom)
        losses = waits((law.points * signs / unit).T, SLOTS, lambda u: np.maximum(u, 0))
        assert law.weights @ losses == pytest.approx(right, rel=1e-6)


def test_a_coordinate_with_both_signs_needs_the_worst_coupling():
    def loss(z, pos):
        return pos(z[0] + z[1] - 10) + pos(pos(z[0] - z[1] + 2) + z[2] + 3)

    atom = dro.sup_expectation(loss(dro.Uncertain(dro.MeanMAD(MEAN, MAD, LOWER, UPPER)), cp.pos))
    right = mad_any_dependence(
        lambda z: loss(z.T, lambda u: np.maximum(u, 0)), MEAN, MAD, LOWER, UPPER
    )
    assert atom.value == pytest.approx(right, rel=1e-6) and "Tchen" not in str(dro.explain(atom))


def test_an_infinite_end_is_the_limit_of_far_ones():
    def value(upper):
        z = dro.Uncertain(dro.MeanMAD(MEAN, MAD, LOWER, upper))
        return dro.sup_expectation(waits(z, SLOTS, cp.pos)).value

    assert value(np.inf) == pytest.approx(value(1e6), rel=1e-4)


def test_twenty_patients_are_exact_and_small():
    z, slots = dro.Uncertain(dro.MeanMAD(np.arange(20.0) + 30, 4, 10, 90)), cp.Variable(20)
    problem = cp.Problem(cp.Minimize(dro.sup_expectation(waits(z, slots, cp.pos))))
    assert dro.explain(problem).exact
    assert problem.get_problem_data(cp.HIGHS)[0]["A"].shape[0] < 20_000
