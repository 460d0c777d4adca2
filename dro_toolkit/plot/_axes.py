"""What the figures share."""

from __future__ import annotations

from typing import Any

from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.extras import optional


def axes(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is None:
        pyplot = optional("matplotlib.pyplot", "plot", "dro_toolkit.plot")
        return pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
    if not hasattr(ax, "fill_between"):
        raise InvalidArgumentError(
            f"ax is of type {type(ax).__name__}, but must be one set of Matplotlib axes."
        )
    return ax


def plain(label: Any) -> str:
    """A user's label, which Matplotlib must neither read as maths nor hide from a legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def legend(ax: Any, **placement: Any) -> None:
    """A legend with each label once, if there are any."""
    handles, labels = ax.get_legend_handles_labels()
    if unique := dict(zip(labels, handles, strict=True)):
        ax.legend(unique.values(), unique.keys(), **placement)
