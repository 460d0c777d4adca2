"""Send the CVaR and the quantile of an independent aggregate to the rules of this package."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.arrays import Floats
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rank, Rows, Task
from dro_toolkit.rules.independent.convolution import Convolution
from dro_toolkit.rules.independent.envelopes import Envelopes
from dro_toolkit.rules.independent.shares import MOST_EXPONENTIAL
from dro_toolkit.rules.independent.terms import one_aggregate
from dro_toolkit.rules.reductions.cvar import CVaRAsTightExpectation
from dro_toolkit.rules.reductions.quantile import QuantileByCVaR
from dro_toolkit.set_data.mean_mad import MeanMADData


class CVaROfAggregate(CVaRAsTightExpectation):
    """The excess over a threshold is a function of the same aggregate. Safe."""

    sets = (MeanMADData,)
    rank = Rank.REDUCE - 29
    limit, unit = Envelopes.limit, Envelopes.unit

    def applies(self, task: Task) -> Rows:
        return one_aggregate(task)[0]

    def size(self, task: Task) -> Floats:
        return _cost(task)


class QuantileOfAggregate(QuantileByCVaR):
    """The CVaR by convolution or by envelopes is below the other bounds on a quantile. Safe."""

    sets = (MeanMADData,)
    rank = Rank.REDUCE - 29
    limit, unit = Envelopes.limit, Envelopes.unit

    def applies(self, task: Task) -> Rows:
        return one_aggregate(task)[0]

    def size(self, task: Task) -> Floats:
        # Past the exponential cones, "bernstein-soc" is nearly as tight and easier to solve.
        variable = ~one_aggregate(task)[1].numeric
        return np.where(variable, task.form.dimension * self.limit / MOST_EXPONENTIAL, _cost(task))

    def build(self, task: Task) -> Counterpart:
        return super().build(replace(task, ceiling=self.rank + 1))


def _cost(task: Task) -> Floats:
    """Coefficients, of which the fixed ones count in the ratio of the two rules' limits."""
    counts = piece_counts(task.form)
    variable = np.where(np.isfinite(counts), counts, 1)
    fixed = Envelopes.limit / Convolution.limit
    return task.form.dimension * np.where(one_aggregate(task)[1].numeric, fixed, variable)
