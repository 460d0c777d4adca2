"""Bad input is refused by name, with the way out."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro_toolkit as dro

LABELLED = pd.Series({"gold": 1.0, "oil": 2.0})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: dro.MeanMAD(0.5, [0.1, 0.2, 0.6], 0, 1),
            r"mad\[2\] is 0.6.*at most 0.5; lower it",
        ),
        (lambda: dro.MeanMAD(1, 2, 0), "only less than 2"),
        (lambda: dro.MeanMAD(LABELLED, [0.1, -1]), r"mad\['oil'\] is -1"),
        (lambda: dro.MeanMAD([[1, 5]], 0.1, 0, 4), r"mean\[0, 1\] is 5.*support"),
        (lambda: dro.MeanMAD([1, np.nan], 0.1), r"mean\[1\] is nan"),
        (lambda: dro.MeanMAD(np.inf, 0.1), "mean is inf"),
        (lambda: dro.MeanMAD([1, 2], [1, 2, 3]), r"mad has shape \(3,\)"),
        (lambda: dro.MeanMAD([], 1), "mean is empty"),
        (lambda: dro.MeanMAD("1", 1), "mean must be real numbers"),
        (lambda: dro.MeanMAD(cp.Variable(), 1), "mean is a CVXPY expression"),
        (lambda: dro.MeanMAD(1, 0, 2, 0), "lower is 2, but upper is 0"),
        (lambda: dro.MeanMAD(1, 0.1, independent="no"), "independent"),
        (lambda: dro.MeanMAD(LABELLED, pd.Series({"gold": 1, "tin": 1})), "lacks 'oil'"),
        (lambda: dro.MeanMADBeta(1, 0.5, [0.4, 0.9], 0, 4), r"beta\[1\] is 0.9.*and 0.75"),
        (lambda: dro.MeanMADBeta(1, 0.5, 0), "beta is 0"),
        (
            lambda: dro.Chebyshev([0, 0], [[1, 2], [2, 1]]),
            r"cov\[0, 1\].*not positive semidefinite",
        ),
        (lambda: dro.Chebyshev([0] * 3, 1.9 * np.eye(3) - 0.9), "eigenvalue"),
        (lambda: dro.Chebyshev([0, 0], [[1, 0.5], [0.1, 1]]), "symmetric"),
        (lambda: dro.Chebyshev([0, 0], [1, 1]), "pass their roots as std"),
        (lambda: dro.Chebyshev(0), "exactly one of cov"),
        (lambda: dro.Chebyshev(1, std=2, lower=0, upper=2), "std is 2.*at most 1"),
        (lambda: dro.Chebyshev([1, 1], [[4, -3], [-3, 4]], lower=0), r"cov\[0, 1\] is -3"),
    ],
)
def test_sets(build, message):
    with pytest.raises(dro.InvalidSetError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda z, x: dro.sup_cvar(z, [0.1, 1]), r"eps\[1\] is 1"),
        (lambda z, x: dro.sup_cvar(z, np.nan), "eps is nan"),
        (lambda z, x: dro.sup_cvar(z, [0.1] * 3), "eps has shape"),
        (lambda z, x: dro.chance(z[0] <= x[0], 0), "eps is 0"),
        (lambda z, x: dro.sup_expectation(z, method="best"), "'three-point'"),
        (lambda z, x: dro.sup_expectation(cp.norm(z), method="three-point"), "needs.*independent"),
        (lambda z, x: dro.sup_expectation(cp.exp(z) @ x), r"exp\(z\) is multiplied.*nonneg=True"),
        (lambda z, x: dro.sup_expectation(cp.sqrt(cp.exp(z))), r"exp\(z\).*neither convex nor"),
        (lambda z, x: dro.sup_expectation(cp.log(z - 1)), "log.*narrow the support"),
        (lambda z, x: dro.sup_expectation(x / (z - 1)), "can change sign"),
        (lambda z, x: dro.sup_expectation(z + np.array([0, np.inf])), r"entry \[1\] is inf"),
        (lambda z, x: dro.sup_expectation(cp.abs(1j * z)), "complex"),
        (lambda z, x: dro.sup_expectation(z <= x), "is a constraint"),
        (lambda z, x: dro.sup_expectation([z[0], z[1]]), "hstack"),
        (lambda z, x: dro.Uncertain([1, 2]), "must be a set"),
        (lambda z, x: setattr(z, "value", [1, 1]), "cannot be given a value"),
        (lambda z, x: dro.DecisionRule(3, z, np.ones((2, 3))), "depends_on has shape"),
        (lambda z, x: dro.DecisionRule(3, x), "z must be an Uncertain"),
        (lambda z, x: dro.DecisionRule(3, z).at([1, 1]), "solve the problem"),
        (lambda z, x: dro.worst_case_distribution(dro.sup_cvar(z @ x, 0.1)), "x has no value"),
        (lambda z, x: dro.worst_case_distribution(dro.sup_cvar(z, 0.1)), "pick one with index"),
        (lambda z, x: dro.explain(3), "Expected a CVXPY"),
    ],
)
def test_operators(build, message):
    z = dro.Uncertain(dro.MeanMAD([1, 2], 0.5, 0, 4), name="z")
    with pytest.raises(dro.DROError, match=message):
        build(z, cp.Variable(2, name="x"))


@pytest.mark.parametrize("solver", [None, cp.HIGHS, cp.SCS])
def test_an_uncertain_outside_an_operator(solver):
    z, x = dro.Uncertain(dro.MeanMAD(1, 0.5), name="demand"), cp.Variable()
    for stray in (z, cp.exp(z), z * z, dro.DecisionRule((), z)):
        with pytest.raises(dro.DROError, match="demand is used outside any operator"):
            cp.Problem(cp.Minimize(x), [x >= stray]).solve(None if solver == cp.HIGHS else solver)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: dro.sup_expectation(cp.square(dro.Uncertain(dro.MeanMAD(1, 0.5, 0)) - x)),
        lambda x: dro.sup_expectation(cp.abs(dro.Uncertain(dro.MeanMAD(1, None)) - x)),
        lambda x: dro.sup_expectation(cp.inv_pos(dro.Uncertain(dro.MeanMAD(1, 0.5, 0, 3)))),
        lambda x: dro.sup_cvar(dro.Uncertain(dro.MeanMAD(1, None)) + x, 0.1),
        lambda x: dro.sup_value(
            cp.log_sum_exp(cp.hstack([x, 2]) * dro.Uncertain(dro.Chebyshev(1, 1)))
        ),
        lambda x: dro.sup_value(dro.Uncertain(dro.Chebyshev(1, 1)) + x),
    ],
)
def test_an_unbounded_worst_case(build):
    x = cp.Variable()
    x.value, atom = 1, build(x)
    assert atom.value == np.inf
    with pytest.raises(dro.UnboundedError, match="whatever the decision.*support"):
        cp.Problem(cp.Minimize(x), [atom <= 3]).solve()


def test_sets_are_immutable_and_keep_labels():
    mean = LABELLED.copy()
    cov = pd.DataFrame([[4, 1], [1, 9]], ["oil", "gold"], ["oil", "gold"])
    ambiguity = dro.Chebyshev(mean, cov)
    mean["gold"] = 7
    assert ambiguity.std.to_dict() == {"gold": 3, "oil": 2} and ambiguity.mean["gold"] == 1
    with pytest.raises(AttributeError):
        ambiguity.at_most = True
    law = dro.worst_case_distribution(dro.sup_cvar(cp.sum(dro.Uncertain(ambiguity)), 0.1))
    assert list(law.sample(3, 0).columns) == ["gold", "oil"]


def test_an_uncertain_is_indexed_by_label():
    z = dro.Uncertain(dro.MeanMAD(LABELLED, 0.1))
    assert dro.sup_expectation(z["oil"] - z[0]).value == pytest.approx(1)
    assert dro.sup_expectation(z[["oil", "gold"]]).value == pytest.approx([2, 1])
    with pytest.raises(dro.DROError, match="no label 'tin'"):
        z["tin"]
