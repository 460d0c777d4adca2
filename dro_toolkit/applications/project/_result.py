"""The answer of `Project.expected_duration`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from dro_toolkit.applications.project._expectation import DurationBounds
from dro_toolkit.applications.project._plots import Schedule, plot_bounds, plot_schedule
from dro_toolkit.extras import optional

_TITLES = {
    "pert": "PERT",
    "best": "best case",
    "worst": "worst case",
    "worst_without_mad": "worst case without MAD",
}
_NAMES_SHOWN = 20


@dataclass(frozen=True, repr=False)
class ExpectedDuration:
    """The range of a project's expected duration, ``pert <= best <= worst <= worst_without_mad``.

    A figure that is not exact errs outwards: ``best`` is too low, and the worst cases too high.

    Attributes
    ----------
    bounds
        A `DurationBounds` for each of the four figures, by its name.
    pert_path
        The activities on one longest path at the mean durations, in order.
    critical
        The activities that lie on a longest path for some durations within their ranges.
    critical_paths
        The number of such paths. None if the search for them passed its limit; ``critical``
        then still holds every activity that can be critical, but perhaps others too.
    """

    bounds: dict[str, DurationBounds]
    pert_path: list[Hashable]
    critical: list[Hashable]
    critical_paths: int | None
    _beta_known: bool = field(compare=False)
    _schedule: Schedule = field(compare=False)

    @property
    def pert(self) -> float:
        """The longest path at the mean durations, and the best case if the MADs are not known."""
        return self.bounds["pert"].lower

    @property
    def best(self) -> float:
        """The smallest expected duration given the ranges, means, MADs and betas."""
        return self.bounds["best"].lower

    @property
    def worst(self) -> float:
        """The largest expected duration given the ranges, means and MADs."""
        return self.bounds["worst"].upper

    @property
    def worst_without_mad(self) -> float:
        """The largest expected duration given only the ranges and means."""
        return self.bounds["worst_without_mad"].upper

    @property
    def exact(self) -> bool:
        """Whether all four figures are exact."""
        return all(bounds.exact for bounds in self.bounds.values())

    @property
    def gap(self) -> float:
        """The relative width of the widest bracket; 0 if all are exact."""
        return max(bounds.gap for bounds in self.bounds.values())

    def to_frame(self) -> Any:
        """A DataFrame with a row for each figure: its value, its bounds and any estimate."""
        fields = ("exact", "lower", "upper", "estimate", "standard_error")
        rows = {
            name: {"value": getattr(self, name), **{f: getattr(bounds, f) for f in fields}}
            for name, bounds in self.bounds.items()
        }
        table = optional("pandas", "data", "A table").DataFrame.from_dict(rows, orient="index")
        return table.astype({"estimate": float, "standard_error": float})

    def plot(self, ax: Any = None) -> Any:
        """Draw the four figures, with a bar for each bracket. Returns the Matplotlib axes."""
        ax = _axes(ax, height=2.4)
        plot_bounds(ax, {_TITLES[n]: (getattr(self, n), b) for n, b in self.bounds.items()})
        return ax

    def plot_schedule(self, ax: Any = None) -> Any:
        """Draw PERT's schedule, coloured by whether an activity can be critical."""
        ax = _axes(ax, height=min(1.5 + 0.16 * len(self._schedule.names), 12))
        plot_schedule(ax, self._schedule, set(self.pert_path), set(self.critical))
        return ax

    def __repr__(self) -> str:
        lines = ["Expected project duration"]
        for name, title in _TITLES.items():
            lines.append(f"  {title:<23}{getattr(self, name):>10.6g}  {self._status(name)}")
        shown = ", ".join(map(str, self.critical[:_NAMES_SHOWN]))
        more = ", ..." if len(self.critical) > _NAMES_SHOWN else ""
        count = f"{len(self.critical)} of {len(self._schedule.names)} activities"
        if self.critical_paths is None:
            lines.append(f"At most {count} can be critical: {shown}{more}")
        else:
            digits = len(str(self.critical_paths))
            many = f"{self.critical_paths:,}" if digits < 13 else f"at least 1e{digits - 1}"
            paths = f"{many} path{'s' * (self.critical_paths > 1)}"
            lines.append(f"{count} can be critical, on {paths}: {shown}{more}")
        if not self._beta_known and not self.bounds["best"].exact:
            lines.append("The best case holds for every beta; give beta to make it exact.")
        if any(b.estimate is not None for b in self.bounds.values()):
            lines.append("The state limit was passed; a larger max_states narrows the brackets.")
        return "\n".join(lines)

    def _status(self, name: str) -> str:
        bounds = self.bounds[name]
        if bounds.exact:
            return "exact"
        side = "lower" if name == "best" else "upper"
        text = f"safe {side} bound; guaranteed in [{bounds.lower:.6g}, {bounds.upper:.6g}]"
        if bounds.estimate is None:
            return text
        return f"{text}; Monte Carlo {bounds.estimate:.6g}, s.e. {bounds.standard_error:.2g}"


def _axes(ax: Any, height: float) -> Any:
    if ax is not None:
        return ax
    pyplot = optional("matplotlib.pyplot", "plot", "A plot")
    return pyplot.subplots(figsize=(7, height), layout="constrained")[1]
