"""The set given by the first moments of a scalar, and perhaps its shape."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Layout, as_floats, count, flag
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.estimation.integrals import expectation
from dro_toolkit.estimation.modes import doubt_mode_at_mean, law_modes
from dro_toolkit.estimation.scipy_laws import read_law
from dro_toolkit.estimation.table import read_table
from dro_toolkit.set_data.moments import MomentsData
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.checks import check_mean
from dro_toolkit.sets.fitting import widened_second_moments
from dro_toolkit.tolerances import EDGE_OF_POSSIBLE

MAX_MOMENTS = 10


class Moments(UncertaintySet):
    """All laws of a scalar on ``[lower, upper]`` with ``moments = [E z, E z^2, ...]``.

    Parameters
    ----------
    moments
        One to ten moments.
    symmetric
        Whether the law is symmetric about its mean.
    unimodal
        Whether the law has a density that rises up to the mode and then falls, but for an atom at
        the mode.
    mode
        The mode of a unimodal law; by default the mean.
    central
        Whether ``moments`` is ``[mean, E (z - mean)^2, E (z - mean)^3, ...]``. This keeps the
        digits that raw moments lose when the mean is many standard deviations from zero.
    """

    _shown = ("moments", "lower", "upper", "symmetric", "unimodal", "mode", "central")
    moments: Floats
    lower: float
    upper: float
    symmetric: bool
    unimodal: bool
    mode: float | None
    central: bool

    def __init__(
        self,
        moments: Any,
        lower: float = -np.inf,
        upper: float = np.inf,
        *,
        symmetric: bool = False,
        unimodal: bool = False,
        mode: float | None = None,
        central: bool = False,
    ) -> None:
        given = _read_moments(moments)
        lower, upper, mean = _number("lower", lower), _number("upper", upper), float(given[0])
        check_mean(Layout(()), *np.array([[mean], [lower], [upper]]))
        symmetric, unimodal = flag("symmetric", symmetric), flag("unimodal", unimodal)
        centre = mean if mode is None else _read_mode(mode, lower, upper, unimodal)
        if symmetric and not np.isclose(centre, mean, rtol=EDGE_OF_POSSIBLE, atol=0):
            raise InvalidSetError(
                f"mode is {centre:g}, but a symmetric law has it at the mean {mean:g}; drop mode."
            )
        central, mode = flag("central", central), centre if unimodal else None
        self._freeze(
            _layout=Layout(()),
            _data=MomentsData.of(given, lower, upper, symmetric, mode, central),
            moments=given,
            lower=lower,
            upper=upper,
            symmetric=symmetric,
            unimodal=unimodal,
            mode=mode,
            central=central,
        )

    @classmethod
    def from_samples(
        cls,
        data: Any,
        order: int = 4,
        lower: float = -np.inf,
        upper: float = np.inf,
        *,
        confidence: float | None = None,
        missing: str = "error",
        **keywords: Any,
    ) -> Any:
        """The set with the first ``order`` moments of the observations of one quantity.

        ``missing="drop"`` leaves out missing values. ``keywords`` go to the constructor. A shape
        that they state is assumed, not tested: ``symmetric`` sets the odd central moments to zero.
        With ``confidence`` the result is a `DelageYe` set, which uses two moments and no shape.
        """
        table = read_table(data, missing=missing)
        _require_scalar("data", table.layout)
        (lower,), (upper,) = table.support(lower, upper)
        powers = np.arange(1, count("order", order) + 1)[: MAX_MOMENTS + 1]
        central = (table.centred**powers).mean(axis=0)
        fitted = cls._fitted(table.mean[0], central, lower, upper, keywords)
        if confidence is not None:
            unused = "higher moments or shape" * (order > 2 or fitted.symmetric or fitted.unimodal)
            return widened_second_moments(table, confidence, unused, lower=lower, upper=upper)
        if fitted.unimodal and keywords.get("mode") is None:
            doubt_mode_at_mean(table)
        return fitted

    @classmethod
    def from_distribution(
        cls,
        law: Any,
        order: int = 4,
        lower: float | None = None,
        upper: float | None = None,
        **keywords: Any,
    ) -> Moments:
        """The same for a frozen scipy.stats law, with its own support and mode by default."""
        scipy_law = read_law(law)
        _require_scalar("law", scipy_law.layout)
        (low,), (high,) = scipy_law.support(lower, upper)
        order = min(count("order", order), MAX_MOMENTS + 1)
        central = _central_moments(scipy_law.marginals[0], scipy_law.mean[0], order)
        if keywords.get("unimodal") and not keywords.get("symmetric") and "mode" not in keywords:
            keywords["mode"] = law_modes(scipy_law)[0]
        return cls._fitted(scipy_law.mean[0], central, low, high, keywords)

    @classmethod
    def _fitted(
        cls, mean: float, central: Floats, lower: float, upper: float, keywords: dict[str, Any]
    ) -> Moments:
        if keywords.get("symmetric"):
            central[::2] = 0
        return cls([mean, *central[1:]], lower, upper, **{**keywords, "central": True})

    @property
    def mean(self) -> float:
        """The mean."""
        return float(self.moments[0])


def _read_moments(moments: Any) -> Floats:
    given = np.atleast_1d(as_floats("moments", moments, InvalidSetError))
    if given.ndim != 1 or not 1 <= given.size <= MAX_MOMENTS:
        raise InvalidSetError(
            f"moments has shape {given.shape}, but must be a list [E z, E z^2, ...] of 1 to "
            f"{MAX_MOMENTS} numbers. For a vector use Chebyshev or MeanDispersion."
        )
    Layout(given.shape).require(np.isfinite(given), "moments", given, "must be finite.")
    return given


def _number(name: str, value: Any) -> float:
    array = as_floats(name, value, InvalidSetError)
    if array.size != 1:
        raise InvalidSetError(f"{name} has shape {array.shape}, but must be one number.")
    return float(array.item())


def _read_mode(mode: Any, lower: float, upper: float, unimodal: bool) -> float:
    if not unimodal:
        raise InvalidSetError("mode is given, but unimodal is False; pass unimodal=True.")
    value = _number("mode", mode)
    if not (np.isfinite(value) and lower <= value <= upper):
        raise InvalidSetError(
            f"mode is {value:g}, but must be a point of the support [{lower:g}, {upper:g}]."
        )
    return value


def _require_scalar(name: str, layout: Layout) -> None:
    if layout.size != 1:
        raise InvalidSetError(
            f"{name} describes {layout.size} quantities, but Moments is for one; pick a column."
        )


def _central_moments(law: Any, mean: float, order: int) -> Floats:
    """By integration about the mean: scipy's raw moments can be inaccurate, or lose digits."""
    # Odd moments may be zero, so they are split by sign to tell whether they converge.
    powers, unit = np.arange(1, order + 1), float(law.ppf(0.9) - law.ppf(0.1)) or 1.0

    def sides(points: Floats) -> Floats:
        return np.hstack([np.maximum(s * (points - mean) / unit, 0) ** powers for s in (1, -1)])

    above, below = np.split(expectation(law, sides), 2)
    if not (finite := np.isfinite(above + below)).all():
        k = int(np.argmin(finite)) + 1
        raise InvalidSetError(
            f"The moment of order {k} of law is infinite, or cannot be integrated; pass "
            f"order={max(k - 1, 1)}."
        )
    return (above + (-1.0) ** powers * below) * unit**powers
