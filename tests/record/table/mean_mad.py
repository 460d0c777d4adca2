"""Mean and MAD under unknown dependence, and several sets at once."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from tests.record.cases import (
    Set,
    best_expectation,
    chance,
    cvar,
    decided,
    expectation,
    least_probability,
    moved,
    over,
    probability,
    quantile,
)
from tests.record.table.common import (
    BOX,
    HALF_OPEN,
    MAD,
    MEAN,
    RANGE,
    above,
    affine,
    concave,
    far,
    hinge,
    inside,
    layer,
    norm,
    outside,
    pieces,
    weighted_layer,
)

SCALAR = Set(dro.MeanMAD, mean=1.0, mad=0.6, **RANGE)
VECTOR = Set(dro.MeanMAD, mean=MEAN, mad=MAD, **BOX)
OPEN = Set(dro.MeanMAD, mean=MEAN, mad=MAD)
VARIANCE = Set(dro.Chebyshev, mean=-0.5, std=0.55)

CASES = [
    *over(
        "MAD scalar",
        SCALAR,
        expectation("certain", lambda z, x: 0 * z + x),
        probability("certain event", lambda z: 0 * z >= 1),
        expectation("hinge", hinge),
        expectation("concave", lambda z: -cp.exp(z)),
        moved(expectation("layer", layer)),
        best_expectation("best layer", layer),
        decided(expectation("weighted layer", weighted_layer)),
        cvar("CVaR of layer", layer, 0.45),
        moved(probability("far", far)),
        least_probability("least far", lambda z: cp.abs(z - 0.9) >= 0.2),
        probability("tail", above),
        probability("square event", lambda z: cp.square(z) >= 5),
        probability("monotone event", lambda z: cp.exp(z) >= 9),
        quantile("quantile", affine, 0.2),
        quantile("monotone quantile", lambda z: cp.exp(z), 0.2),
        moved(quantile("quantile of distance", lambda z: cp.abs(z - 1.4), 0.3)),
    ),
    *over(
        "MAD half line",
        SCALAR.but(upper=np.inf),
        expectation("layer", layer),
        probability("far", far),
        expectation("weighted layer", weighted_layer, decision="variable"),
    ),
    *over("MAD at most", SCALAR.but(at_most=True), expectation("layer", layer)),
    *over(
        "MAD beta",
        Set(dro.MeanMADBeta, mean=1.0, mad=0.6, beta=0.4, **RANGE),
        expectation("layer", layer),
        probability("far", far),
    ),
    *over(
        "MAD",
        VECTOR,
        expectation("affine", affine),
        expectation("hinge and affine", lambda z, x: hinge(z, x) + z[0]),
        expectation("separable", lambda z, x: cp.norm1(z - x)),
        expectation("separate terms", lambda z: layer(z[0]) + cp.abs(z[1])),
        expectation("common law", lambda z: cp.pos(cp.sum(z) - 1) + cp.square(z[0] + 2 * z[1])),
        expectation("pieces", pieces),
        expectation("pieces by marginals", pieces, decision="solved", method="marginals"),
        expectation("norm", norm),
        expectation("norm spread", norm, method="spread"),
        expectation("aggregate", hinge, method="aggregate"),
        expectation("dependent aggregate", hinge, method="aggregate-dependent"),
        expectation("termwise", lambda z, x: hinge(z, x) - norm(z, x)),
        moved(expectation("concave", concave)),
        expectation("concave, variable", concave, decision="variable"),
        best_expectation(
            "best hinge", lambda z: cp.pos(z[0] - z[1] - 1.4) + cp.abs(z[0] + z[1] - 0.4)
        ),
        expectation("layer", layer),
        cvar("CVaR", affine, 0.2),
        cvar("CVaR of pieces", pieces, 0.2),
        cvar("CVaR, spread", lambda z, x: cp.log_sum_exp(z - x), 0.2, max_size=1),
        quantile("quantile", affine, 0.05),
        quantile("quantile of pieces", pieces, 0.2),
        probability("tail", above),
        probability("box", lambda z: [z[0] >= 1.8, z[1] <= -0.9]),
        probability("outside", outside),
        probability("far", far),
        chance("nested sums", lambda z: [cp.sum(z) <= 2.2, 2 * cp.sum(z) <= 3.9], 0.05, joint=True),
        chance(
            "certain row",
            lambda z, x: [cp.sum(z) <= 2.2, x[0] <= 1],
            0.05,
            joint=True,
            decision="variable",
        ),
        probability("two bands", lambda z: cp.abs(cp.abs(cp.sum(z) - 0.75) - 1.9) <= 0.3),
        chance("joint", lambda z: z <= [2.9, 0.4], 0.3, joint=True),
        chance("Bonferroni", inside, 0.3, joint=True, method="bonferroni"),
        chance("scaled", inside, 0.3, joint=True),
    ),
    *over(
        "MAD open",
        OPEN,
        expectation("concave", concave),
        expectation("layer", layer),
        probability("far", far),
    ),
    *over("MAD half open", VECTOR.but(**HALF_OPEN), expectation("concave", concave)),
    *over(
        "MAD vector at most",
        VECTOR.but(at_most=True),
        probability("outside", outside),
        expectation("concave", concave),
    ),
    *over(
        "two sets",
        (SCALAR, VARIANCE),
        expectation("one of them", lambda z: cp.abs(z[1])),
        expectation("pieces", pieces),
        quantile("forced quantile", affine, 0.2, method="cvar"),
    ),
]
