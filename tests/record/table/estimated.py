"""The sets that leave room for an error of estimation."""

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
    MAD,
    MEAN,
    RANGE,
    above,
    affine,
    concave,
    corner,
    hinge,
    inside,
    layer,
    norm,
    outside,
    pieces,
    square,
)

INTERVAL = Set(dro.IntervalMAD, mean_lower=[0.8, -0.65], mean_upper=[1.3, -0.4], mad=MAD)
SCALAR = Set(dro.IntervalMAD, mean_lower=0.8, mean_upper=1.3, mad=0.6, center=0.9, **RANGE)
ELLIPSOID = Set(dro.DelageYe, mean=MEAN, cov=COV, gamma1=0.15, gamma2=1.25)

CASES = [
    *over(
        "gelbrich",
        Set(dro.Gelbrich, mean=MEAN, cov=COV, radius=0.3),
        cvar("affine", affine, 0.15),
        decided(expectation("pieces", pieces)),
        expectation("square", square),
        expectation("squares", lambda z, x: cp.sum_squares(z - x)),
        expectation("concave", concave),
        probability("outside", outside),
    ),
    *over(
        "interval scalar",
        SCALAR,
        thoroughly(expectation("hinge", hinge)),
        expectation("exponential", lambda z: cp.exp(z)),
        probability("tail", above),
    ),
    *over(
        "interval",
        INTERVAL.but(**BOX),
        expectation("affine", affine),
        decided(expectation("affine", affine)),
        moved(expectation("concave", concave)),
        thoroughly(cvar("CVaR", affine, 0.3)),
        quantile("quantile", affine, 0.3),
        expectation("separable", lambda z, x: cp.norm1(z - x)),
        thoroughly(expectation("pieces", pieces)),
        thoroughly(expectation("norm", norm)),
        cvar("CVaR of pieces", pieces, 0.3),
        moved(probability("outside", outside)),
        probability("corner", corner),
        expectation("support", layer, method="support"),
    ),
    *over(
        "interval open",
        INTERVAL,
        expectation("pieces", pieces),
        cvar("CVaR", affine, 0.3),
        probability("outside", outside),
        expectation("square", square),
    ),
    *over("interval half open", INTERVAL.but(**HALF_OPEN), expectation("pieces", pieces)),
    *over(
        "interval independent",
        INTERVAL.but(**BOX, independent=True),
        expectation("pieces", pieces),
        moved(cvar("CVaR", affine, 0.3)),
        expectation("shift", hinge, method="shift"),
    ),
    *over(
        "Delage-Ye",
        ELLIPSOID,
        expectation("affine", affine),
        decided(expectation("affine", affine)),
        expectation("concave", concave),
        moved(cvar("CVaR", affine, 0.3)),
        cvar("CVaR, solved", affine, 0.3, decision="solved"),
        quantile("quantile", affine, 0.3),
        moved(expectation("square", square)),
        thoroughly(expectation("hinge", hinge)),
        thoroughly(expectation("pieces", pieces)),
        expectation("shift", pieces, method="shift"),
        moved(probability("outside", outside)),
        least_probability("least inside", inside),
        probability("corner", corner),
    ),
    *over(
        "Delage-Ye on a box",
        ELLIPSOID.but(**BOX),
        expectation("affine", affine),
        cvar("CVaR", affine, 0.1),
        quantile("quantile", affine, 0.1),
        expectation("hinge", hinge),
        expectation("support ignored", hinge, method="cone-unbounded"),
        moved(expectation("pieces", pieces)),
        expectation("pieces, solved", pieces, decision="solved"),
        expectation("norm", norm),
        probability("outside", outside),
    ),
    *over(
        "Delage-Ye half open", ELLIPSOID.but(**HALF_OPEN, gamma1=0), expectation("pieces", pieces)
    ),
]
