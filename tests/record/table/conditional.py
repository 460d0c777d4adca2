"""Dispersions, higher moments, and laws given an event."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from tests.record.cases import (
    Set,
    cvar,
    decided,
    expectation,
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
    far,
    hinge,
    layer,
    norm,
    outside,
    pieces,
)


def deviations(z):
    return cp.abs(np.array([[1, 0], [0, 1], [1, 1]]) @ (z - np.array(MEAN)))


def high(z):
    return [z >= -0.1]


def low_sum(z):
    return [cp.sum(z) <= 1.4]


DISPERSION = Set(dro.MeanDispersion, mean=MEAN, dispersion=deviations, bound=[0.6, 0.35, 0.7])
SQUARES = DISPERSION.but(dispersion=lambda z: cp.square(z - np.array(MEAN)), bound=[0.81, 0.3])
MOMENTS = Set(dro.Moments, moments=[1.0, 0.81, 0.3, 2.1], central=True)
VARIANCE = Set(dro.Chebyshev, mean=1.0, std=0.9)
MAD_BOX = Set(dro.MeanMAD, mean=MEAN, mad=MAD, **BOX)
COVARIANCE = Set(dro.Chebyshev, mean=MEAN, cov=COV)
SAMPLES = Set(dro.Divergence, samples=[-0.3, 0.6, 1.1, 2.9], radius=0.1)

CASES = [
    *over(
        "dispersion",
        DISPERSION.but(**BOX),
        thoroughly(expectation("pieces", pieces)),
        expectation("concave", concave),
        cvar("CVaR", affine, 0.3),
        moved(probability("outside", outside)),
        probability("corner", corner),
    ),
    *over(
        "dispersion open",
        DISPERSION,
        expectation("pieces", pieces),
        probability("outside", outside),
    ),
    *over("dispersion of squares", SQUARES.but(**HALF_OPEN), moved(expectation("pieces", pieces))),
    *over("dispersion given", DISPERSION.but(**BOX).given(low_sum), expectation("pieces", pieces)),
    *over(
        "MAD given",
        MAD_BOX.given(low_sum),
        thoroughly(expectation("pieces", pieces)),
        expectation("concave", concave),
        probability("tail", above),
        cvar("CVaR", affine, 0.3),
        expectation("worst point", norm, method="worst-point"),
    ),
    *over(
        "MAD given a sure event", MAD_BOX.given(lambda z: [z[0] <= 9]), expectation("hinge", hinge)
    ),
    *over(
        "covariance given",
        COVARIANCE.given(low_sum),
        expectation("affine", affine),
        thoroughly(expectation("pieces", pieces)),
        probability("outside", outside),
    ),
    *over(
        "variance given",
        VARIANCE.given(high),
        expectation("mean", affine),
        probability("tail", above),
        moved(expectation("layer", layer)),
        decided(expectation("hinge", hinge)),
    ),
    *over(
        "variance given a rare event",
        VARIANCE.given(lambda z: [z >= 2]),
        expectation("mean", affine),
    ),
    *over(
        "moments",
        MOMENTS,
        thoroughly(expectation("hinge", hinge)),
        expectation("layer", layer),
        moved(probability("far", far)),
        cvar("CVaR", affine, 0.3),
        quantile("quantile", affine, 0.3),
    ),
    *over(
        "moments on a range",
        MOMENTS.but(**RANGE),
        expectation("layer", layer),
        expectation("exponential", lambda z: cp.exp(z)),
    ),
    *over(
        "moments given",
        MOMENTS.but(**RANGE).given(high),
        expectation("hinge", hinge),
        probability("far", far),
    ),
    *over(
        "symmetric moments",
        MOMENTS.but(moments=[1.0, 0.81], symmetric=True),
        probability("tail", above),
    ),
    *over(
        "unimodal moments",
        MOMENTS.but(moments=[1.0, 0.81], unimodal=True),
        expectation("layer", layer),
        expectation("hinge, variable", hinge, decision="variable"),
    ),
    *over("samples given", SAMPLES.given(high), expectation("hinge", hinge)),
]
