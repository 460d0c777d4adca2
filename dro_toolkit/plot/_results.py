"""The results of a sweep, and of simulations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Layout, as_floats, labels_of
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.estimation.table import read_table
from dro_toolkit.evaluation.simulation import Simulation, Tally
from dro_toolkit.plot._axes import axes, legend, plain

_BINS, _HEIGHT = 50, 0.62


def price_of_robustness(
    table: Any,
    x: str | None = None,
    y: str = "value",
    *,
    by: str | None = None,
    nominal: float | None = None,
    ax: Any = None,
) -> Any:
    """The optimal value against the level of protection, from the table of a `sweep`.

    ``x``, by default the first, and ``y`` name its columns, and ``by`` one whose values each get a
    curve. ``nominal`` is the optimum without uncertainty; a second axis then gives the change in
    percent. A value that is only a safe bound has a hollow marker, and a point without a value a
    cross on the axis.
    """
    if len(labels_of(table) or ()) != 2:
        raise InvalidArgumentError("table must be a DataFrame, such as sweep returns.")
    if x is None:
        x = next(iter(table.columns), "x")
    for argument, name in (("x", x), ("y", y), ("by", by or x)):
        if name not in table.columns:
            raise InvalidArgumentError(
                f"{argument} is {name!r}, but table has the columns {list(table.columns)}."
            )
    if table.duplicated([x] if by is None else [x, by]).any():
        raise InvalidArgumentError(
            f"table has several rows for one value of {x!r}; name the other setting as by, or "
            "select or average the rows first."
        )
    as_floats(f"The column {y!r}", table[y].dropna().tolist())
    ax = axes(ax)
    for group, rows in [(None, table)] if by is None else table.groupby(by, sort=False):
        _curve(ax, rows.sort_values(x), x, y, None if by is None else plain(f"{by} = {group}"))
    if nominal is not None:
        base = float(Layout(()).align("nominal", nominal)[0])
        ax.axhline(base, color="0.4", ls="--", lw=1, label="nominal")
        if unit := abs(base) / 100:
            both = (lambda value: (value - base) / unit, lambda share: base + share * unit)
            ax.secondary_yaxis("right", functions=both).set_ylabel("change from nominal, %")
    ax.set(xlabel=plain(x), ylabel=plain(y))
    legend(ax)
    return ax


def _curve(ax: Any, rows: Any, x: str, y: str, label: str | None) -> None:
    levels, values = rows[x].to_numpy(), rows[y].to_numpy(dtype=float, na_value=np.nan)
    solved = np.isfinite(values)
    (line,) = ax.plot(levels, np.where(solved, values, np.nan), "o-", label=label)
    color = line.get_color()
    safe = solved & (rows["exact"].eq(False).to_numpy() if "exact" in rows else False)
    if safe.any():
        ax.plot(levels[safe], values[safe], "o", color=color, mfc="white")
        ax.plot([], [], "o", color="0.4", mfc="white", label="safe bound")
    if not solved.all():
        on_axis = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(
            levels[~solved], np.zeros(np.sum(~solved)), "x", color=color, ms=8, mew=2, **on_axis
        )
        ax.plot([], [], "x", color="0.4", mew=2, label="no solution")


def out_of_sample(
    results: Any, *, eps: float = 0.05, bounds: Mapping[Any, float] | None = None, ax: Any = None
) -> Any:
    """One histogram for each decision, above its mean and CVaR with their confidence intervals.

    ``results`` maps names to results of `simulate` for a scalar loss, or to arrays of its values;
    one result, a list of results or a DataFrame will do too. ``eps`` is the level of the CVaR.
    ``bounds`` maps names to what each model promised. The outer 0.1% on each side are left out of
    the histograms.
    """
    if isinstance(results, list | tuple) and any(isinstance(r, Simulation) for r in results):
        results = dict(enumerate(results))
    named = results if isinstance(results, Mapping) or len(labels_of(results) or ()) == 2 else None
    runs = {k: _run(k, v) for k, v in ({"": results} if named is None else named).items()}
    promised = dict(bounds or {})
    if not runs or not set(promised) <= set(runs):
        raise InvalidArgumentError("results must hold a simulation, and one for each of bounds.")
    ax = axes(ax)
    for row, (name, run) in enumerate(runs.items()):
        values = np.ravel(run.values)
        ends = np.quantile(values, [0.001, 0.999], method="nearest")
        bins = int(np.clip(np.sqrt(len(values)), 5, _BINS))
        counts, edges = np.histogram(values, bins, tuple(ends))
        tops = row - _HEIGHT * counts / counts.max()
        ax.stairs(tops, edges, baseline=row, fill=True, color="C0", alpha=0.45)
        for label, marker, color, value, interval in (
            ("mean", "o", "black", run.mean, run.mean_interval),
            (f"CVaR at {eps:g}", "D", "C3", run.cvar(eps), run.cvar_interval(eps)),
        ):
            ax.plot(value, row + 0.12, marker, color=color, ms=5, label=label)
            # An interval that is open above runs, dotted, to the largest value seen.
            shown = np.where(np.isfinite(interval), interval, (values.min(), values.max()))
            style = "-" if np.isfinite(interval).all() else ":"
            ax.plot(shown, [row + 0.12] * 2, style, color=color, lw=1.2)
        if name in promised:
            bound = Layout(()).align(f"bounds[{name!r}]", promised[name])
            ax.vlines(bound, row - _HEIGHT, row + 0.2, "C2", "--", label="promised")
    ax.set_yticks(np.arange(len(runs)) - 0.2, [plain(name) for name in runs])
    ax.use_sticky_edges = False
    ax.autoscale(axis="x")
    ax.set(xlabel="value out of sample", ylim=(len(runs) - 0.65, -0.8))
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def _run(name: Any, result: Any) -> Simulation:
    where = f"results[{name!r}]"
    given = result.values if isinstance(result, Simulation) else result
    values: Floats = read_table(given, where, least=1, error=InvalidArgumentError).rows
    if values.shape[1] != 1:
        raise InvalidArgumentError(
            f"{where} has {values.shape[1]} entries, but must be a scalar; simulate one entry, or "
            "their sum."
        )
    tally = Tally(len(values), values.mean(axis=0), None)
    tally.add(values)
    confidence = result.confidence if isinstance(result, Simulation) else 0.95
    return Simulation(tally, Layout(()), confidence)
