"""The set given by a mean and second moments."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Layout, flag
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.estimation.confidence import delage_ye_radii, read_confidence
from dro_toolkit.estimation.scipy_laws import read_law
from dro_toolkit.estimation.table import read_table
from dro_toolkit.set_data.second_moments import ChebyshevData
from dro_toolkit.sets.checks import check_mean, read_second_moments
from dro_toolkit.sets.delage_ye import DelageYe
from dro_toolkit.sets.fitting import law_second_moments, sample_second_moments
from dro_toolkit.sets.views import WithRange, WithSecondMoments
from dro_toolkit.tolerances import EDGE_OF_POSSIBLE

_PAIR_SLACK = 1e-8
"""The share by which a covariance may pass what the ranges of its two entries allow."""


class Chebyshev(WithSecondMoments, WithRange):
    """All laws with a given mean and covariance, on ``lower <= z <= upper``.

    Parameters
    ----------
    mean, lower, upper
        Scalars, arrays or pandas objects; they broadcast.
    cov
        The covariance matrix, which may be singular; a variance for a scalar. For a matrix ``z``
        it is that of ``z.ravel()``, row after row. On a bounded support its entries are checked
        against the ranges one and two coordinates at a time.
    std
        The standard deviations, instead of ``cov``: the correlations are unknown.
    at_most
        Whether ``cov`` (in the semidefinite order) or ``std`` is an upper bound.
    """

    _shown = ("mean", "cov", "std", "lower", "upper", "at_most")
    at_most: bool

    def __init__(
        self,
        mean: Any,
        cov: Any = None,
        *,
        std: Any = None,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        at_most: bool = False,
    ) -> None:
        name = "std" if cov is None else "the standard deviation of z"
        layout, cov, (mean, std, lower, upper) = read_second_moments(
            mean, cov, std, lower=lower, upper=upper
        )
        check_mean(layout, mean, lower, upper)
        room = _product(mean - lower, upper - mean)
        if not flag("at_most", at_most):
            layout.require(
                std <= np.sqrt(room) * (1 + EDGE_OF_POSSIBLE),
                name,
                std,
                lambda i: (
                    f"mean {mean[i]:g} on [{lower[i]:g}, {upper[i]:g}] allows at most "
                    f"{np.sqrt(room[i]):g}; lower it or widen the support."
                ),
            )
            if cov is not None:
                _check_pairs(cov, mean - lower, upper - mean)
        data = ChebyshevData.of(mean, cov, std=std, lower=lower, upper=upper, at_most=bool(at_most))
        self._freeze(_layout=layout, _data=data, _ends=(lower, upper), at_most=data.at_most)

    @classmethod
    def from_samples(
        cls,
        data: Any,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        confidence: float | None = None,
        correlations: bool = True,
        ddof: int = 0,
        missing: str = "error",
        at_most: bool = False,
    ) -> Any:
        """The set with the mean and covariance of the observations.

        Parameters
        ----------
        data
            An array or a DataFrame with one observation a row; a vector for a scalar.
        lower, upper
            The support, by default unbounded. None is the sample's end, with a `DataWarning`.
        confidence
            Return instead a `DelageYe` set, wide enough to hold the true mean and covariance with
            this probability as the sample grows.
        correlations
            False keeps the standard deviations only.
        ddof
            The covariance has the divisor ``n - ddof``. With 0 the set holds the empirical law.
        missing
            ``"drop"`` leaves out rows with a missing value, which are otherwise an error.
        """
        table = read_table(data, missing=missing)
        lower, upper = map(table.layout.labelled, table.support(lower, upper))
        if confidence is None:
            moments = sample_second_moments(table, correlations, ddof)
            return cls(**moments, lower=lower, upper=upper, at_most=at_most)
        if not correlations or ddof:
            raise InvalidSetError(
                "confidence widens the whole covariance of the sample; leave out correlations and "
                "ddof, or use MeanMAD.from_samples(data, confidence=...)."
            )
        radii = delage_ye_radii(table, read_confidence(confidence))
        return DelageYe(
            table.layout.labelled(table.mean), table.cov, *radii, lower=lower, upper=upper
        )

    @classmethod
    def from_distribution(
        cls,
        law: Any,
        lower: Any = None,
        upper: Any = None,
        *,
        independent: bool = False,
        at_most: bool = False,
    ) -> Chebyshev:
        """The set with the moments of a frozen scipy.stats law, and by default its support.

        For a list or dict of scalar laws the correlations are unknown, or zero if ``independent``.
        """
        scipy_law = read_law(law)
        lower, upper = map(scipy_law.layout.labelled, scipy_law.support(lower, upper))
        moments = law_second_moments(scipy_law, independent)
        return cls(**moments, lower=lower, upper=upper, at_most=at_most)


def _product(left: Floats, right: Floats) -> Floats:
    """A product of distances in which zero times infinity is zero."""
    return np.where(right == 0, 0, left) * np.where(left == 0, 0, right)


def _check_pairs(cov: Floats, below: Floats, above: Floats) -> None:
    """Products of distances to the ends of two ranges have nonnegative expectation."""
    if np.isinf(below).all() and np.isinf(above).all():
        return
    least = -np.minimum(_product(below[:, None], below), _product(above[:, None], above))
    most = np.minimum(_product(below[:, None], above), _product(above[:, None], below))
    Layout(cov.shape).require(
        (cov >= least * (1 + _PAIR_SLACK)) & (cov <= most * (1 + _PAIR_SLACK)),
        "cov",
        cov,
        lambda i: (
            f"the means and ranges of these two entries need it in "
            f"[{least.flat[i]:g}, {most.flat[i]:g}]; change it or widen the support."
        ),
    )
