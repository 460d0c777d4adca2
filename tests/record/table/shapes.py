"""Unimodal and monotone laws."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from tests.record.cases import Set, cvar, expectation, moved, over, probability, quantile
from tests.record.table.common import (
    COV,
    MEAN,
    SLOPES,
    STD,
    affine,
    concave,
    corner,
    far,
    hinge,
    layer,
    norm,
    outside,
    pieces,
    square,
)

SCALAR = Set(dro.Unimodal, mean=1.0, std=0.9, mode=0.7)
CENTRED = Set(dro.Unimodal, mean=MEAN, cov=COV)
SKEWED = CENTRED.but(mode=[0.8, -0.4])


def gauge_excess(z):
    return cp.pos(cp.max(SLOPES @ (z - np.array(MEAN))) - 1.1)


CASES = [
    *over(
        "unimodal scalar",
        SCALAR,
        moved(expectation("layer", layer)),
        probability("far", far),
        cvar("CVaR of hinge", hinge, 0.3),
        cvar("CVaR, variable", affine, 0.2, decision="variable"),
        quantile("monotone quantile", lambda z: cp.exp(z), 0.2),
        expectation("hinge, variable", hinge, decision="variable"),
        cvar(
            "CVaR of a sum, variable",
            lambda z, x: cp.pos(z - x) + 2 * cp.pos(x - z),
            0.3,
            decision="variable",
        ),
    ),
    *over(
        "monotone scalar",
        Set(dro.Monotone, mean=1.0, std=0.9, mode=0.7, gamma=3),
        expectation("hinge", hinge),
        quantile("quantile", affine, 0.2),
    ),
    *over(
        "unimodal",
        CENTRED,
        cvar("CVaR", affine, 0.2),
        expectation("square", square),
        expectation("gauge", gauge_excess),
        probability("polynomial", outside, method="polynomial"),
        expectation("relaxed", norm, method="relax"),
    ),
    *over(
        "skewed",
        SKEWED,
        expectation("concave", concave),
        expectation("one direction", lambda z: cp.maximum(z[0], 2 * z[1] + 1.5)),
        probability("outside", outside),
        probability("outside, variable", lambda z, x: pieces(z, x) >= 0, decision="variable"),
        probability("corner", corner),
        expectation("pieces", pieces),
        expectation("pieces, variable", pieces, decision="variable"),
        cvar("CVaR of pieces, variable", pieces, 0.2, decision="variable", max_size=20),
        expectation("cells", hinge, method="cells"),
        cvar("CVaR, variable", affine, 0.2, decision="variable"),
    ),
    *over(
        "unimodal variances",
        Set(dro.Unimodal, mean=MEAN, std=STD),
        expectation("separable", lambda z, x: cp.norm1(z - x)),
    ),
]
