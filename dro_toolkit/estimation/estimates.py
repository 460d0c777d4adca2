"""How much a sample says about a mean, a MAD and beta (Postek et al. 2018, Appendix A)."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy import stats

from dro_toolkit.arrays import Floats, Layout
from dro_toolkit.estimation.confidence import mad_influence
from dro_toolkit.estimation.display import Displayed, as_frame, cells
from dro_toolkit.estimation.independence import strongest_dependence
from dro_toolkit.estimation.table import Table, read_table
from dro_toolkit.tolerances import EDGE_OF_POSSIBLE


@dataclass(frozen=True, eq=False, repr=False)
class MomentEstimates(Displayed):
    """What `estimate_moments` returns. The fields from ``mean`` on have one value a column."""

    _layout: Layout = field(repr=False)
    n: int
    """The number of observations."""
    independence_pvalue: float
    """For the hypothesis that the columns are independent; 1 if fewer than two vary."""
    mean: Any
    mean_error: Any
    """The standard error of the mean, and likewise for the others."""
    mad: Any
    mad_error: Any
    beta: Any
    beta_error: Any
    largest_mad: Any
    """The largest MAD that the mean and the support allow."""
    mad_pvalue: Any
    """For the hypothesis that ``largest_mad`` is 0. If it is small, a MAD adds information."""
    beta_range: Any
    """The length of the interval that the mean, the MAD and the support leave for beta."""
    beta_pvalue: Any
    """For the hypothesis that ``beta_range`` is 0. If it is small, beta adds information."""

    def summary(self) -> Any:
        """A DataFrame with one row for each column of the data."""
        return as_frame(self._layout, self._columns())

    def _columns(self) -> dict[str, Floats]:
        return {f.name: np.ravel(getattr(self, f.name)) for f in fields(self)[3:]}

    def _display(self) -> tuple[str, list[list[str]]]:
        title = f"Estimates from {self.n:,} observations"
        if self._layout.size > 1:
            title += f"; p-value of independence {self.independence_pvalue:.2g}"
        return title, cells(self._layout, self._columns())


def estimate_moments(
    data: Any, lower: Any = None, upper: Any = None, *, missing: str = "error"
) -> MomentEstimates:
    """The mean, MAD and beta of each column, with standard errors and tests.

    The arguments are those of ``MeanMAD.from_samples``. The errors come from the influence
    functions of Gastwirth (1974), and the two one-sided tests from the delta method, so all are
    asymptotic and take the rows as independent. The error of beta uses a kernel estimate of the
    density at the mean, and assumes that the mean itself has no probability.
    """
    table = read_table(data, missing=missing)
    lower, upper = table.support(lower, upper)
    centred, mad, varies = table.centred, table.mad, table.mad > 0
    of_mad = mad_influence(table)
    of_beta = (centred > 0) - _density_at_mean(table) * centred

    def error(influence: Floats) -> Floats:
        return influence.std(axis=0) / np.sqrt(len(table) - 1)

    with np.errstate(all="ignore"):
        below, above = 1 / np.abs(table.mean - lower), 1 / np.abs(upper - table.mean)
        # The reciprocal of the largest MAD and its slope in the mean are finite at infinite ends.
        inverse, slope = (below + above) / 2, (above**2 - below**2) / 2
        largest = 1 / inverse
        mad_score = inverse / (np.abs(slope) * error(centred))
        room = np.where(varies, np.maximum(1 - mad * inverse, 0), 0)
        beta_score = room / error(mad * slope * centred + inverse * of_mad)
    mad_pvalue = np.where(np.isinf(largest), 0, stats.norm.sf(mad_score))
    columns = (
        *(table.mean, error(centred), mad, error(of_mad), table.beta, error(of_beta)),
        *(largest, np.where(largest > 0, mad_pvalue, 1)),
        *(room, np.where(room > EDGE_OF_POSSIBLE, stats.norm.sf(beta_score), 1)),
    )
    dependence = strongest_dependence(table)
    pvalue = 1.0 if dependence is None else dependence.pvalue
    return MomentEstimates(table.layout, len(table), pvalue, *map(table.layout.wrap, columns))


def _density_at_mean(table: Table) -> Floats:
    """A normal kernel with Silverman's bandwidth."""
    middle = stats.iqr(table.rows, axis=0) / 1.34
    scale = np.where(middle > 0, np.minimum(table.std, middle), table.std)
    width = 0.9 * np.where(scale > 0, scale, 1) * len(table) ** -0.2
    return stats.norm.pdf(table.centred / width).mean(axis=0) / width
