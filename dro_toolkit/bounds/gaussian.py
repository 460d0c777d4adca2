"""Normal laws that lie above discrete ones in the convex order.

If each of some independent terms with mean zero lies below ``s_i G``, with ``G`` standard normal,
then ``sum a_i term_i`` lies below ``norm(s * a) G``, because the order is kept by sums of
independent terms (Shaked and Shanthikumar 2007, Theorem 3.A.12).
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from dro_toolkit.arrays import Floats

_NODES = np.linspace(-4.5, 4.5, 37)


def _density(t: Floats) -> Floats:
    return np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)


def dominating_scale(values: Floats, weights: Floats) -> Floats:
    """The least ``s`` with ``term <=cx s G``, for terms with mean zero and rising values.

    The order asks that the mean over each upper share ``p`` be smaller. For the term that partial
    mean is linear between its own levels, and for the normal law it is concave in ``p``. Each
    level is measured from its nearer end, where a small share keeps its digits.
    """
    terms = np.array([weights, weights * values])
    lower_share, lower_mean = terms.cumsum(axis=2)[:, :, :-1]
    upper_share, upper_mean = terms[:, :, ::-1].cumsum(axis=2)[:, :, -2::-1]
    share = np.minimum(lower_share, upper_share)
    partial, inside = np.where(lower_share < upper_share, -lower_mean, upper_mean), share > 0
    return np.where(inside, partial / _density(ndtri(np.where(inside, share, 0.5))), 0).max(axis=1)


def normal_envelope(reach: Floats) -> tuple[Floats, Floats]:
    """For each ``reach``, points and weights above every law below ``G`` that stays within it.

    The stop-loss function of the result joins that of ``G`` at the nodes by straight lines.
    """
    end = np.maximum(reach, _NODES[-1] + 1)[:, None]
    points = np.hstack([-end, np.tile(_NODES, (len(reach), 1)), end])
    at_nodes = _density(_NODES) - _NODES * ndtr(-_NODES)
    stop_loss = np.hstack([end, np.tile(at_nodes, (len(reach), 1)), 0 * end])
    slopes = np.diff(stop_loss) / np.diff(points)
    return points, np.diff(slopes, prepend=-1, append=0)
