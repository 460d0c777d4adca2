"""A worst-case law."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Layout
from dro_toolkit.atoms.worst_case import worst_case_distribution
from dro_toolkit.distributions.distribution import Distribution
from dro_toolkit.errors import InvalidArgumentError, TooLargeError, UnsupportedError
from dro_toolkit.estimation.display import entry_names
from dro_toolkit.plot._axes import axes, plain

_DRAWS, _MOST_ENTRIES, _MOST_TEXTS = 20_000, 40, 12
_FAR = 1000
"""A point this many mean distances from the median stands for mass at infinity."""


def worst_case(law: Any, entries: Any = None, *, ax: Any = None) -> Any:
    """Draw a law: stems for one entry, the joint law for two, and else each marginal.

    ``law`` is a result of `worst_case_distribution` or of a sampler, or an operator whose worst
    case is wanted. ``entries`` is a label or position, or a list of at most 40. The area of a disc
    is its probability. A continuous law is drawn from a seeded sample.
    """
    law = law if isinstance(law, Distribution) else worst_case_distribution(law)
    if entries is None:
        coordinates = law._coordinates
    else:
        chosen = entries if isinstance(entries, list) else [entries]
        coordinates = np.array([law.marginal(index)._coordinates[0] for index in chosen])
    if not 1 <= len(coordinates) <= _MOST_ENTRIES:
        raise InvalidArgumentError(
            f"There are {len(coordinates)} entries to draw, but there is room for 1 to "
            f"{_MOST_ENTRIES}; choose some with entries."
        )
    positions = [int(np.argmax(law._coordinates == c)) for c in coordinates]
    names = [plain(name) for name in entry_names(law._layout, positions)]
    if law._layout.labels is None and len(names) <= 2:
        names = [f"entry {name}" if name else "value" for name in names]
    ax = axes(ax)
    if len(coordinates) == 1:
        _one(ax, *_points(ax, law, coordinates), names[0])
    elif len(coordinates) == 2:
        _two(ax, *_points(ax, law, coordinates), names)
    else:
        _many(ax, law, coordinates, names)
    return ax


def _points(ax: Any, law: Distribution, coordinates: Ints) -> tuple[Floats, Floats | None]:
    """Points with their weights, or draws without. Mass that is off the scale gets a note."""
    marginal = Distribution(law._law, [Layout((len(coordinates),))], (), coordinates)
    try:
        points, weights = marginal.points, marginal.weights
    except (UnsupportedError, TooLargeError):
        points, counts = np.unique(draws := marginal.sample(_DRAWS, 0), axis=0, return_counts=True)
        if len(points) > _DRAWS / 20:
            return draws, None
        weights = counts / _DRAWS
    gaps = np.abs(points - points[np.argmax(weights)])
    far = (gaps > _FAR * (weights @ gaps)).any(axis=1) & (not law.attained)
    if far.any():
        ax.set_title(
            f"not shown: mass {weights[far].sum():.1g} far away", loc="right", size="small"
        )
    return points[~far], weights[~far]


def _one(ax: Any, points: Floats, weights: Floats | None, name: str) -> None:
    if weights is None:
        ax.hist(
            points[:, 0], 60, range=np.quantile(points, [0.001, 0.999]), density=True, alpha=0.7
        )
        ax.set(xlabel=name, ylabel="density")
        return
    (dots,) = ax.plot(points[:, 0], weights, "o", ms=6 if len(weights) < 100 else 2)
    ax.vlines(points[:, 0], 0, weights, color=dots.get_color())
    _write(ax, np.column_stack([points, weights]), weights, np.full(len(weights), 7))
    ax.margins(x=0.08)
    ax.set(xlabel=name, ylabel="probability", ylim=(0, max(ax.get_ylim()[1], 1.15 * weights.max())))


def _two(ax: Any, points: Floats, weights: Floats | None, names: list[str]) -> None:
    if weights is None:
        ax.scatter(*points[:2000].T, s=5, alpha=0.3, lw=0)
    else:
        areas = 1200 * weights
        ax.scatter(*points.T, s=np.maximum(areas, 4), alpha=0.7, lw=0)
        _write(ax, points, weights, 4 + np.sqrt(areas) / 2)
        ax.margins(0.15)
    ax.set(xlabel=names[0], ylabel=names[1])


def _many(ax: Any, law: Distribution, coordinates: Ints, names: list[str]) -> None:
    largest = min(600, (300 / len(names)) ** 2)
    for k, coordinate in enumerate(coordinates):
        points, weights = _points(ax, law, np.array([coordinate]))
        if weights is None:
            (body,) = ax.violinplot(points, positions=[k], showextrema=False)["bodies"]
            body.set_color("C0")
        else:
            areas = np.maximum(largest * weights, 3)
            ax.scatter(np.full(len(weights), k), points, s=areas, color="C0", alpha=0.7, lw=0)
    ax.set_xticks(range(len(names)), names, rotation=90 if len("".join(names)) > 50 else 0)
    ax.margins(y=0.1)
    ax.set(xlabel="entry", ylabel="value (area: probability)", xlim=(-0.6, len(names) - 0.4))


def _write(ax: Any, places: Floats, weights: Floats, lifts: Floats) -> None:
    if len(weights) <= _MOST_TEXTS:
        for place, weight, lift in zip(places, weights, lifts, strict=True):
            ax.annotate(f"{weight:.3g}", place, (0, lift), textcoords="offset points", ha="center")
