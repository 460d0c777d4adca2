"""A bound from below for rules with breakpoints over mean-MAD coordinates."""

from __future__ import annotations

import numpy as np

from dro_toolkit.algorithms.bracket.inner import InnerApproximation
from dro_toolkit.analysis.lifting import Lifting, can_lift
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Hinge
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Task
from dro_toolkit.set_data.mean_mad import MeanMADData


class LiftedJensen(InnerApproximation):
    """``f(E z, E h) <= E f(z, h)`` for the hinges ``h``, under a law of the set (Jensen 1906).

    That law has the three-point marginals. The CVaR is at least the expectation.
    """

    note = "bounded by its value at the mean of z and of its bends only (Jensen's inequality)"

    @classmethod
    def applies(cls, task: Task) -> bool:
        sets, form = task.space.sets, task.form
        if task.operator not in ("expectation", "cvar") or not holding(form, Hinge).any():
            return False
        if len(sets) != 1 or not isinstance(sets[0], MeanMADData) or not can_lift(form).all():
            return False
        lifting = Lifting(form)
        return bool((lifting.lifted.convex & lifting.along_coordinates).all())

    def bound(self) -> Counterpart:
        lifting, mean_mad = Lifting(self.task.form), self.task.set
        laws = zip(mean_mad.marginals(lifting.axis), lifting.knots, strict=True)
        heights = [law.weights @ np.maximum(law.points[:, 0] - knot, 0) for law, knot in laws]
        return Counterpart.of(at_point(lifting.lifted, np.append(mean_mad.mean, heights)))
