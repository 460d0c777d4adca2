"""Means and second moments."""

import cvxpy as cp

import dro_toolkit as dro
from tests.record.cases import (
    Set,
    cvar,
    decided,
    expectation,
    least_probability,
    moved,
    over,
    probability,
    quantile,
    thoroughly,
)
from tests.record.table.common import (
    BOX,
    COV,
    HALF_OPEN,
    MEAN,
    RANGE,
    SLOPES,
    STD,
    above,
    affine,
    concave,
    corner,
    far,
    hinge,
    inside,
    layer,
    norm,
    outside,
    pieces,
    square,
    weighted_layer,
)

SCALAR = Set(dro.Chebyshev, mean=1.0, std=0.9)
FREE = Set(dro.Chebyshev, mean=MEAN, cov=COV)
MARGINAL = Set(dro.Chebyshev, mean=MEAN, std=STD)

CASES = [
    *over(
        "variance",
        SCALAR,
        expectation("hinge", hinge),
        expectation("layer", layer),
        probability("far", far),
        expectation("semivariance", lambda z, x: cp.square(hinge(z, x))),
    ),
    *over(
        "variance on a range",
        SCALAR.but(**RANGE),
        expectation("hinge", hinge),
        moved(expectation("layer", layer)),
        decided(expectation("weighted layer", weighted_layer)),
        cvar("CVaR of layer", layer, 0.8),
        probability("far", far),
        quantile("quantile of distance", lambda z: cp.abs(z - 1.4), 0.3),
    ),
    *over(
        "covariance",
        FREE,
        cvar("CVaR", affine, 0.2),
        quantile("quantile", affine, 0.2),
        expectation("square", square),
        expectation("square and hinge", lambda z, x: square(z, x) + hinge(z, x)),
        expectation("concave", concave),
        expectation("smooth concave", lambda z, x: -cp.log_sum_exp(z - x)),
        expectation("hinge", hinge),
        thoroughly(expectation("pieces", pieces)),
        cvar("CVaR of pieces", pieces, 0.2),
        expectation("quadratic pieces", lambda z: cp.maximum(cp.sum_squares(z), z[0] + 2)),
        expectation("norm", norm),
        cvar("CVaR of norm", norm, 0.2),
        expectation("layer", layer),
        probability("tail", above),
        probability("corner", corner),
        moved(probability("outside", outside)),
        least_probability("least inside", inside),
    ),
    *over(
        "covariance at most",
        FREE.but(at_most=True),
        expectation("pieces", pieces),
        probability("outside", outside),
    ),
    *over(
        "singular covariance",
        FREE.but(cov=[[0.81, 0.81], [0.81, 0.81]]),
        expectation("pieces", pieces),
        probability("outside", outside),
    ),
    *over(
        "covariance on a box",
        FREE.but(**BOX),
        expectation("hinge", hinge),
        expectation("support ignored", lambda z, x: hinge(z, x) + cp.abs(z @ x), max_size=4),
        moved(expectation("pieces", pieces)),
        expectation("pieces, solved", pieces, decision="solved"),
        cvar("CVaR", affine, 0.2),
        probability("outside", outside),
    ),
    *over("covariance half open", FREE.but(**HALF_OPEN), expectation("pieces", pieces)),
    *over(
        "variances",
        MARGINAL,
        expectation("squares", lambda z: cp.sum_squares(SLOPES @ z)),
        expectation("pieces", pieces),
        probability("outside", outside),
    ),
    *over(
        "variances on a box",
        MARGINAL.but(**BOX),
        thoroughly(expectation("pieces", pieces)),
        cvar("CVaR of pieces", pieces, 0.2),
        expectation("layer", layer),
        probability("far", far),
    ),
    *over(
        "variances half open",
        MARGINAL.but(**HALF_OPEN, at_most=True),
        expectation("pieces", pieces),
    ),
]
