"""Messages name the real cause, in the user's own terms."""

import re

import cvxpy as cp
import pytest

import dro_toolkit as dro
from dro_toolkit.analysis.text import shown

Z = dro.Uncertain(dro.MeanMAD([1, 2], 0.2, 0, 3), name="z")
X, Y = cp.Variable(nonneg=True, name="x"), cp.Variable(name="y")


def test_atoms_are_shown_as_they_are_written():
    assert shown(cp.sum(cp.square(Z - X)) + cp.norm(Z)) == "sum(square(z + -x)) + norm(z)"


@pytest.mark.parametrize(
    ("make", "says", "never"),
    [
        (lambda: cp.cumprod(Z), "neither convex nor concave", "axis"),
        (lambda: cp.sign(Z), "neither convex nor concave", "axis"),
        (lambda: Y * cp.square(Z[0]), r"square\(z\[0\]\).*declare y with", "Power"),
        (lambda: (X - 1) * cp.exp(Z[0]), "unknown sign", "declare"),
        (lambda: cp.Variable(bounds=[0, 1]) * cp.exp(Z[0]), "no sign from bounds", "declare"),
        (lambda: dro.DecisionRule((), cp.exp(Z)), "of a DecisionRule", r"declare|var\d"),
    ],
)
def test_the_cause_is_named(make, says, never):
    with pytest.raises(dro.UnsupportedError, match=says) as refusal:
        dro.sup_expectation(make())
    assert not re.search(never, str(refusal.value))


def test_no_hidden_variable_or_inner_class_is_named():
    with pytest.raises(dro.DROError, match="^A DecisionRule has no value"):
        dro.simulate(dro.DecisionRule((), Z), [[1, 2]])
    with pytest.raises(dro.DROError, match="of type Expression"):
        dro.robust(dro.sup_value(Z + X))


def test_a_relaxed_set_keeps_the_name_that_the_user_gave():
    z = dro.Uncertain(dro.Chebyshev([1, 2], std=1))
    with pytest.raises(dro.UnsupportedError, match="over Chebyshev") as refusal:
        dro.sup_probability(cp.sum(cp.exp(z)) <= 3)
    assert "MeanMAD" not in str(refusal.value)
