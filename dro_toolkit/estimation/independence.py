"""A test for dependence between the columns of a table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from dro_toolkit.estimation.table import Table, warn

PLAINLY = 1e-3
"""The p-value below which columns that were declared independent draw a warning."""

_BLOCK = 512
_CONSTANT = 1e-12
"""Rank scores with a standard deviation below this do not vary."""


class Dependence(NamedTuple):
    """The most dependent pair of columns, and the p-value of mutual independence."""

    first: int
    second: int
    correlation: float
    pvalue: float


def strongest_dependence(table: Table) -> Dependence | None:
    """Correlate the ranks of the columns, and their squared distances from the middle rank.

    The squares reveal columns that are uncorrelated but large together. Each correlation is
    compared with a Pearson III law that has its skewness under permutation, which matters for
    rare events, and the least p-value gets Bonferroni's correction. None without two columns
    that vary. Only dependence within pairs can be seen.
    """
    varying, n = np.flatnonzero(table.mad > 0), len(table)
    if len(varying) < 2:
        return None
    ranks = stats.rankdata(table.rows[:, varying], axis=0) / (n + 1) - 0.5
    scores = np.hstack([ranks, ranks**2])
    scores -= scores.mean(axis=0)
    spread = scores.std(axis=0)
    kept = spread > _CONSTANT
    scores, owner = scores[:, kept] / spread[kept], np.tile(varying, 2)[kept]
    skewness = (scores**3).mean(axis=0)
    best, tests = Dependence(int(varying[0]), int(varying[1]), 0.0, 1.0), 0
    for start in range(0, len(owner), _BLOCK):
        i, j = np.nonzero(owner[start : start + _BLOCK, None] < owner)
        if not i.size:
            continue
        r = (scores[:, start : start + _BLOCK].T @ scores)[i, j] / n
        i, tests = i + start, tests + len(r)
        skew = np.maximum(np.sign(r) * skewness[i] * skewness[j] / np.sqrt(n), 0)
        p = 2 * stats.pearson3.sf(np.abs(r) * np.sqrt(n - 1), skew)
        k = np.lexsort((-np.abs(r), p))[0]
        if p[k] < best.pvalue:
            best = Dependence(int(owner[i[k]]), int(owner[j[k]]), float(r[k]), float(p[k]))
    return best._replace(pvalue=min(1.0, best.pvalue * max(tests, 1)))


def doubt_independence(table: Table) -> None:
    """Warn if the columns are plainly dependent."""
    pair = strongest_dependence(table)
    if pair is not None and pair.pvalue < PLAINLY:
        warn(
            f"independent=True, but {table.column(pair.first)} and {table.column(pair.second)} "
            f"are dependent (rank correlation of their values or sizes {pair.correlation:.2f}, "
            f"p = {pair.pvalue:.1g}), so a bound may be too low. Use independent=False, or "
            "FactorModel(data) for uncorrelated factors."
        )
