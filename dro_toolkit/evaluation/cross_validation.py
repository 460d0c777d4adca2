"""Choose a radius, or any other setting, by how its decisions do on held-out rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Ints, count, flag, generator, labels_of
from dro_toolkit.errors import DROError, InvalidArgumentError
from dro_toolkit.estimation.display import Displayed
from dro_toolkit.estimation.table import read_table, warn
from dro_toolkit.evaluation.held_out import HeldOut
from dro_toolkit.evaluation.sweep import read_grid, sweep
from dro_toolkit.extras import optional

_SUMMARY = ("score", "std_error", "value", "exact", "excess", "failed")
_BY_FOLD = ("fold", "rows", "status", "score", "value", "exact", "excess", "error")
_TIE = 1e-7
"""Scores within this share of the best are equal to it."""
_NO_EXCESS = 1e-12
"""A mean excess below this share of the largest is rounding error."""


def cross_validate(
    model: Callable[..., Any],
    data: Any,
    grid: Any,
    *,
    folds: int = 5,
    ordered: bool = False,
    seed: Any = 0,
    executor: Executor | None = None,
    progress: bool = True,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> CrossValidation:
    """Solve ``model(rows, **settings)`` without each fold, and score the decision on that fold.

    The result's ``.best`` is the settings with the best mean score, among those that were solved
    on every fold and whose uncertain constraints hold on the held-out rows.

    Parameters
    ----------
    model
        Returns a ``cp.Problem``. Its score is the objective, with each expectation, CVaR and
        quantile taken over the held-out rows. For another score, return the problem and an
        expression, whose mean counts if it is random; or the problem and a function of the held-out
        rows, and then no constraint is tested. A score has the sense of the objective.
    data
        The observations, one a row. Rows of a DataFrame reach the model with their labels.
    grid
        The settings, such as ``{"radius": [0, 0.01, 0.1]}``, in any form that `sweep` takes.
    folds
        The number of held-out parts. All settings get the same ones.
    ordered
        For a time series: cut the rows into ``folds + 1`` runs, and score each run but the first
        with a model of all earlier rows. Otherwise the rows are shuffled.
    seed
        A seed or a NumPy generator, for the shuffle.
    executor, progress, solver, solver_options
        As for `sweep`.
    """
    pandas = optional("pandas", "data", "cross_validate")
    if not callable(model):
        raise InvalidArgumentError(
            f"model is of type {type(model).__name__}, but must be a function of the training rows "
            "and the settings: cross_validate(model, data, grid)."
        )
    if isinstance(grid, list | tuple | np.ndarray) and len(grid) and np.isscalar(grid[0]):
        raise InvalidArgumentError("grid must name its setting, as in {'radius': [0, 0.01, 0.1]}.")
    settings = read_grid(grid)
    for name in (name for point in settings for name in point):
        if not isinstance(name, str) or name in (*_SUMMARY, *_BY_FOLD):
            raise InvalidArgumentError(f"grid cannot have a setting named {name!r}; rename it.")
    table = read_table(data, error=InvalidArgumentError, lazy=True)
    if not labels_of(data):
        data = table.layout.wrap_rows(table.rows)
        data = data if table.index is None else data.set_axis(table.index)
    if flag("ordered", ordered, InvalidArgumentError):
        _require_sorted(table.index)
    splits = _splits(len(table), count("folds", folds, 1 if ordered else 2), ordered, seed)

    runs = sweep(
        _Fold(model, data, splits),
        [{"settings": point, "fold": k} for point in settings for k in range(len(splits))],
        executor=executor,
        progress=progress,
        solver=solver,
        solver_options=solver_options,
    )
    runs["rows"] = [len(splits[k][1]) for k in runs["fold"]]
    if "rows_needed" in runs and runs["rows_needed"].max() > runs["rows"].min():
        warn(
            f"A fold has {runs['rows'].min()} rows, but a tail at the model's eps needs "
            f"{runs['rows_needed'].max():.0f}, so it is read as the largest loss. Use fewer folds."
        )
    result = CrossValidation(pandas, settings, runs)
    if 0 < (lost := np.count_nonzero(result.table["failed"])) < len(settings):
        warn(f"{lost} of {len(settings)} settings failed on a fold and cannot be best; see .folds.")
    return result


class CrossValidation(Displayed):
    """What `cross_validate` returns.

    ``table`` has a row for each setting: the mean ``score`` with its ``std_error`` across folds,
    the mean ``value`` that the model promised, whether that was ``exact``, the largest mean
    ``excess`` of an uncertain constraint, and on how many folds it ``failed``. ``folds`` has a row
    for each setting and fold, with its ``status`` and ``error``.
    """

    def __init__(self, pandas: Any, settings: list[dict[str, Any]], runs: Any) -> None:
        self._settings, per = settings, len(runs) // len(settings)
        self._sign = -1 if "maximize" in runs and runs["maximize"].eq(True).any() else 1
        runs = runs.reindex(columns=list(_BY_FOLD))
        summaries = [_summary(runs.iloc[i : i + per]) for i in range(0, len(runs), per)]
        runs["excess"] = [_largest(excess) for excess in runs["excess"]]
        named = pandas.DataFrame(settings, index=range(len(settings)))
        self.table = named.join(pandas.DataFrame(summaries, columns=list(_SUMMARY)))
        self.folds = named.loc[named.index.repeat(per)].reset_index(drop=True).join(runs)

    @property
    def best(self) -> dict[str, Any]:
        """The best settings, as keywords for the model. Of equal ones, the first in the grid."""
        scores = self._sign * self.table["score"]
        if scores.isna().all():
            first = self.folds[self.folds["status"] != cp.OPTIMAL].iloc[0]
            raise DROError(
                f"No setting was solved on every fold. The first failure, on fold {first['fold']}, "
                f"is: {first['error'] or first['status']}"
            )
        scores = scores.mask(self.table["excess"] > 0)
        if scores.isna().all():
            raise DROError(
                "No setting meets the uncertain constraints on the held-out rows; the least excess "
                f"is {self.table['excess'].min():.3g}. Add more cautious settings to the grid."
            )
        tied = scores <= scores.min() + _TIE * abs(scores.min())
        return dict(self._settings[int(np.argmax(tied))])

    def _display(self) -> tuple[str, list[list[str]]]:
        try:
            verdict = "best " + ", ".join(f"{k}={_text(v)}" for k, v in self.best.items())
        except DROError as failure:
            verdict = str(failure)
        shown = self.table.dropna(axis=1, how="all")
        rows = [list(map(_text, row)) for row in shown.itertuples(index=False)]
        title = f"Cross-validation on {len(self.folds) // len(self.table)} folds: {verdict}"
        return title, [list(shown.columns), *rows]


@dataclass(frozen=True, eq=False)
class _Fold:
    """The function of the sweep. It is a class so that a process pool can pickle it."""

    model: Callable[..., Any]
    data: Any
    splits: list[tuple[Ints, Ints]]

    def __call__(self, settings: dict[str, Any], fold: int) -> tuple[cp.Problem, dict[str, Any]]:
        training, testing = (self.data.take(rows, axis=0) for rows in self.splits[fold])
        built = self.model(training, **settings)
        problem, score = built if isinstance(built, tuple) and len(built) == 2 else (built, None)
        if not isinstance(problem, cp.Problem):
            raise InvalidArgumentError(
                f"The model returned a {type(problem).__name__}, but must return a cp.Problem, "
                "alone or with a score."
            )
        score, held_out = (
            problem.objective.expr if score is None else score,
            HeldOut(problem, testing),
        )
        return problem, {
            "maximize": isinstance(problem.objective, cp.Maximize),
            "rows_needed": 1 if callable(score) else held_out.rows_needed(score),
            "excess": np.empty(0) if callable(score) else held_out.excess,
            "score": lambda: held_out.score(score),
        }


def _splits(n: int, folds: int, ordered: bool, seed: Any) -> list[tuple[Ints, Ints]]:
    """The training rows and the held-out rows of each fold, both in the order of the data."""
    if folds + ordered > n:
        raise InvalidArgumentError(
            f"folds is {folds}, but the {n} rows of data allow at most {n - ordered}."
        )
    rows = np.arange(n)
    if ordered:
        return [(rows[: run[0]], run) for run in np.array_split(rows, folds + 1)[1:]]
    held_out = np.array_split(generator(seed).permutation(n), folds)
    return [(np.delete(rows, fold), np.sort(fold)) for fold in held_out]


def _require_sorted(index: Any) -> None:
    dated = index is not None and index.inferred_type in ("datetime64", "date", "period")
    if dated and not index.is_monotonic_increasing:
        raise InvalidArgumentError(
            "ordered=True takes the rows as oldest first, but the dates of data do not increase; "
            "pass data.sort_index()."
        )


def _summary(runs: Any) -> dict[str, Any]:
    """A setting that failed on a fold gets no score: the other folds may be the easy ones."""
    if failed := int((runs["status"] != cp.OPTIMAL).sum()):
        return {"failed": failed}
    weights = runs["rows"].to_numpy()
    return {
        "score": np.average(runs["score"], weights=weights),
        "std_error": runs["score"].sem(),
        "value": np.average(runs["value"], weights=weights),
        "exact": bool(runs["exact"].all()),
        "excess": _largest(_mean_excess(list(runs["excess"]), weights)),
        "failed": 0,
    }


def _mean_excess(excesses: list[Any], weights: Ints) -> Any:
    """By entry, unless the constraints differ between the folds: then of each fold's largest."""
    if len({len(excess) for excess in excesses}) > 1:
        excesses = [excess.max() if len(excess) else 0.0 for excess in excesses]
    mean = np.average(excesses, axis=0, weights=weights)
    # Rates that average to exactly eps must not fail by rounding.
    return np.where(np.abs(mean) <= _NO_EXCESS * np.abs(excesses).max(axis=0), 0.0, mean)


def _largest(excess: Any) -> float:
    return float(np.max(excess)) if np.size(excess) else np.nan


def _text(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)
