"""A project whose activities have uncertain durations."""

from __future__ import annotations

import os
from collections.abc import Hashable
from dataclasses import astuple, replace
from typing import Any, Self

import numpy as np

from dro_toolkit.applications._files import FilePath
from dro_toolkit.applications.project._activities import Activity, checked_duration
from dro_toolkit.applications.project._cells import number
from dro_toolkit.applications.project._critical import critical_part
from dro_toolkit.applications.project._csv import read_csv
from dro_toolkit.applications.project._expectation import DurationBounds, expected_longest_path
from dro_toolkit.applications.project._laws import Laws, three_point, two_point
from dro_toolkit.applications.project._network import ROUNDING, precedence_order
from dro_toolkit.applications.project._plots import Schedule
from dro_toolkit.applications.project._psplib import read_psplib
from dro_toolkit.applications.project._result import ExpectedDuration
from dro_toolkit.applications.project._table import activities_of, rows_of
from dro_toolkit.arrays import Ints, as_floats, count, generator
from dro_toolkit.errors import InvalidArgumentError, TooLargeError
from dro_toolkit.extras import optional
from dro_toolkit.sets.mean_mad import largest_mad

MAX_ACTIVITIES = 3_000
MAX_LINKS = 30_000


class Project:
    """Activities with precedences and independent durations whose laws are known only in part.

    An activity starts when all its predecessors have finished; resources are not modelled.

    Parameters
    ----------
    table
        A table of pandas, polars or pyarrow, a record array, a dict of columns, a list of records,
        or a dict of records by activity.
        It has the columns ``activity`` (or an index) and ``predecessors`` (a list, or a text such
        as ``"A, B"``). Each row then gives its duration in one of two ways:

        - ``optimistic``, ``likely`` and ``pessimistic``. The mean is ``(o + 4 l + p) / 6``, and
          the MAD and beta are those of PERT's beta law, with standard deviation ``(p - o) / 6``.
        - ``mean``, ``mad``, ``lower`` and ``upper``, and perhaps ``beta = P(duration >= mean)``.

        Letter case and stray spaces do not matter. Links may fill several columns; any other
        column is passed over, unless it may hold links too.
    """

    def __init__(self, table: Any) -> None:
        self._store(activities_of("The table", rows_of(table)))

    @classmethod
    def from_csv(cls, path: FilePath, *, encoding: str | None = None) -> Self:
        """Read the table of `Project` from a file with commas, semicolons, tabs or bars.

        ``encoding`` is needed only for a file in a legacy code page, such as ``"cp1252"``.
        """
        rows = read_csv(path, encoding)
        return cls._from_activities(activities_of(os.fspath(path), rows))

    @classmethod
    def from_psplib(
        cls,
        path: FilePath,
        support: tuple[float, float] = (0.95, 1.15),
        *,
        mad: float | None = None,
        beta: float | None = None,
    ) -> Self:
        """Read a single-mode PSPLIB file. The activities are its jobs, named by their numbers.

        Parameters
        ----------
        support
            The shortest and longest duration, as factors of the listed one, which is the mean.
        mad, beta
            The MAD, also as a factor of the listed duration, and ``P(duration >= mean)``. They
            default to those of PERT's beta law. With ``mad`` alone, beta is unknown.
        """
        ends = as_floats("support", support)
        if ends.shape != (2,) or not 0 <= ends[0] <= 1 <= ends[1] < 1e100:
            raise InvalidArgumentError(
                f"support is {support!r}, but must be two finite factors of the listed duration "
                "with 0 <= first <= 1 <= second, such as (0.95, 1.15)."
            )
        place = "As factors of the listed duration"
        mad = None if mad is None else number(place, "mad", mad)
        beta = None if beta is None else number(place, "beta", beta)
        relative = checked_duration(place, float(ends[0]), 1.0, float(ends[1]), mad, beta)
        return cls._from_activities(read_psplib(path, relative))

    @classmethod
    def _from_activities(cls, activities: list[Activity]) -> Self:
        project = object.__new__(cls)
        project._store(activities)
        return project

    def _store(self, activities: list[Activity]) -> None:
        links = sum(len(activity.predecessors) for activity in activities)
        if len(activities) > MAX_ACTIVITIES or links > MAX_LINKS:
            raise TooLargeError(
                f"The project has {len(activities):,} activities and {links:,} links, but the "
                f"limits are {MAX_ACTIVITIES:,} and {MAX_LINKS:,}; split it at a milestone that "
                "every path passes, and add the expected durations of the parts."
            )

        def refuse(cycle: list[int]) -> Exception:
            chain = " -> ".join(repr(activities[j].name) for j in cycle)
            return InvalidArgumentError(
                f"{activities[cycle[0]].place}: the activities {chain} form a cycle, so none of "
                "them can start; remove one of these links."
            )

        self._activities = activities
        self._network = precedence_order([a.predecessors for a in activities], refuse)

    @property
    def activities(self) -> list[Hashable]:
        """The names of the activities, in the order given."""
        return [activity.name for activity in self._activities]

    def to_frame(self) -> Any:
        """The activities as a DataFrame that `Project` reads back; beta is NaN where unknown."""
        names = self.activities
        records = [
            {
                "activity": activity.name,
                "predecessors": [names[p] for p in activity.predecessors],
                **{c: getattr(activity.duration, c) for c in ("lower", "mean", "upper", "mad")},
                "beta": activity.duration.least_beta if activity.duration.beta_known else np.nan,
            }
            for activity in self._activities
        ]
        return optional("pandas", "data", "A table").DataFrame(records).set_index("activity")

    def __repr__(self) -> str:
        links = sum(len(activity.predecessors) for activity in self._activities)
        return f"Project({len(self._activities)} activities, {links} links)"

    def expected_duration(
        self, *, max_states: int = 3_000_000, samples: int = 50_000, rng: Any = 0
    ) -> ExpectedDuration:
        """The least and the greatest expected duration over all laws that fit the data.

        The duration is convex in the activities' durations, which are taken to be mutually
        independent. So the worst case gives each activity a law on its two ends and its mean,
        the best case a law on two points, and PERT's figure is Jensen's bound (Roos 2021, Lemmas
        6.1 to 6.3, after Ben-Tal and Hochman 1972). Each expectation is exact if a recursion over
        the network stays within ``max_states``. Otherwise it is bracketed by guaranteed bounds,
        of which the safe one is reported, and estimated by Monte Carlo. Where beta is unknown,
        the best case is a bound that holds for every beta.

        Parameters
        ----------
        max_states
            The most states held at once. Time and memory grow in proportion to it; the default
            keeps the memory under 1 GB.
        samples, rng
            The size of each Monte Carlo sample, and its seed or generator.
        """
        settings = count("max_states", max_states), count("samples", samples, 2), generator(rng)
        # The two further rows are the start and the finish of the network.
        data = np.array([astuple(a.duration) for a in self._activities] + [(0, 0, 0, 0, 1, 1)] * 2)
        lower, mean, upper, mad, least_beta, most_beta = data.astype(float).T
        critical = critical_part(self._network, lower, upper)

        def expectation(laws: Laws) -> DurationBounds:
            return expected_longest_path(critical.network, laws, *settings)

        pert = float(self._network.remaining(mean)[0])
        best = expectation(two_point(mean, mad, least_beta, most_beta))
        beta_known = all(activity.duration.beta_known for activity in self._activities)
        if not beta_known:
            # No beta gives less than the figure above, and the least is at most what any one gives.
            beta = (least_beta + most_beta) / 2
            best = DurationBounds(best.lower, expectation(two_point(mean, mad, beta, beta)).upper)
        bounds = {
            "pert": DurationBounds(pert, pert),
            "best": best,
            "worst": expectation(three_point(lower, mean, upper, mad)),
            "worst_without_mad": expectation(
                three_point(lower, mean, upper, largest_mad(mean, lower, upper))
            ),
        }
        starts = self._network.starts(mean)[np.argsort(self._network.activity)]
        return ExpectedDuration(
            bounds=dict(zip(bounds, _in_order(list(bounds.values())), strict=True)),
            pert_path=self._names(self._network.longest_path(mean)),
            critical=self._names(np.sort(critical.network.activity)),
            critical_paths=critical.paths,
            _beta_known=beta_known,
            _schedule=Schedule(self.activities, starts[:-2], mean[:-2]),
        )

    def _names(self, activities: Ints) -> list[Hashable]:
        return [self._activities[j].name for j in activities if j < len(self._activities)]


def _in_order(figures: list[DurationBounds]) -> list[DurationBounds]:
    """Tighten the bounds on figures that are known to increase, and undo rounding between them."""
    lowers = np.maximum.accumulate([figure.lower for figure in figures]).tolist()
    uppers = np.minimum.accumulate([figure.upper for figure in figures[::-1]])[::-1].tolist()
    tightened = []
    for figure, lower, upper in zip(figures, lowers, uppers, strict=True):
        if upper <= lower * (1 + ROUNDING):
            tightened.append(DurationBounds(lower, lower))
        else:
            estimate = None if figure.estimate is None else min(max(figure.estimate, lower), upper)
            tightened.append(replace(figure, lower=lower, upper=upper, estimate=estimate))
    return tightened
