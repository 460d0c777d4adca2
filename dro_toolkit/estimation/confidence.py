"""Confidence bounds on moments, from independent and identically distributed rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from dro_toolkit.arrays import Floats, probabilities
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.estimation.table import Table, warn

RESAMPLES = 10
"""How many resamples lie beyond the quantile that the bootstrap estimates."""
MAX_RESAMPLES = 4000
RESERVE = 0.5
"""The share of the risk that an asymptotic set keeps back for the error of its approximation."""
FEW_ROWS = 30
"""With fewer rows than this, a bound that rests on the central limit theorem draws a warning."""
_LEAST_SKEW = 1e-6
"""Hall's transformation divides by the skewness, so that is at least this."""
_COLLINEAR = 1e-7
"""A singular value of the standardised rows below this share of the largest is zero."""
_SINGULAR = 1e-12
"""The covariance of a whitened resample is singular if it has an eigenvalue below this."""


def read_confidence(confidence: Any) -> float:
    """Read one probability."""
    return float(probabilities("confidence", confidence)[0])


def margin(std: Any, skewness: Any, n: int, risk: float) -> Any:
    """How far the true mean may lie above that of ``n`` draws, but with probability ``risk``.

    This is Student's bound, or that from the cubic transformation of Hall (1992) where it is
    larger: a sample from a law with a long upper tail tends to understate both mean and spread.
    ``std`` has the divisor ``n``.
    """
    plain = stats.t.isf(risk, n - 1) / np.sqrt(n - 1)
    skew = np.maximum(skewness, _LEAST_SKEW)
    # Past this skewness the inverse transformation turns back, and the margin would shrink.
    if plain > 0:
        skew = np.minimum(skew, 1.5 / plain)
    corrected = 3 / skew * (1 - np.cbrt(1 - skew * (plain + skew / (6 * n))))
    return std * np.maximum(np.maximum(plain, corrected), 0)


def column_margins(values: Floats, risk: float) -> Floats:
    """The `margin` of the mean of each column."""
    centred = values - values.mean(axis=0)
    std = np.sqrt((centred**2).mean(axis=0))
    scaled = centred / np.where(std > 0, std, 1)
    return margin(std, (scaled * scaled * scaled).mean(axis=0), len(values), risk)


def mad_influence(table: Table) -> Floats:
    """The influence of each observation on the sample MAD (Gastwirth 1974)."""
    above = table.centred > 0
    return 2 * table.centred * (above - above.mean(axis=0)) - table.mad


def mean_mad_bounds(table: Table, confidence: float) -> tuple[Floats, Floats, Floats]:
    """Ends for each mean, and a bound on the mean distance from both the true and sample mean.

    The three one-sided bounds of all columns share the risk equally. Asymptotic.
    """
    _doubt_limit_theorem(table)
    risk = (1 - RESERVE) * (1 - confidence) / (3 * max(1, int(np.count_nonzero(table.mad))))
    below, above = (column_margins(sign * table.centred, risk) for sign in (-1, 1))
    spread = np.maximum(
        column_margins(np.abs(table.centred), risk), column_margins(mad_influence(table), risk)
    )
    # The last term is of second order. It is all that is left for a fair coin, whose distances
    # from the mean do not vary.
    widest = np.maximum(below, above)
    curvature = np.divide(widest**2, table.std, out=np.zeros(len(widest)), where=table.std > 0)
    bound = table.mad + np.maximum(spread, np.minimum(curvature, widest))
    return table.mean - below, table.mean + above, bound


def guaranteed_mean_mad_bounds(
    table: Table, confidence: float, width: Floats
) -> tuple[Floats, Floats, Floats]:
    """The same for every sample size, on ranges of this ``width`` (Maurer and Pontil 2009).

    Their margin ``r`` for the mean also serves ``|z - mu|``, whose sample variance and range are
    no larger. Moving the centre to the sample mean, in the sample and in the law, adds ``2 r``.
    """
    n, level = len(table), np.log(2 * 3 * table.layout.size / (1 - confidence))
    radius = table.std * np.sqrt(2 * level / (n - 1)) + 7 * width * level / (3 * (n - 1))
    return table.mean - radius, table.mean + radius, table.mad + 3 * radius


