"""Draw a project's expected durations and its schedule on Matplotlib axes."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dro_toolkit.applications.project._expectation import DurationBounds
from dro_toolkit.arrays import Floats

_MOST_LABELS = 70


@dataclass(frozen=True, eq=False)
class Schedule:
    """The earliest start of each activity when all take their mean duration."""

    names: list[Hashable]
    starts: Floats
    durations: Floats


def plot_bounds(ax: Any, figures: dict[str, tuple[float, DurationBounds]]) -> None:
    """One row for each figure, with its value and what else is known of it."""
    for row, (value, bounds) in enumerate(figures.values()):
        if bounds.exact:
            ax.plot(value, row, "o", color="C0", label="exact")
        else:
            ends = [bounds.lower, bounds.upper]
            ax.plot(ends, [row, row], "|-", color="C1", ms=10, label="guaranteed bracket")
        if bounds.estimate is not None:
            ax.plot(bounds.estimate, row, "x", color="black", label="Monte Carlo")
        ax.annotate(f"{value:.5g}", (value, row), (0, 7), textcoords="offset points", ha="center")
    ax.set_yticks(range(len(figures)), list(figures))
    ax.set(xlabel="expected project duration", ylim=(-0.5, len(figures) - 0.3))
    ax.margins(x=0.08)
    ax.ticklabel_format(axis="x", useOffset=False)
    handles, labels = ax.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    ax.legend(unique.values(), unique.keys(), loc="lower right")


def plot_schedule(
    ax: Any, schedule: Schedule, pert_path: set[Hashable], critical: set[Hashable]
) -> None:
    """A Gantt chart in the order of the starts."""
    order = np.argsort(schedule.starts, kind="stable")
    names = [schedule.names[j] for j in order]
    for label, color, members in (
        ("on PERT's path", "C3", pert_path),
        ("can be critical", "C1", critical - pert_path),
        ("never critical", "0.75", set(names) - critical),
    ):
        if rows := [row for row, name in enumerate(names) if name in members]:
            widths, starts = schedule.durations[order[rows]], schedule.starts[order[rows]]
            ax.barh(rows, widths, left=starts, color=color, edgecolor=color, label=label)
    rows = list(range(0, len(names), -(-len(names) // _MOST_LABELS)))
    ax.set_yticks(rows, [str(names[row]) for row in rows], fontsize="small", parse_math=False)
    ax.set(xlabel="time, at the mean durations", ylabel="activity", ylim=(len(names), -1))
    ax.legend(loc="upper right")
