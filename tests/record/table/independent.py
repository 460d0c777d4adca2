"""Mean and MAD of independent coordinates."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from tests.record.cases import Set, chance, cvar, expectation, over, probability, quantile
from tests.record.table.common import (
    BOX,
    MAD,
    MEAN,
    above,
    affine,
    concave,
    hinge,
    norm,
    pieces,
    square,
)


def many(count):
    steps = np.arange(count)
    mad, lower, upper = 0.3 + 0.1 * np.sin(steps), -1 - 0.3 * np.cos(steps), 1.5 + steps / count
    return Set(
        dro.MeanMAD,
        mean=0.1 * np.cos(2 * steps),
        mad=mad,
        lower=lower,
        upper=upper,
        independent=True,
    )


def integer_row(z, x):
    return z @ (x + cp.Variable(z.shape, integer=True, value=np.ones(z.shape)))


PAIR = Set(dro.MeanMAD, mean=MEAN, mad=MAD, **BOX, independent=True)
FORCED = ("ball-box", "bernstein", "bernstein-soc", "exp-polynomial", "budget")

CASES = [
    *over(
        "independent",
        PAIR,
        expectation("pieces", pieces),
        expectation("square", square),
        expectation("common law", lambda z, x: pieces(z, x) + norm(z, x)),
        expectation("any dependence", pieces, method="any-dependence"),
        expectation("independent aggregate", hinge, method="aggregate-independent"),
        expectation("variance of aggregate", hinge, method="aggregate-variance"),
        cvar("CVaR", pieces, 0.2),
        quantile("quantile", affine, 0.2),
        [quantile(method, affine, 0.2, method=method) for method in FORCED],
        quantile("separable Bernstein", lambda z, x: cp.norm1(z - x), 0.2, method="bernstein"),
        probability("tail", above),
        chance("joint", lambda z: z <= [2.9, 0.4], 0.3, joint=True),
        chance("product", lambda z: z <= [2.9, 0.4], 0.3, joint=True, method="product"),
    ),
    *over(
        "independent beta",
        Set(dro.MeanMADBeta, **PAIR.arguments, beta=[0.4, 0.55]),
        expectation("concave", concave),
    ),
    *over(
        "independent 14",
        many(14),
        expectation("hinge", hinge),
        expectation("envelopes", hinge, decision="variable"),
        expectation("normal envelope", hinge, decision="variable", method="normal-envelope"),
        cvar("CVaR", affine, 0.2),
        cvar("CVaR, variable", affine, 0.2, decision="variable"),
        quantile("quantile", affine, 0.2),
        quantile("integers", integer_row, 0.2),
        quantile("small limit, parameter", affine, 0.2, max_size=14, decision="parameter"),
        quantile("small limit, variable", affine, 0.2, max_size=14, decision="variable"),
        quantile("smallest limit, variable", affine, 0.2, max_size=1, decision="variable"),
    ),
    *over(
        "independent 70",
        many(70),
        quantile("quantile, variable", affine, 0.01, decision="variable"),
    ),
    *over(
        "two independent sets",
        (PAIR, many(2)),
        quantile("Bernstein", affine, 0.2, method="bernstein"),
    ),
    *over("independent 3", many(3), expectation("exponential", lambda z, x: cp.exp(z @ x))),
]
