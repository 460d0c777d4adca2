"""Run one model over a grid of settings."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Executor, Future, as_completed
from contextlib import closing
from typing import Any

import numpy as np

from dro_toolkit.algorithms.workers import checked_executor
from dro_toolkit.arrays import flag, generator, labels_of
from dro_toolkit.errors import InvalidArgumentError, TooLargeError
from dro_toolkit.estimation.table import warn
from dro_toolkit.evaluation.parcel import Parcel, run_in_worker
from dro_toolkit.evaluation.point import Point, Row, failed, run_point
from dro_toolkit.extras import optional
from dro_toolkit.tables import as_pandas

MAX_POINTS = 1_000_000


def sweep(
    function: Callable[..., Any],
    grid: Any,
    *,
    executor: Executor | None = None,
    seed: Any = None,
    common_draws: bool = False,
    progress: bool = True,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> Any:
    """Call ``function(**settings)`` at each point of a grid; a DataFrame with one row a point.

    The columns are the settings, ``status``, the results, and ``error``. A point that fails gets
    its status and message, and the others go on.

    Parameters
    ----------
    function
        Returns a ``cp.Problem``, which is solved here and gives ``value``, ``exact`` and a column
        for each named variable; or a dict of results; or a problem and such a dict, whose
        expressions and functions are evaluated after the solve; or any one ``value``.
    grid
        A dict of lists, for all their combinations with the last varying fastest; or a list of
        dicts, or a DataFrame, with one point each.
    executor
        Any ``concurrent.futures`` executor, or a Dask client. By default all runs in this process.
    seed
        If given, ``function`` also gets ``rng``, a NumPy generator that depends on the seed and on
        the position of the point only, and so not on the workers.
    common_draws
        Give each point the same stream, so that settings are compared on the same draws.
    progress
        Whether to show a progress bar.
    solver, solver_options
        For `solve`, which solves and verifies each problem.
    """
    pandas = optional("pandas", "data", "sweep")
    if not callable(function):
        raise InvalidArgumentError(
            f"function is of type {type(function).__name__}, but must be a function of the "
            "settings: sweep(function, grid)."
        )
    if solver_options and solver is None:
        raise InvalidArgumentError("solver_options is given without solver; name the solver.")
    settings = read_grid(grid)
    names = list(dict.fromkeys(name for point in settings for name in point))
    for name in names:
        if not isinstance(name, str) or name in ("status", "error", *["rng"] * (seed is not None)):
            raise InvalidArgumentError(f"grid cannot have a setting named {name!r}; rename it.")
    seeds = _seeds(seed, len(settings), flag("common_draws", common_draws, InvalidArgumentError))
    # Dask would answer a call that it has seen before from its cache.
    run = uuid.uuid4().hex
    points = [
        Point(function, keywords, stream, solver, dict(solver_options or {}), f"{run}-{i}")
        for i, (keywords, stream) in enumerate(zip(settings, seeds, strict=True))
    ]

    rows: dict[int, Row] = {}
    with closing(_finished(points, checked_executor(executor))) as finished:
        shown: Iterable[tuple[int, Row]] = finished
        if flag("progress", progress, InvalidArgumentError):
            tqdm = optional("tqdm", "data", "A progress bar").tqdm
            shown = tqdm(finished, total=len(points), desc="sweep", unit="point", leave=False)
        rows.update(iter(shown))
    if all(row["status"] == "error" for row in rows.values()):
        warn(f"Every point of the sweep failed; the first with {rows[0]['error']}")

    table = [
        keywords
        | {f"result_{key}" if key in names else key: value for key, value in rows[i].items()}
        for i, keywords in enumerate(settings)
    ]
    outcomes = pandas.DataFrame(table)
    results = [name for name in outcomes.columns if name not in (*names, "status", "error")]
    return outcomes[[*names, "status", *results, "error"]]


def read_grid(grid: Any) -> list[dict[str, Any]]:
    """The keywords of each point."""
    if isinstance(grid, Mapping):
        axes = [_values(values) for values in grid.values()]
        if (total := np.prod([float(len(axis)) for axis in axes])) > MAX_POINTS:
            raise TooLargeError(
                f"grid has {total:,.0f} points, past the limit of {MAX_POINTS:,}; use fewer values."
            )
        for name, axis in zip(grid, axes, strict=True):
            if not len(axis):
                raise InvalidArgumentError(f"grid[{name!r}] is empty; give at least one value.")
        return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    grid = as_pandas("grid", grid)
    if labels_of(grid) is not None and grid.ndim == 2:
        grid = grid.to_dict("records")
    points = list(itertools.islice(grid, MAX_POINTS + 1)) if isinstance(grid, Iterable) else []
    if not points or not all(isinstance(point, Mapping) for point in points):
        raise InvalidArgumentError(
            "grid must be a dict of lists such as {'eps': [0.01, 0.05]}, a list of dicts, or a "
            "DataFrame, with at least one point."
        )
    if len(points) > MAX_POINTS:
        raise TooLargeError(f"grid has more than {MAX_POINTS:,} points; use fewer.")
    return [dict(point) for point in points]


def _values(values: Any) -> Sequence[Any]:
    """The values of one setting. Anything that is not a run of values is a single one."""
    if isinstance(values, set | frozenset):
        return sorted(values, key=repr)  # The order of a set differs from one run to the next.
    single = isinstance(values, str | bytes | Mapping) or getattr(values, "ndim", 1) == 0
    if single or not isinstance(values, Iterable) or len(labels_of(values) or ()) == 2:
        return [values]
    return values if isinstance(values, range) else list(itertools.islice(values, MAX_POINTS + 1))


def _seeds(seed: Any, n: int, common: bool) -> Sequence[np.random.SeedSequence | None]:
    if seed is None:
        if common:
            raise InvalidArgumentError("common_draws=True needs a seed; pass one.")
        return [None] * n
    entropy = generator(seed).integers(2**32, size=4).tolist()
    return [np.random.SeedSequence(entropy, spawn_key=(0 if common else i,)) for i in range(n)]


def _finished(points: list[Point], executor: Executor | None) -> Any:
    """The position and the row of each point, as they finish."""
    if executor is None:
        return ((i, run_point(point)) for i, point in enumerate(points))
    return _submitted(points, executor)


def _submitted(points: list[Point], executor: Executor) -> Iterator[tuple[int, Row]]:
    futures: dict[Future[Parcel], int] = {}
    try:
        for i, point in enumerate(points):
            try:
                futures[executor.submit(run_in_worker, point)] = i
            except Exception as failure:
                yield i, failed(failure)
        for future in as_completed(futures):
            try:
                row = future.result().row
            except (Exception, CancelledError) as failure:
                row = failed(failure)
            yield futures[future], row
    finally:
        for future in futures:
            future.cancel()
