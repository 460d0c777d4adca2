"""A maximum of affine pieces when the correlations are unknown."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.pieces import pieces
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.laws import best_marginals
from dro_toolkit.rules.reductions.marginals import Marginals


class MarginalMoments(Marginals):
    """The same counterpart, with second-order cones. Exact on any support.

    A block can have many worst laws, not all of which fit together, so the law comes from the
    primal problem (Bertsimas, Natarajan and Teo 2004).
    """

    def law(self, task: Task) -> Law:
        self.require_size(task)
        own, affine = task.set, pieces(task.form).form
        at = task.form.touches.indices.astype(np.int64)
        mean, std, lower, upper = own.mean[at], own.std[at], own.lower[at], own.upper[at]
        law = best_marginals(
            at_point(affine, own.mean).constant,
            affine.linear.value[:, at].toarray() * std,
            (lower - mean) / std,
            (upper - mean) / std,
            own.at_most,
        )
        return replace(law, coordinates=at, points=np.clip(mean + law.points * std, lower, upper))
