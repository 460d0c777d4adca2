"""One point of a sweep. It runs in a worker, and hands back plain values."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.atoms.explain import explain
from dro_toolkit.errors import SolveError
from dro_toolkit.solving.solve import LimitReached, solve

Row = dict[str, Any]


@dataclass(frozen=True)
class Point:
    function: Callable[..., Any]
    settings: dict[str, Any]
    seed: np.random.SeedSequence | None
    solver: str | None
    solver_options: dict[str, Any]
    key: str
    """Differs between any two points, also of different sweeps."""


def run_point(point: Point) -> Row:
    """The status, the results and the error of a point. What was found before a failure stays."""
    row: Row = {"status": "ok", "error": ""}
    try:
        drawn = {} if point.seed is None else {"rng": np.random.default_rng(point.seed)}
        problem, outputs = _problem_and_outputs(point.function(**point.settings, **drawn))
        if problem is not None:
            row |= _solved(problem, point)
            if row["status"] != cp.OPTIMAL:
                return row
        for name, output in outputs.items():
            lazy = problem is not None and callable(output)
            row[f"result_{name}" if name == "error" else name] = _plain(
                output() if lazy else output
            )
    except (Exception, SystemExit) as failure:
        row |= failed(failure)
    return row


def failed(failure: BaseException) -> Row:
    """The row of a point that raised."""
    status = cp.SOLVER_ERROR if isinstance(failure, SolveError | cp.SolverError) else "error"
    return {"status": status, "error": f"{type(failure).__name__}: {failure}"}


def _problem_and_outputs(result: Any) -> tuple[cp.Problem | None, Mapping[str, Any]]:
    """The problem to solve, if there is one, and the results by name."""
    if isinstance(result, cp.Problem):
        return result, {v.name(): v for v in result.variables() if v.name() != f"var{v.id}"}
    if isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], cp.Problem):
        return result[0], result[1] if isinstance(result[1], Mapping) else {"result": result[1]}
    if hasattr(result, "_asdict"):
        result = result._asdict()
    if not isinstance(result, Mapping):
        return None, {"value": result}
    problem = next((item for item in result.values() if isinstance(item, cp.Problem)), None)
    return problem, {
        k: item for k, item in result.items() if problem is None or item is not problem
    }


def _solved(problem: cp.Problem, point: Point) -> Row:
    """A problem is solved even if it has a status, which may date from other parameter values."""
    try:
        value = solve(problem, point.solver, **point.solver_options)
    except LimitReached as stop:
        warnings.warn("solver_options stop a solve while it is still inaccurate.", stacklevel=2)
        return failed(stop) | {"status": cp.USER_LIMIT, "value": np.nan}
    value = np.nan if problem.status == cp.USER_LIMIT else value
    return {"status": problem.status, "value": value, "exact": explain(problem).exact}


def _plain(output: Any) -> Any:
    value = output.value if isinstance(output, cp.Expression) else output
    if isinstance(value, np.ndarray):
        return value.copy() if value.ndim else value.item()
    return value
