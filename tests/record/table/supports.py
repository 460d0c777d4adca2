"""Sets that state only a support."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from tests.record.cases import Set, expectation, over, probability, value
from tests.record.table.common import BOX, MEAN, OFFSETS, SLOPES, STD, above, affine, norm, pieces

CUBE = Set(dro.Box, **BOX)
BUDGET = Set(dro.Budget, center=MEAN, deviation=STD, gamma=1)
ELLIPSE = Set(dro.Ellipsoid, center=MEAN, matrix=[[0.9, 0.2], [-0.3, 0.55]])
TRIANGLE = Set(dro.Polyhedron, A=SLOPES, b=OFFSETS)
ADJUSTABLE = ("quadratic", "lifted-cone", "lifted", "ldr", "static")


def distances(z, x):
    return cp.norm1(SLOPES @ (z - x))


def smooth(z, x):
    return cp.log_sum_exp(SLOPES @ (z - x))


CASES = [
    *over(
        "box",
        CUBE,
        value("affine", affine),
        expectation("expectation", affine),
        probability("tail", above),
        value("separable", lambda z, x: cp.norm1(z - x)),
        value("monotone", lambda z: cp.log_sum_exp(z)),
        value("aggregate", lambda z, x: cp.square(z[0] - 2 * z[1] - x[0]), decision="variable"),
        value("smooth", smooth, decision="variable"),
        value("concave", lambda z, x: -smooth(z, x)),
        value("convex and concave", lambda z, x: norm(z, x) - cp.sum_squares(SLOPES @ z)),
        value("termwise", lambda z, x: distances(z, x) + smooth(z, x), method="termwise"),
        [value(method, distances, method=method) for method in ADJUSTABLE],
    ),
    *over(
        "budget",
        BUDGET,
        value("affine", affine),
        value("separable", lambda z, x: cp.sum(cp.exp(z - x))),
    ),
    *over(
        "ellipse",
        ELLIPSE,
        value("affine", affine),
        value("norm", norm),
        value("tilted norm", lambda z, x: norm(z, x) + z[0]),
        value("pieces", pieces),
        value("distances", distances),
        value("maximum with a smooth piece", lambda z, x: cp.maximum(smooth(z, x), z[0])),
    ),
    *over("triangle", TRIANGLE, value("affine", affine), value("smooth", smooth)),
    *over(
        "box of 17",
        Set(dro.Box, lower=-np.linspace(1, 2, 17), upper=0.8),
        value("norm", lambda z, x: cp.norm(z - cp.sum(z) - x)),
    ),
]
