"""The atom behind a robust equation."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.atoms.atom import Operator, make_atom
from dro_toolkit.atoms.plan import Plan
from dro_toolkit.atoms.request import Request
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.rules.support.equation import constant_value


class EquationRequest(Request):
    """The one value that each entry takes on the whole support."""

    def counterpart(self) -> Counterpart:
        return constant_value(self.task())


class _EquationPlan(Plan):
    """An entry that varies over the support has the value that lies furthest from zero."""

    def _evaluate(self) -> Floats:
        task = self.request.task()
        form = task.form.frozen()
        high, low = (evaluate(task.on(side, method="auto").plan()) for side in (form, -form))
        high, low = (np.full(task.size, np.inf) if v is None else v for v in (high, low))
        furthest = np.where(high >= low, high, -low)
        if np.isfinite(furthest).all():
            return furthest
        # On an unbounded support the least error in a coefficient would count as infinite.
        constant = evaluate(self.counterpart, self.variables)
        return furthest if constant is None else constant


def equation_atom(expr: cp.Expression, method: str) -> Operator:
    """An affine atom whose hidden equations keep ``expr`` constant on the support."""
    request = EquationRequest("robust", "value", expr, method=method)
    return make_atom(request, affine=True, kind=_EquationPlan)
