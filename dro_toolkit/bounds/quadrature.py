"""A rational upper bound on ``-log(1 - p)``, which second-order cones can hold."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Legendre

from dro_toolkit.arrays import Floats

_RELATIVE_ERROR = 1e-9
"""By how much the bound may exceed the logarithm."""


def log_quadrature(largest: float) -> tuple[Floats, Floats]:
    """Nodes ``u > 0``, weights ``w > 0``: ``-log(1 - p) <= p + sum(w * u * p^2 / (1 - u * p))``.

    It is Lobatto's rule for the integral of ``p / (1 - u p)`` over ``u`` in [0, 1], which errs
    upwards because every derivative is positive. It meets `_RELATIVE_ERROR` up to ``largest``.
    """
    for degree in range(1, 200):
        polynomial = Legendre.basis(degree)
        roots = np.append(polynomial.deriv().roots().real, 1)
        nodes, weights = (1 + roots) / 2, 1 / (degree * (degree + 1) * polynomial(roots) ** 2)
        bound = largest + weights @ (nodes * largest**2 / (1 - nodes * largest))
        if bound <= -np.log1p(-largest) * (1 + _RELATIVE_ERROR):
            break
    return nodes, weights
