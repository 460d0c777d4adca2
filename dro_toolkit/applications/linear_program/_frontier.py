"""The trade-off between objective and worst-case expected violation."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from dro_toolkit.applications.linear_program._data import number
from dro_toolkit.applications.linear_program._solution import BestCase, ViolationSolution
from dro_toolkit.arrays import Layout, as_floats
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.estimation.display import Displayed, cells
from dro_toolkit.extras import optional

if TYPE_CHECKING:
    from dro_toolkit.applications.linear_program._model import ViolationModel

_CANCELLED = 1e-10
"""An optimum below this share of the size of its terms is 0."""


class ViolationFrontier(Displayed):
    """Efficient solutions, from the nominal optimum to the most robust solution there is.

    Attributes
    ----------
    objective, violation
        One number for each point. The violation falls as the objective gets worse.
    x
        The solutions as a matrix, one a row.
    solutions
        The same as a list of `ViolationSolution`, which also tell the rows that carry violation.
    nominal
        The nominal optimum of least violation. It is the first point, unless nominal feasibility
        was dropped: the first point is then the best solution with no more violation than it.
    most_robust
        The last point.
    robust_feasible
        Whether the last point has no violation, and so solves the robust counterpart.
    exact
        Whether every violation is exact; if not, it is an upper bound.
    model
        The compiled `ViolationModel`, for further questions.
    """

    def __init__(self, model: ViolationModel, solutions: list[ViolationSolution]) -> None:
        self.model, self.solutions = model, solutions
        self.nominal, self.most_robust = model.nominal, solutions[-1]
        self.objective = np.array([solution.objective for solution in solutions])
        self.violation = np.array([solution.violation for solution in solutions])
        index = model._data.columns.index
        layout = Layout((len(model._data.columns),), None if index is None else (index,))
        self.x = layout.wrap_rows(np.array([solution._x for solution in solutions]))
        self.robust_feasible = model.robust_feasible
        self.exact = model._solver.exact and all(solution.exact for solution in solutions)

    def iov(self, share: Any = (0.1, 0.25, 0.5, 1.0), *, baseline: Any = None) -> Any:
        """The improvement in objective value over the robust optimum, in percent.

        It is what one gains by allowing ``share`` of the baseline's violation, relative to the
        nominal optimum without its constant. Each share takes one solve. ``baseline`` replaces
        ``nominal.violation``. None if there is no robust optimum, or the nominal optimum is 0.
        """
        shares, violation = _shares(share), self._baseline(baseline)
        if not self.robust_feasible or not self._size:
            return None

        def gain(share: float) -> float:
            objective = self.model.best_objective(share * violation).objective
            return abs(objective - self.most_robust.objective) / self._size

        return _percentages(gain, shares)

    def iecv(self, share: Any = (0.001, 0.005, 0.01), *, baseline: Any = None) -> Any:
        """The improvement in expected constraint violation over the baseline, in percent.

        It is what one avoids by giving up ``share`` of the nominal optimum without its constant.
        Each share takes one solve. ``baseline`` replaces ``nominal.violation``. None if that is 0.
        """
        shares, violation = _shares(share), self._baseline(baseline)
        if not violation:
            return None

        def gain(share: float) -> float:
            objective = self.nominal.objective + self.model._data.sense * share * self._size
            return 1 - self.model.least_violation(objective).violation / violation

        return _percentages(gain, shares)

    def best_case(self, beta: Any) -> BestCase:
        """The least expected violation of each point; see `ViolationSolution.best_case`."""
        cases = [solution.best_case(beta) for solution in self.solutions]
        return BestCase(np.array([c.violation for c in cases]), all(c.exact for c in cases))

    def to_frame(self) -> Any:
        """A DataFrame with a row for each point, and its changes from the nominal optimum."""
        table = optional("pandas", "data", "A table").DataFrame(self._columns())
        return table.rename_axis("point")

    def plot(self, ax: Any = None, *, beta: Any = None, label: str = "worst case") -> Any:
        """Draw the frontier, and with ``beta`` its best case. Returns the Matplotlib axes."""
        best = None if beta is None else self.best_case(beta)
        if ax is None:
            pyplot = optional("matplotlib.pyplot", "plot", "A plot")
            ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
        # Between two integer solutions there need be no other.
        style = {"drawstyle": "steps-pre"} if self.model._data.integer.any() else {}
        (line,) = ax.plot(self.violation, self.objective, ".-", label=label, **style)
        color = line.get_color()
        if best is not None:
            name = "best case" if best.exact else "lower bound on the best case"
            ax.plot(best.violation, self.objective, ".:", color=color, label=name, **style)
        end = "robust optimum" if self.robust_feasible else "least violation"
        for solution, marker, name in (
            (self.nominal, "s", "nominal optimum"),
            (self.most_robust, "X" if self.robust_feasible else "D", end),
        ):
            ax.plot(solution.violation, solution.objective, marker, color=color, label=name)
        kind = "worst-case expected" if best is None else "expected"
        ax.set(xlabel=f"{kind} violation", ylabel="objective")
        ax.set_title(self.model._data.name, parse_math=False)
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.legend()
        return ax

    @property
    def _size(self) -> float:
        """The magnitude of the nominal optimum without its constant; 0 if its terms cancel."""
        terms = self.model._data.c * self.nominal._x
        size = abs(float(terms.sum()))
        return size if size > _CANCELLED * np.abs(terms).sum() else 0.0

    def _baseline(self, baseline: Any) -> float:
        if baseline is None:
            return self.nominal.violation
        if not 0 < (violation := number("baseline", baseline)) < np.inf:
            raise InvalidArgumentError(f"baseline is {baseline}, but must be finite and > 0.")
        return violation

    def _columns(self) -> dict[str, Any]:
        columns = {"objective": self.objective, "violation": self.violation}
        if self._size:
            loss = self.model._data.sense * (self.objective - self.nominal.objective)
            columns["objective lost, %"] = 100 * loss / self._size + 0.0
        if self.nominal.violation:
            columns["violation avoided, %"] = 100 * (1 - self.violation / self.nominal.violation)
        columns["rows violated"] = np.array([len(s.violated_rows) for s in self.solutions])
        return columns

    def _display(self) -> tuple[str, list[list[str]]]:
        label = "exact" if self.exact else "safe upper bound"
        title = f"Objective and worst-case expected violation ({label}) of {self.model._data.name}"
        if not self.robust_feasible:
            title += "; the robust counterpart is infeasible"
        columns = self._columns()
        columns["objective"] = [f"{value:.8g}" for value in self.objective]
        for name in [name for name in columns if name.endswith("%")]:
            columns[name] = columns[name].round(3) + 0.0
        return title, cells(Layout(self.objective.shape), columns)


def _shares(share: Any) -> Any:
    shares = as_floats("share", share)
    valid = (shares >= 0) & (shares < np.inf)
    problem = "must be finite and >= 0; write 1% as 0.01."
    Layout(shares.shape).require(valid, "share", shares, problem, InvalidArgumentError)
    return shares


def _percentages(gain: Callable[[float], float], shares: Any) -> Any:
    return Layout(shares.shape).wrap(np.array([100 * gain(share) for share in shares.ravel()]))
