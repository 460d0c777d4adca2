"""What the sets accept, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import dro_toolkit as dro


def test_defaults():
    ambiguity = dro.Unimodal(np.ones((2, 3)), std=2)
    assert (ambiguity.alpha, ambiguity.shape, ambiguity.cov) == (6, (2, 3), None)
    assert np.array_equal(ambiguity.mode, ambiguity.mean)
    assert dro.Monotone(0, 4).gamma == 1


def test_labels_and_samples():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["a", "b"])
    ambiguity = dro.Monotone.from_samples(data, gamma=2, mode=pd.Series({"b": 0.1, "a": 0.0}))
    assert ambiguity.mode.to_dict() == {"a": 0.0, "b": 0.1}
    assert ambiguity.cov.to_numpy() == approx(data.cov(ddof=0).to_numpy())
    law = dro.worst_case_distribution(dro.sup_expectation(dro.Uncertain(ambiguity)[0]))
    assert law.sample(100_000, 0).cov().to_numpy() == approx(ambiguity.cov.to_numpy(), abs=0.03)


@pytest.mark.parametrize(
    ("generator", "same"),
    [
        (stats.uniform(0, 5), dro.Unimodal(1, 1, mode=0.5)),
        (stats.beta(1, 3), dro.Monotone(1, 1, mode=0.5, gamma=3)),
        (stats.expon(scale=3), dro.Monotone(1, 1, mode=0.5, gamma=np.inf)),
        (stats.weibull_min(1), dro.Monotone(1, 1, mode=0.5, gamma=np.inf)),
        (stats.triang(0), dro.Monotone(1, 1, mode=0.5, gamma=2)),
    ],
)
def test_generators_give_the_named_families(generator, same):
    general = dro.Uncertain(dro.ChoquetStar(1, 1, mode=0.5, generator=generator))
    for operator in dro.sup_cvar, dro.sup_quantile:
        named = operator(dro.Uncertain(same), 0.05).value
        assert operator(general, 0.05).value == approx(named, 1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dro.Unimodal(0, 1, mode=2), "within 1.73205 of the mean"),
        (lambda: dro.Unimodal([0, 0], std=[1, 0], mode=[0, 1]), r"mode\[1\] is 1"),
        (lambda: dro.Monotone(0, 1, mode=1.1, gamma=np.inf), "lower gamma"),
        (lambda: dro.Unimodal([0, 0], np.eye(2), mode=2.5), "1.25 times as far"),
        (lambda: dro.Unimodal([0, 0], np.ones((2, 2)), mode=[0.1, 0]), "allows no variation"),
        (lambda: dro.Unimodal(0, 1, mode=np.inf), "must be finite"),
        (lambda: dro.Unimodal(0), "exactly one of cov"),
        (lambda: dro.Unimodal(0, 1, alpha=0), "alpha is 0"),
        (lambda: dro.Unimodal(0, 1, alpha=[1, 2]), "one number"),
        (lambda: dro.Monotone(0, 1, gamma=0.5), "gamma is 0.5"),
        (lambda: dro.ChoquetStar(0, 1, generator=stats.norm()), "must not be negative"),
        (lambda: dro.ChoquetStar(0, 1, generator=stats.pareto(1.5)), "variance inf"),
        (lambda: dro.ChoquetStar(0, 1, generator=stats.beta), "frozen continuous"),
        (lambda: dro.ChoquetStar(0, 1, generator=stats.poisson(2)), "frozen continuous"),
        (lambda: dro.ChoquetStar(0, 1, generator=stats.beta([1, 2], 1)), "one law"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(dro.InvalidSetError, match=message):
        build()
