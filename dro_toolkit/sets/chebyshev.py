"""The set given by a mean and second moments."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Layout, flag
from dro_toolkit.distributions.base import Discrete, Law, Product
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.estimation.confidence import delage_ye_radii, read_confidence
from dro_toolkit.estimation.scipy_laws import read_law
from dro_toolkit.estimation.table import read_table
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.checks import ROUNDING, check_mean, covariance_factor, read_second_moments
from dro_toolkit.sets.delage_ye import DelageYe, in_range
from dro_toolkit.sets.fitting import law_second_moments, sample_second_moments
from dro_toolkit.sets.mean_mad import MeanMAD
from dro_toolkit.sets.views import WithRange, WithSecondMoments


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
                std <= np.sqrt(room) * (1 + ROUNDING),
                name,
                std,
                lambda i: (
                    f"mean {mean[i]:g} on [{lower[i]:g}, {upper[i]:g}] allows at most "
                    f"{np.sqrt(room[i]):g}; lower it or widen the support."
                ),
            )
            if cov is not None:
                _check_pairs(cov, mean - lower, upper - mean)
        varies = (std > 0) & (room > 0)
        self._freeze(
            _layout=layout,
            _mean=mean,
            _cov=cov,
            _std=std,
            _lower=np.where(varies, lower, mean),
            _upper=np.where(varies, upper, mean),
            _ends=(lower, upper),
            at_most=bool(at_most),
        )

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
        lower, upper = map(table.layout.wrap, table.support(lower, upper))
        if confidence is None:
            moments = sample_second_moments(table, correlations, ddof)
            return cls(**moments, lower=lower, upper=upper, at_most=at_most)
        if not correlations or ddof:
            raise InvalidSetError(
                "confidence widens the whole covariance of the sample; leave out correlations and "
                "ddof, or use MeanMAD.from_samples(data, confidence=...)."
            )
        radii = delage_ye_radii(table, read_confidence(confidence))
        return DelageYe(table.layout.wrap(table.mean), table.cov, *radii, lower=lower, upper=upper)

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
        found = read_law(law)
        lower, upper = map(found.layout.wrap, found.support(lower, upper))
        moments = law_second_moments(found, independent)
        return cls(**moments, lower=lower, upper=upper, at_most=at_most)

    @cached_property
    def _factor(self) -> Floats:
        """``F`` with ``F @ F.T`` the covariance; only if that is known."""
        return covariance_factor(np.asarray(self._cov))

    @cached_property
    def _confined(self) -> np.ndarray:
        """Which coordinates have a support that rules out some law with these moments."""
        return (self._std > 0) & (np.isfinite(self._lower) | np.isfinite(self._upper))

    @property
    def _may_be_constant(self) -> bool:
        return self.at_most

    def _constraints(self, z: Any) -> list[Any]:
        return [] if self._cov is None else in_range(z, self._mean, self._std, self._factor)

    def _member(self, coordinates: Ints) -> Law:
        mean, std = self._mean[coordinates], self._std[coordinates]
        if self.at_most or not std.any():
            return Discrete(coordinates, mean[None, :], np.ones(1))
        lower, upper = self._lower[coordinates], self._upper[coordinates]
        if self._cov is None or self.size == 1:
            marginals = zip(coordinates, mean, std, lower, upper, strict=True)
            return Product([_two_point(*marginal) for marginal in marginals])
        steps = self._factor[coordinates].T * np.sqrt(self._factor.shape[1])
        points = mean + np.vstack([steps, -steps])
        if (points < lower).any() or (points > upper).any():
            return super()._member(coordinates)
        return Discrete(coordinates, points, np.full(len(points), 1 / len(points)))

    def _components(self) -> np.ndarray:
        return np.arange(self.size) if self._cov is None else super()._components()

    def _joined(self, others: Sequence[UncertaintySet]) -> UncertaintySet | None:
        parts = [self, *(s for s in others if isinstance(s, Chebyshev))]
        if len(parts) <= len(others) or any(
            (s._cov is not None and s.size > 1) or s.at_most != self.at_most for s in parts
        ):
            return None
        mean, std, lower, upper = (
            np.concatenate([getattr(s, name) for s in parts])
            for name in ("_mean", "_std", "_lower", "_upper")
        )
        return Chebyshev(mean, std=std, lower=lower, upper=upper, at_most=self.at_most)

    def _relaxed(self) -> tuple[UncertaintySet, str] | None:
        if self._cov is not None and self.size > 1:
            lower, upper = self._lower, self._upper
            free = Chebyshev(
                self._mean, std=self._std, lower=lower, upper=upper, at_most=self.at_most
            )
            return free, "the correlations"
        # By Jensen's inequality the MAD is at most the standard deviation.
        larger = MeanMAD(self._mean, self._std, self._lower, self._upper, at_most=True)
        return larger, "the second moments, but for MAD <= std"


def _two_point(coordinate: int, mean: float, std: float, lower: float, upper: float) -> Discrete:
    """The law on two points of the range, as near to symmetric as it allows."""
    if std == 0:
        return Discrete(np.array([coordinate]), np.array([[mean]]), np.ones(1))
    down = min(max(std, std**2 / (upper - mean)), mean - lower)
    up = std**2 / down
    points = np.clip([[mean - down], [mean + up]], lower, upper)
    return Discrete(np.array([coordinate]), points, np.array([up, down]) / (up + down))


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
        (cov >= least * (1 + 1e-8)) & (cov <= most * (1 + 1e-8)),
        "cov",
        cov,
        lambda i: (
            f"the means and ranges of these two entries need it in "
            f"[{least.flat[i]:g}, {most.flat[i]:g}]; change it or widen the support."
        ),
    )
