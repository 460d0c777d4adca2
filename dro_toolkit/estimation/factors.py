"""Dependent columns as combinations of uncorrelated factors (Postek et al. 2018, section 3.1)."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats, Layout, count
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.estimation.display import Displayed, cells
from dro_toolkit.estimation.table import Table, read_rows, read_table, warn
from dro_toolkit.extras import optional
from dro_toolkit.tables import shows_labels

_COLLINEAR = 1e-9
"""A singular value of the standardised rows below this share of the largest is zero."""


class FactorModel(Displayed):
    """The principal components of a table: ``row = mean + loadings @ scores + residual``.

    Fit a set to `scores`, and put ``model.expression(Uncertain(set))`` in the place of the data.
    The factors are uncorrelated and have unit variance. That is weaker than independence.

    Parameters
    ----------
    data, missing
        As for ``MeanMAD.from_samples``. The columns are not rescaled.
    n_factors
        How many factors to keep, or the share of the variance (below 1) that they must explain.
        By default all are kept and there is no residual.
    """

    def __init__(
        self, data: Any, n_factors: float | None = None, *, missing: str = "error"
    ) -> None:
        table = read_table(data, missing=missing, error=InvalidArgumentError)
        if len(table.layout.shape) != 1 or not table.std.any():
            raise InvalidArgumentError(
                "data must have one observation of a vector a row, and a column that varies."
            )
        _, sizes, axes = np.linalg.svd(table.centred / np.sqrt(len(table)), full_matrices=False)
        # The rank is that of the correlations, so that a column in small units is not lost.
        standard = np.linalg.svd(
            table.centred / np.where(table.std > 0, table.std, 1), False, False
        )
        rank = int(np.count_nonzero(standard > _COLLINEAR * standard[0]))
        shares = sizes[:rank] ** 2 / np.sum(sizes[:rank] ** 2)
        kept = _kept(n_factors, shares)
        if kept < rank:
            warn(
                f"The factors leave out {shares[kept:].sum():.2%} of the variance, so a model in "
                "them alone understates the risk. Add an Uncertain fitted to .residuals, or keep "
                "more factors."
            )
        elif len(table) <= np.count_nonzero(table.std):
            warn(
                f"data has only {len(table)} rows, so the factors span {rank} directions and miss "
                "the risk in all others. Check that each row is one observation; add rows."
            )
        axes = axes[:kept] * (table.std > 0)
        signs = np.sign(axes[np.arange(kept), np.abs(axes).argmax(axis=1)])
        self._table, self._axes, self._sizes = table, axes.T * signs, sizes[:kept]
        self._shares, self._names = shares[:kept], [f"factor {k + 1}" for k in range(kept)]

    @property
    def mean(self) -> Any:
        """The mean of each column."""
        return self._table.layout.wrap(self._table.mean.copy())

    @property
    def loadings(self) -> Any:
        """One row for each column of the data, and one column for each factor."""
        labels = self._table.layout.labels
        return _framed(self._axes * self._sizes, labels and labels[0], self._names)

    @property
    def explained(self) -> Floats:
        """The share of the variance that each factor explains."""
        return self._shares.copy()

    @property
    def scores(self) -> Any:
        """The factors of each observation, one a row."""
        return self._scores(self._table)

    @property
    def residuals(self) -> Any:
        """What the factors leave of each observation."""
        table, labels = self._table, self._table.layout.labels
        left = table.centred - table.centred @ self._axes @ self._axes.T
        return _framed(left, table.index, labels and labels[0])

    def transform(self, data: Any, *, missing: str = "error") -> Any:
        """The factors of other observations, such as held-out rows for `simulate`."""
        table = read_rows(data, self._table.layout, "data", missing)
        return self._scores(table.complete(missing, InvalidArgumentError))

    def expression(self, factors: Any) -> cp.Expression:
        """``mean + loadings @ factors``, for an `Uncertain` with one entry a factor."""
        if not isinstance(factors, cp.Expression) or factors.shape != self._sizes.shape:
            raise InvalidArgumentError(
                f"factors must be an Uncertain of shape {self._sizes.shape}, such as "
                "Uncertain(MeanMAD.from_samples(model.scores, independent=True))."
            )
        return self._table.mean + (self._axes * self._sizes) @ factors

    def _scores(self, table: Table) -> Any:
        scores = (table.rows - self._table.mean) @ self._axes / self._sizes
        return _framed(scores, table.index, self._names)

    def _display(self) -> tuple[str, list[list[str]]]:
        columns = {"explained": self._shares, "cumulative": np.cumsum(self._shares)}
        title = f"FactorModel of {self._table.layout.size} columns"
        return title, cells(Layout(self._shares.shape, (self._names,)), columns)


def _kept(n_factors: Any, shares: Floats) -> int:
    if n_factors is None:
        return len(shares)
    if isinstance(n_factors, float) and 0 < n_factors < 1:
        return min(int(np.searchsorted(np.cumsum(shares), n_factors)) + 1, len(shares))
    if count("n_factors", n_factors) > len(shares):
        raise InvalidArgumentError(
            f"n_factors is {n_factors}, but data has only {len(shares)} independent directions."
        )
    return int(n_factors)


def _framed(values: Floats, index: Any, columns: Any) -> Any:
    if index is None or not shows_labels(index, columns):
        return values
    return optional("pandas", "data", "A labelled result").DataFrame(values, index, columns)
