"""The result of a simulation: statistics with confidence intervals."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from dro_toolkit.arrays import Floats, Layout, probabilities
from dro_toolkit.errors import InvalidArgumentError, TooLargeError
from dro_toolkit.estimation.confidence import column_margins, margin
from dro_toolkit.estimation.display import Displayed, as_frame, cells
from dro_toolkit.extras import optional
from dro_toolkit.tolerances import ROUNDING

MAX_KEPT = 25_000_000
"""The most values (draws times entries) that are kept for quantiles and CVaR."""


class Interval(NamedTuple):
    """A confidence interval, for each entry on its own."""

    lower: Any
    upper: Any


class Tally:
    """Running sums about ``origin``, counts of violations, and the values while they fit."""

    def __init__(self, n: int, origin: Floats, tolerance: Floats | None) -> None:
        self.origin, self.tolerance, self.n = origin, tolerance, 0
        self.values = np.empty((n, len(origin))) if n * len(origin) <= MAX_KEPT else None
        self.powers = np.zeros((3, len(origin)))
        self.violations, self.any_violation = np.zeros(len(origin), dtype=np.int64), 0

    def add(self, values: Floats) -> None:
        if self.values is not None:
            self.values[self.n : self.n + len(values)] = values
        self.n += len(values)
        gaps = values - self.origin
        squares = gaps * gaps
        self.powers += [gaps.sum(axis=0), squares.sum(axis=0), np.einsum("ij,ij->j", squares, gaps)]
        if self.tolerance is not None:
            failed = values > self.tolerance
            self.violations += failed.sum(axis=0)
            self.any_violation += int(np.count_nonzero(failed.any(axis=1)))

    def moments(self) -> tuple[Floats, Floats, Floats]:
        """The mean, the standard deviation with divisor ``n``, and the skewness."""
        first, second, third = self.powers / self.n
        std = np.sqrt(np.maximum(second - first**2, 0))
        third = third - 3 * first * second + 2 * first**3
        return self.origin + first, std, third / np.where(std**3 > 0, std**3, 1)


class Simulation(Displayed):
    """What `simulate` returns. Each statistic has the shape of the expression.

    The intervals for quantiles and violation rates hold for every number of draws. Those for the
    mean and the CVaR are asymptotic, with a correction for skewness.
    """

    def __init__(self, tally: Tally, layout: Layout, confidence: float, index: Any = None) -> None:
        self._tally, self._layout, self._index = tally, layout, index
        self._confidence, self._risk = confidence, (1 - confidence) / 2

    @property
    def n(self) -> int:
        """The number of draws."""
        return self._tally.n

    @property
    def confidence(self) -> float:
        """The level of the intervals."""
        return self._confidence

    @property
    def values(self) -> Any:
        """The value at each draw, one a row, with the index of held-out rows that had one."""
        rows = self._layout.wrap_rows(self._kept.copy())
        if self._index is None or rows.ndim > 2:
            return rows
        pandas = optional("pandas", "data", "A labelled result")
        return (pandas.Series if rows.ndim == 1 else pandas.DataFrame)(rows).set_axis(self._index)

    @property
    def mean(self) -> Any:
        """The mean of the values."""
        return self._layout.wrap(self._tally.moments()[0])

    @property
    def std(self) -> Any:
        """Their standard deviation, with divisor ``n``."""
        return self._layout.wrap(self._tally.moments()[1])

    @property
    def mean_interval(self) -> Interval:
        """A confidence interval for the mean."""
        mean, std, skewness = self._tally.moments()
        if self.n < 2:
            return self._interval(mean - np.inf, mean + np.inf)
        below, above = (margin(std, sign * skewness, self.n, self._risk) for sign in (-1, 1))
        return self._interval(mean - below, mean + above)

    def quantile(self, q: float) -> Any:
        """The least value that at least a share ``q`` of the draws do not exceed."""
        return self._layout.wrap(self._ranked(self._rank(_level("q", q))))

    def quantile_interval(self, q: float) -> Interval:
        """Two order statistics; an end is infinite if there are too few draws to bound it."""
        counts = stats.binom(self.n, _level("q", q))
        ranks = counts.ppf(self._risk), counts.isf(self._risk) + 1
        return self._interval(*(self._ranked(int(rank)) for rank in ranks))

    def cvar(self, eps: float) -> Any:
        """The mean of the largest ``eps`` share of the values."""
        return self._layout.wrap(self._tail(_level("eps", eps)).mean(axis=0))

    def cvar_interval(self, eps: float) -> Interval:
        """A confidence interval for the CVaR; open above if too few draws bound the quantile."""
        level = _level("eps", eps)
        tail, floor = self._tail(level), np.ravel(self.quantile_interval(1 - level).lower)
        if (1 - level) ** self.n > self._risk or self.n < 2:
            return self._interval(floor, np.full(len(floor), np.inf))
        value = tail.mean(axis=0)
        below, above = (column_margins(sign * tail, self._risk) for sign in (-1, 1))
        return self._interval(np.maximum(value - below, floor), value + above)

    @property
    def tolerance(self) -> Any:
        """By how much each constraint had to fail to count as violated."""
        return self._layout.wrap(self._slack)

    @property
    def violation_rate(self) -> float:
        """The share of the draws at which any of the constraints fails."""
        return self._violations[0] / self.n

    @property
    def violation_interval(self) -> Interval:
        """The interval of Clopper and Pearson (1934) for the violation rate."""
        return Interval(*map(float, self._rate_ends(self._violations[0])))

    @property
    def violation_rates(self) -> Any:
        """The share of the draws at which each constraint fails."""
        return self._layout.wrap(self._violations[1] / self.n)

    @property
    def violation_intervals(self) -> Interval:
        """The same interval for each of those."""
        return self._interval(*self._rate_ends(self._violations[1]))

    def summary(self, eps: float = 0.05) -> Any:
        """A DataFrame of the statistics with their intervals; for an array, one row an entry."""
        pandas = optional("pandas", "data", "summary")
        statistics, ends = self._statistics(eps), ["estimate", "lower", "upper"]
        if not self._layout.shape:
            return pandas.DataFrame(list(statistics.values()), list(statistics), ends)
        columns = {
            (k, end): np.ravel(v[i]) for k, v in statistics.items() for i, end in enumerate(ends)
        }
        return as_frame(self._layout, columns)

    def _statistics(self, eps: float) -> dict[str, tuple[Any, Any, Any]]:
        statistics, eps = {"mean": (self.mean, *self.mean_interval)}, _level("eps", eps)
        if self._tally.values is not None:
            q = 1 - eps
            statistics[f"quantile({q:g})"] = self.quantile(q), *self.quantile_interval(q)
            statistics[f"cvar({eps:g})"] = self.cvar(eps), *self.cvar_interval(eps)
        if self._tally.tolerance is not None:
            statistics["violation rate"] = self.violation_rates, *self.violation_intervals
        return statistics

    def _display(self) -> tuple[str, list[list[str]]]:
        title = f"Simulation of {self.n:,} draws, with {100 * self.confidence:g}% intervals"
        statistics = self._statistics(0.05)
        if not self._layout.shape:
            rows = [[name, *(f"{v:.5g}" for v in values)] for name, values in statistics.items()]
            return title, [["", "estimate", "lower", "upper"], *rows]
        if self._tally.tolerance is not None:
            title += f"; any violated: {_with_ends(self.violation_rate, *self.violation_interval)}"
        columns = {
            name: np.array(list(map(_with_ends, *map(np.ravel, values))))
            for name, values in statistics.items()
        }
        return title, cells(self._layout, columns)

    @property
    def _kept(self) -> Floats:
        if self._tally.values is None:
            raise TooLargeError(
                f"{self.n:,} draws of {self._layout.size:,} entries pass the limit of "
                f"{MAX_KEPT:,} kept values, so there are only means and violation rates. Simulate "
                "fewer draws or entries."
            )
        return self._tally.values

    @property
    def _slack(self) -> Floats:
        if self._tally.tolerance is None:
            raise InvalidArgumentError(
                "An expression has no violation rate; simulate a constraint such as loss <= limit."
            )
        return self._tally.tolerance

    @property
    def _violations(self) -> tuple[int, Floats]:
        """How often any constraint failed, and each."""
        return self._tally.any_violation, self._tally.violations.reshape(self._slack.shape)

    def _rank(self, q: float) -> int:
        return max(1, int(np.ceil(q * self.n * (1 - ROUNDING))))

    def _ranked(self, rank: int) -> Floats:
        """The order statistic of each entry, counted from 1."""
        if not 1 <= rank <= len(self._kept):
            return np.full(self._layout.size, -np.inf if rank < 1 else np.inf)
        return np.partition(self._kept, rank - 1, axis=0)[rank - 1].copy()

    def _tail(self, eps: float) -> Floats:
        """Values whose mean is the CVaR (Rockafellar and Uryasev 2000)."""
        threshold = self._ranked(self._rank(1 - eps))
        return threshold + np.maximum(self._kept - threshold, 0) / eps

    def _rate_ends(self, failed: Any) -> tuple[Floats, Floats]:
        held = self.n - failed
        return (
            np.where(failed > 0, stats.beta.ppf(self._risk, np.maximum(failed, 1), held + 1), 0),
            np.where(held > 0, stats.beta.isf(self._risk, failed + 1, np.maximum(held, 1)), 1),
        )

    def _interval(self, lower: Floats, upper: Floats) -> Interval:
        return Interval(self._layout.wrap(lower), self._layout.wrap(upper))


def _level(name: str, value: Any) -> float:
    return float(probabilities(name, value)[0])


def _with_ends(value: float, lower: float, upper: float) -> str:
    return f"{value:.4g} [{lower:.4g}, {upper:.4g}]"