def delage_ye_radii(table: Table, confidence: float) -> tuple[float, float]:
    """``gamma1`` and ``gamma2`` of Delage and Ye (2010), each with half of the risk. Asymptotic.

    Each is the largest of its value for normal data, its bootstrap estimate, and the value that
    covers each column alone, with `margin`; ``gamma2`` then adds the shift of the mean.
    The resamples have a fixed seed.
    """
    _doubt_limit_theorem(table)
    risk, n = (1 - RESERVE) * (1 - confidence) / 2, len(table)
    standard = table.centred[:, table.std > 0] / table.std[table.std > 0]
    if not standard.size:
        return 0.0, 1.0
    vectors, sizes, _ = np.linalg.svd(standard, full_matrices=False)
    white = vectors[:, sizes > _COLLINEAR * sizes[0]] * np.sqrt(n)
    rank, columns = white.shape[1], standard.shape[1]
    rng = np.random.default_rng(0)
    draws = int(min(RESAMPLES / risk, MAX_RESAMPLES))
    radii = np.full(2, np.inf)
    if n > rank + 1:
        simulated = [_resampled(white, draws, rng), _if_normal(n, rank, draws, rng)]
        radii = np.quantile(simulated, 1 - risk, axis=1, method="higher").max(axis=0)
    if not np.isfinite(radii).all():
        raise InvalidSetError(
            f"{table.name} has {n} rows for {columns} varying columns, too few (or too few "
            "distinct ones) to bound the covariance in every direction. Add rows, drop columns, "
            "or use MeanMAD.from_samples(data, confidence=...)."
        )
    hotelling = rank / (n - rank) * stats.f.isf(risk, rank, n - rank)
    shift = column_margins(np.hstack([standard, -standard]), risk / (2 * columns)).max() ** 2
    gamma1 = max(radii[0], hotelling, shift)
    variance = max(radii[1], 1 + column_margins(standard**2, risk / columns).max())
    gamma2 = variance + gamma1
    return float(gamma1), float(gamma2)


def _resampled(white: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """The radii that each resample needs to cover the sample, whose covariance is the identity."""
    n, radii = len(white), []
    batch = max(1, 2_000_000 // white.size)
    for done in range(0, draws, batch):
        rows = np.take(white, rng.integers(n, size=(min(batch, draws - done), n)), axis=0)
        mean = np.ones(n) @ rows / n
        radii.append(
            _covering_radii(mean, rows.mT @ rows / n - mean[:, :, None] * mean[:, None, :])
        )
    return np.vstack(radii)


def _if_normal(n: int, rank: int, draws: int, rng: np.random.Generator) -> Floats:
    """The same for samples of a normal law, from Bartlett's decomposition of their covariance."""
    radii, batch = [], max(1, 2_000_000 // rank**2)
    for done in range(0, draws, batch):
        size = min(batch, draws - done)
        root = np.tril(rng.standard_normal((size, rank, rank)), -1)
        diagonal = np.sqrt(rng.chisquare(n - 1 - np.arange(rank), (size, rank)))
        root[:, np.arange(rank), np.arange(rank)] = diagonal
        radii.append(
            _covering_radii(rng.standard_normal((size, rank)) / np.sqrt(n), root @ root.mT / n)
        )
    return np.vstack(radii)


def _covering_radii(mean: Floats, cov: Floats) -> Floats:
    """The least ``gamma1`` and ``gamma2`` with which each Delage-Ye set holds a standard law.

    The sets have these means and covariances, one a row; the law has mean 0 and covariance I.
    """
    values, vectors = np.linalg.eigh(cov)
    singular = values[:, 0] < _SINGULAR
    values[singular] = 1
    shift = (mean[:, None, :] @ vectors)[:, 0] / np.sqrt(values)
    second = shift[:, :, None] * shift[:, None, :] + np.eye(mean.shape[1]) / values[:, None, :]
    radii = np.column_stack([(shift**2).sum(axis=1), np.linalg.eigvalsh(second)[:, -1]])
    return np.where(singular[:, None], np.inf, radii)


def _doubt_limit_theorem(table: Table) -> None:
    if len(table) < FEW_ROWS:
        warn(
            f"{table.name} has only {len(table)} rows, and the confidence bounds are asymptotic: "
            "they may hold less often than stated."
        )
    if (constant := np.flatnonzero(table.mad == 0)).size:
        warn(
            f"{table.column(constant[0])} is constant and is taken as certain, although the "
            "sample may have missed a rare value; the confidence does not cover that."
        )
