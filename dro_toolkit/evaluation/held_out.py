"""What a solved model comes to on rows that it has not seen."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import Inequality
from dro_toolkit.analysis.read import uncertains_in
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Floats, as_floats, labels_of
from dro_toolkit.atoms.atom import Operator, operators_in
from dro_toolkit.bounds.cvar import cvar
from dro_toolkit.errors import InvalidArgumentError, UnsupportedError
from dro_toolkit.evaluation.simulate import simulate
from dro_toolkit.tolerances import FEASIBLE

_WAY_OUT = "Return the problem and a function that scores the held-out rows."
_WHOLE_ROW = 1e-9
"""A count of rows this close to a whole number is that number."""


class HeldOut:
    """Reads each operator under the empirical law of ``rows``, at the present decision."""

    def __init__(self, problem: cp.Problem, rows: Any) -> None:
        self.problem, self.rows = problem, rows
        self.operators = _estimable(problem.objective, *problem.constraints)

    def score(self, score: Any) -> float:
        """The value of a function of the rows or of an expression, which must be one number."""
        if callable(score):
            value = score(self.rows)
        elif not isinstance(score, cp.Expression):
            raise InvalidArgumentError(
                f"The model returned a {type(score).__name__} beside the problem, but the score "
                "must be an expression or a function of the held-out rows."
            )
        elif uncertains_in(score):
            value = simulate(score, self._source(score)).mean
        elif self.operators or _estimable(score):
            value = self._value(score)
        else:
            raise InvalidArgumentError(f"Nothing in the model depends on new rows. {_WAY_OUT}")
        number = as_floats("The score", value)
        if number.size != 1 or not np.isfinite(number).all():
            raise InvalidArgumentError(f"The score is {value!r:.60}, but must be a finite number.")
        return float(number.item())

    def excess(self) -> Floats:
        """By how much each entry of the constraints fails; for `chance`, as a probability."""
        uncertain = [c for c in self.problem.constraints if _estimable(c)]
        return np.concatenate([np.empty(0), *(np.ravel(self._excess(c)) for c in uncertain)])

    def rows_needed(self, score: Any) -> int:
        """The fewest rows with which every CVaR and quantile has a whole row in its tail."""
        scored = _estimable(score) if isinstance(score, cp.Expression) else []
        requests = [operator.plan.request for operator in (*self.operators, *scored)]
        levels = [np.min(r.eps) for r in requests if r.name in ("sup_cvar", "sup_quantile")]
        return int(np.ceil(1 / min(levels, default=1) - _WHOLE_ROW))

    def _excess(self, constraint: cp.Constraint) -> Any:
        first = constraint.args[0]
        if isinstance(first, Operator) and first.plan.request.name == "chance":
            request = first.plan.request
            run = simulate(constraint, self._source(request.expr))
            return (
                np.ravel(run.violation_rates if first.shape else run.violation_rate) - request.eps
            )
        if not isinstance(constraint, Inequality):
            raise UnsupportedError(f"Only <= and >= can be tested on held-out rows. {_WAY_OUT}")
        left, right = map(self._value, constraint.args)
        return left - right - FEASIBLE * (np.abs(left) + np.abs(right))

    def _value(self, expr: cp.Expression) -> Floats:
        statistics = {id(op.plan): cp.Constant(self._statistic(op)) for op in _estimable(expr)}

        def replaced(node: Any) -> Any:
            if isinstance(node, Operator):
                return statistics.get(id(node.plan), node)
            return node.copy([replaced(arg) for arg in node.args]) if node.args else node

        return np.asarray(replaced(expr).value)

    def _statistic(self, operator: Operator) -> Floats:
        request = operator.plan.request
        run = simulate(operator, self._source(request.expr))
        if request.operator == "expectation":
            return np.asarray(run.mean)
        statistic = _cvar if request.operator == "cvar" else _quantile
        columns = np.reshape(np.asarray(run.values), (run.n, -1)).T
        return np.reshape(list(map(statistic, columns, request.eps)), operator.shape)

    def _source(self, expr: cp.Expression) -> dict[Uncertain, Any]:
        """Several `Uncertain` arrays can share the rows only if labels tell their columns apart."""
        uncertains = uncertains_in(expr)
        others = (z for op in self.operators for z in op.plan.request.uncertains)
        every = {id(z): z for z in (*uncertains, *others)}.values()
        if len(every) > 1 and not (labels_of(self.rows) and all(z.set.labels for z in every)):
            raise UnsupportedError(
                f"The model has {len(every)} Uncertain arrays, and no labels that match them with "
                f"the columns of the data. {_WAY_OUT}"
            )
        return dict.fromkeys(uncertains, self.rows)


def _estimable(*roots: Any) -> list[Operator]:
    """The operators that rows can estimate. A worst case over the support is not among them."""
    operators = operators_in(*roots)
    return [
        op for op in operators if op.plan.request.operator != "value" and op.plan.request.uncertains
    ]


def _cvar(values: Floats, eps: float) -> float:
    return cvar(values, np.full(len(values), 1 / len(values)), eps)


def _quantile(values: Floats, eps: float) -> float:
    above = min(int(eps * len(values) + _WHOLE_ROW), len(values) - 1)
    return float(np.sort(values)[-1 - above])
