"""A maximum of affine pieces when the correlations are unknown."""

from __future__ import annotations

from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.laws import worst_law
from dro_toolkit.rules.reductions.marginals import Marginals


class MarginalMoments(Marginals):
    """The same counterpart, with second-order cones. Exact on any support.

    A block can have many worst laws, not all of which fit together, so the law comes from the
    moment problem of the whole row (Bertsimas, Natarajan and Teo 2004).
    """

    def law(self, task: Task) -> Law:
        self.require_size(task)
        return worst_law(task)
