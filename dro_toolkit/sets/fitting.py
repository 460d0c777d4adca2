"""``from_samples`` and ``from_distribution``: from observations or a scipy.stats law to a set.

A set with other moments builds on `read_table` and `read_law`, which hold the checks.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Layout, count, flag
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.estimation import confidence as bounds
from dro_toolkit.estimation.independence import doubt_independence
from dro_toolkit.estimation.modes import doubt_mode_at_mean, law_modes
from dro_toolkit.estimation.scipy_laws import ScipyLaw, read_law
from dro_toolkit.estimation.table import Table, read_table, warn
from dro_toolkit.sets.delage_ye import DelageYe
from dro_toolkit.sets.interval_mad import IntervalMAD


class MeanMADFit:
    """For a set whose constructor starts with the statistics in ``_fitted``."""

    _fitted: tuple[str, ...] = ("mean", "mad")

    @classmethod
    def from_samples(
        cls,
        data: Any,
        lower: Any = None,
        upper: Any = None,
        *,
        independent: bool = False,
        confidence: float | None = None,
        guaranteed: bool = False,
        missing: str = "error",
        **keywords: Any,
    ) -> Any:
        """The set with the moments of the observations, which holds their empirical law.

        Parameters
        ----------
        data
            An array or a DataFrame with one observation a row; a vector for a scalar.
        lower, upper
            The support. An end that is left out is the sample's, with a `DataWarning`.
        independent
            Whether the columns are independent; a `DataWarning` says if they plainly are not.
        confidence
            Return instead an `IntervalMAD`, wide enough to hold the true means and MADs of all
            columns at once with this probability. It makes no use of ``beta``.
        guaranteed
            Whether ``confidence`` must hold for every sample size, and not only in the limit.
            That needs finite ``lower`` and ``upper``, and gives a wider set.
        missing
            ``"drop"`` leaves out rows with a missing value, which are otherwise an error.
        keywords
            Go to the constructor.
        """
        table = read_table(data, missing=missing)
        wrap, stated = table.layout.labelled, lower is not None and upper is not None
        if flag("guaranteed", guaranteed) and (confidence is None or not stated):
            raise InvalidSetError("guaranteed=True needs confidence, lower and upper; pass them.")
        ends = table.support(lower, upper)
        if flag("independent", independent):
            doubt_independence(table)
        if confidence is not None:
            keywords.pop("at_most", None)
            low, high, mad = _widened(table, bounds.read_confidence(confidence), ends, guaranteed)
            arrays = map(wrap, (low, high, mad, *ends))
            return IntervalMAD(
                *arrays, center=wrap(table.mean), independent=independent, **keywords
            )
        return cls._from(table, ends, independent=independent, **keywords)

    @classmethod
    def from_distribution(
        cls, law: Any, lower: Any = None, upper: Any = None, **keywords: Any
    ) -> Any:
        """The set with the moments of a frozen scipy.stats law, or of a list or dict of them.

        The support is the law's own unless it is given. ``keywords`` go to the constructor; the
        entries are independent only if those say so.
        """
        scipy_law = read_law(law)
        if keywords.get("independent"):
            _doubt_joint(scipy_law)
        return cls._from(scipy_law, scipy_law.support(lower, upper), **keywords)

    @classmethod
    def _from(cls, source: Table | ScipyLaw, ends: tuple[Floats, Floats], **keywords: Any) -> Any:
        arrays = [*(getattr(source, name) for name in cls._fitted), *ends]
        build: Any = cls
        return build(*map(source.layout.labelled, arrays), **keywords)


class SecondMomentFit:
    """For a set whose constructor is ``(mean, cov=None, *, std=None, **keywords)``."""

    @classmethod
    def from_samples(
        cls,
        data: Any,
        *,
        confidence: float | None = None,
        correlations: bool = True,
        ddof: int = 0,
        missing: str = "error",
        **keywords: Any,
    ) -> Any:
        """The set with the mean and covariance of the observations, one a row.

        The covariance has the divisor ``n - ddof``. ``correlations=False`` keeps the standard
        deviations only. ``missing="drop"`` leaves out rows with a missing value. ``keywords`` go
        to the constructor; a shape that they state is assumed, not tested. With ``confidence``
        the result is the `DelageYe` set of `Chebyshev`, which makes no use of the shape.
        """
        table = read_table(data, missing=missing)
        build: Any = cls
        if confidence is not None and (not correlations or ddof):
            raise InvalidSetError(
                "confidence widens the whole covariance of the sample; leave out correlations and "
                "ddof, or use MeanMAD.from_samples(data, confidence=...)."
            )
        fitted = build(**sample_second_moments(table, correlations, ddof), **keywords)
        if confidence is not None:
            return widened_second_moments(table, confidence, "the shape")
        if keywords.get("mode") is None:
            doubt_mode_at_mean(table)
        return fitted

    @classmethod
    def from_distribution(cls, law: Any, *, independent: bool = False, **keywords: Any) -> Any:
        """The set with the mean and covariance of a frozen scipy.stats law.

        For a list or dict of scalar laws the correlations are unknown, or zero if
        ``independent``. ``keywords`` go to the constructor; a shape that they state is assumed.
        The mode is the law's own unless it is given.
        """
        build: Any = cls
        scipy_law = read_law(law)
        moments = law_second_moments(scipy_law, independent)
        if keywords.get("mode") is None:
            keywords["mode"] = scipy_law.layout.labelled(law_modes(scipy_law))
        return build(**moments, **keywords)


def widened_second_moments(table: Table, confidence: float, unused: str, **ends: Any) -> DelageYe:
    """The Delage-Ye set, in the place of a set that needs a known mean to use all that it says."""
    radii = bounds.delage_ye_radii(table, bounds.read_confidence(confidence))
    if unused:
        warn(
            f"With confidence the result is a DelageYe set, which makes no use of {unused}. It is "
            "the same as that of Chebyshev.from_samples."
        )
    return DelageYe(table.layout.labelled(table.mean), table.cov, *radii, **ends)


def sample_second_moments(table: Table, correlations: bool = True, ddof: int = 0) -> dict[str, Any]:
    """``mean``, and ``cov`` or ``std``, with the labels of the table."""
    n, layout, varying = len(table), table.layout, np.count_nonzero(table.std)
    if count("ddof", ddof, 0) >= n:
        raise InvalidSetError(f"ddof is {ddof}, but must be less than the {n} rows of data.")
    factor = n / (n - ddof)
    if not flag("correlations", correlations):
        return _second_moments(layout, table.mean, table.std * np.sqrt(factor), None)
    if n <= varying:
        warn(
            f"{table.name} has {n} rows for {varying} varying columns, so the covariance is "
            "singular and some combinations of the columns seem free of risk. Check that each row "
            "is one observation; add rows, or pass correlations=False."
        )
    return _second_moments(layout, table.mean, table.std, table.cov * factor)


def law_second_moments(law: ScipyLaw, independent: bool = False) -> dict[str, Any]:
    """The same for a law."""
    cov = law.cov
    if flag("independent", independent):
        _doubt_joint(law)
        cov = np.diag(law.std**2)
    return _second_moments(law.layout, law.mean, law.std, cov)


def _second_moments(
    layout: Layout, mean: Floats, std: Floats, cov: Floats | None
) -> dict[str, Any]:
    if cov is None:
        return {"mean": layout.labelled(mean), "std": layout.labelled(std)}
    return {"mean": layout.labelled(mean), "cov": cov}


def _widened(
    table: Table, confidence: float, ends: tuple[Floats, Floats], guaranteed: bool
) -> tuple[Floats, Floats, Floats]:
    width = ends[1] - ends[0]
    if guaranteed:
        problem = "guaranteed=True needs a bounded support; give finite lower and upper."
        table.layout.require(np.isfinite(width), "the width of the support", width, problem)
        low, high, mad = bounds.guaranteed_mean_mad_bounds(table, confidence, width)
    else:
        low, high, mad = bounds.mean_mad_bounds(table, confidence)
    return np.maximum(low, ends[0]), np.minimum(high, ends[1]), mad


def _doubt_joint(law: ScipyLaw) -> None:
    """Of the joint laws that can be read, only an uncorrelated normal one is independent."""
    if law.joint is None or law.layout.size == 1:
        return
    cov = getattr(law.joint, "cov", None)
    if not isinstance(cov, np.ndarray) or np.any(cov != np.diag(np.diag(cov))):
        warn(
            "independent=True, but the entries of law are dependent, so a bound may be too low. "
            "Use independent=False."
        )
