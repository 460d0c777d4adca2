"""The bounds on leaving a polytope as sums of squares, which is how they were published."""

from __future__ import annotations

from fractions import Fraction
from math import comb

import cvxpy as cp
import numpy as np
from scipy import special

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.shape.facets import cheapest_quadratic
from dro_toolkit.bounds.shape.generators import Beta, Generator
from dro_toolkit.bounds.shape.scalar import Worst
from dro_toolkit.conic import solvers
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.polynomial.nonnegative import nonnegative
from dro_toolkit.rules.shape.polytope import Gauge
from dro_toolkit.rules.shape.scalar import PAPER
from dro_toolkit.rules.shape.whitening import WhitenedRows

MAX_DEGREE = 16
"""The highest degree of the polynomials."""
_RATIONAL = 1e-12
"""A shape parameter this close to a fraction is that fraction."""


class Corollaries(Gauge):
    """`Gauge` in one semidefinite programme, for a rational alpha or a whole gamma. Exact.

    With ``x = b / W`` for a facet at distance ``b``, the loss averaged over ``T`` is a sum of
    powers of ``x``. So a parabola in ``W`` is above it if a polynomial is nonnegative on [0, 1].
    The degree grows with the shape parameters, so this runs only when it is forced.
    """

    name = "polynomial"
    reference = f"{PAPER}, Corollaries 1 to 4"
    fewest_pieces = 1

    def solve(self, task: Task, whitened: WhitenedRows) -> Worst:
        p, q, root = _rational(task.set.generator)
        excess = task.operator == "expectation"
        used = np.arange(len(whitened.offsets)) != (whitened.offsets.argmax() if excess else -1)
        distances, means, stds = -whitened.offsets[used], whitened.means[used], whitened.stds[used]
        if not (used.any() and (distances > 0).all() and (stds > 0).all()):
            raise UnsupportedError(
                "method='polynomial' needs facets that vary and lie off the mode; use 'auto'."
            )
        if excess:
            partial_mean = np.roll(_tail(p + 1, q, root), -root)[:-root] * p / (p + q)
            loss, unit = partial_mean - _tail(p, q, root), distances.max()
        else:
            loss, unit = _tail(p, q, root), 1.0

        parabolas, rows = cp.Variable((len(distances), 3)), []
        for i, (distance, mean, std) in enumerate(zip(distances, means, stds, strict=True)):
            # x times the standardised W; the largest T is (p + q) / p.
            line = np.array([distance * p / (p + q), -mean]) / std
            powers = np.zeros((3, len(loss)))
            powers[:, : 3 * root : root] = np.vstack(
                [[0, 0, 1], np.append(0, line), np.convolve(line, line)]
            )
            weight = distance / unit if excess else 1.0
            rows.append(parabolas[i] @ powers - weight * loss)
        normals = whitened.slopes[used] / stds[:, None]
        cost, cones = cheapest_quadratic(normals, parabolas, whitened.correlated)
        problem = cp.Problem(cp.Minimize(cost), [*cones, *nonnegative(cp.vstack(rows), 0, 1)])
        return Worst(unit * solvers.solve(problem, "a worst case"), np.empty(0), np.empty(0))


def _rational(generator: Generator) -> tuple[float, int, int]:
    """The two parameters of a beta generator, and the denominator of the first."""
    if isinstance(generator, Beta) and generator.q % 1 == 0:
        p = Fraction(generator.p).limit_denominator(MAX_DEGREE)
        degree = p.numerator + (generator.q + 1) * p.denominator
        if abs(p - generator.p) <= _RATIONAL and degree <= MAX_DEGREE:
            return float(p), int(generator.q), p.denominator
    raise UnsupportedError(
        "method='polynomial' needs a rational alpha or a whole gamma that gives a polynomial of "
        f"degree at most {MAX_DEGREE}. Use method='auto', which is exact for any."
    )


def _tail(p: float, q: int, root: int) -> Floats:
    """The coefficients of ``x^2 P(Beta(p, q) > x)`` in powers of ``x^(1 / root)``."""
    coefficients = np.zeros(round((p + q + 1) * root) + 1)
    coefficients[2 * root] = 1
    for k in range(q):
        term = (-1) ** k * comb(q - 1, k) / (p + k) / special.beta(p, q)
        coefficients[round((p + k + 2) * root)] -= term
    return coefficients
