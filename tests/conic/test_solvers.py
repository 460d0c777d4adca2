"""Each kind of counterpart gives the same optimum on every solver that has its cones."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro

MEAN, COV = np.array([1.0, 2.0]), np.array([[0.25, 0.05], [0.05, 0.16]])
SAMPLES = np.random.default_rng(0).uniform([0.2, 1], [2, 3], (12, 2))
MAD, INDEPENDENT = (dro.MeanMAD(MEAN, 0.4, 0, 5, independent=i) for i in (False, True))
SOLVERS = {
    cp.HIGHS: set(),
    cp.ECOS: {"second-order", "exponential"},
    cp.SCS: {"second-order", "exponential", "semidefinite"},
}


def pieces(z, x):
    return cp.maximum(z @ x - 1, 3 * z[0] - x[1], 2 - x[0] * z[1])


MODELS = {
    "three-point": (INDEPENDENT, lambda z, x: dro.sup_cvar(pieces(z, x), 0.2)),
    "marginals": (MAD, lambda z, x: dro.sup_expectation(pieces(z, x))),
    "coupling": (MAD, lambda z, x: dro.sup_expectation(cp.norm(z - x))),
    "ball-box": (INDEPENDENT, lambda z, x: dro.sup_quantile(z @ x, 0.6, method="ball-box")),
    "bernstein": (INDEPENDENT, lambda z, x: dro.sup_quantile(z @ x, 0.4, method="bernstein")),
    "cone": (dro.Chebyshev(MEAN, COV), lambda z, x: dro.sup_cvar(cp.abs(z @ x - 1), 0.2)),
    "semidefinite": (dro.Chebyshev(MEAN, COV), lambda z, x: dro.sup_expectation(pieces(z, x))),
    "unimodal": (dro.Unimodal(MEAN, COV), lambda z, x: dro.sup_quantile(z @ x, 0.1)),
    "conditional": (MAD, lambda z, x: dro.sup_expectation(pieces(z, x), given=z[0] >= 0.5)),
    "wasserstein": (
        dro.Wasserstein(SAMPLES, 0.1, lower=0),
        lambda z, x: dro.sup_cvar(pieces(z, x), 0.3),
    ),
    "kl": (dro.Divergence(SAMPLES, 0.1), lambda z, x: dro.sup_expectation(pieces(z, x))),
    "budget": (dro.Budget(MEAN, 0.5, 1.5), lambda z, x: dro.sup_value(pieces(z, x))),
    "ldr": (dro.Box(0, MEAN), lambda z, x: dro.sup_value(cp.norm(z - x), method="ldr")),
    "lifted": (
        dro.Box(0, MEAN),
        lambda z, x: dro.sup_value(cp.log_sum_exp(z - x), method="lifted"),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_solvers_agree(name):
    ambiguity, build = MODELS[name]
    x = cp.Variable(2)
    atom = build(dro.Uncertain(ambiguity), x)
    problem = cp.Problem(cp.Minimize(atom), [cp.sum(x) == 1, cp.abs(x) <= 2])
    optimum, cones = problem.solve(cp.CLARABEL), set(dro.explain(atom).atoms[0].cones)
    assert atom.value == pytest.approx(optimum, rel=1e-6)
    for solver in (solver for solver, known in SOLVERS.items() if cones <= known):
        assert problem.solve(solver) == pytest.approx(
            optimum, rel=1e-3 if solver == cp.SCS else 1e-6
        )
