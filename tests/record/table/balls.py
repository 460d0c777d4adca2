"""Balls around observations."""

import numpy as np

import dro_toolkit as dro
from tests.record.cases import (
    Set,
    cvar,
    expectation,
    moved,
    over,
    probability,
    quantile,
    thoroughly,
    value,
)
from tests.record.table.common import (
    BOX,
    HALF_OPEN,
    above,
    affine,
    concave,
    norm,
    outside,
    pieces,
    square,
)

SAMPLES = [[0.2, -1.1], [1.4, 0.3], [2.7, -0.6], [-0.5, -0.2], [1.1, -1.7]]
BALL = Set(dro.Wasserstein, samples=SAMPLES, radius=0.12)
DIVERGENCE = Set(dro.Divergence, samples=SAMPLES, radius=0.15)

CASES = [
    *over("samples", BALL.but(radius=0), expectation("pieces", pieces), cvar("CVaR", pieces, 0.3)),
    *over(
        "KL",
        DIVERGENCE,
        value("largest", pieces),
        expectation("pieces", pieces),
        cvar("CVaR", pieces, 0.7),
        probability("outside", outside),
        quantile("quantile", affine, 0.55),
        quantile("quantile, variable", affine, 0.55, decision="variable"),
    ),
    *over(
        "chi-square",
        DIVERGENCE.but(kind="chi2"),
        expectation("pieces, solved", pieces, decision="solved"),
    ),
    *over("total variation", DIVERGENCE.but(kind="tv"), expectation("pieces", pieces)),
    *over(
        "Wasserstein open",
        BALL,
        expectation("pieces", pieces),
        expectation("concave", concave),
        probability("outside", outside),
        quantile("quantile", affine, 0.3),
    ),
    *over(
        "Wasserstein",
        BALL.but(**BOX),
        thoroughly(expectation("pieces", pieces)),
        expectation("norm", norm),
        cvar("CVaR", pieces, 0.3),
        moved(expectation("concave", concave)),
        expectation("smooth concave", lambda z, x: -square(z, x)),
        probability("tail", above),
    ),
    *over(
        "Wasserstein 2-norm",
        BALL.but(**BOX, norm=2, radius=1.2),
        expectation("worst chord", square, method="worst-chord"),
        thoroughly(expectation("pieces", pieces)),
        moved(expectation("concave", concave)),
    ),
    *over(
        "Wasserstein max-norm",
        BALL.but(**HALF_OPEN, norm=np.inf),
        expectation("pieces", pieces),
        expectation("concave", concave),
    ),
]
