"""What the newsvendor, pricing and reinsurance functions share."""

from __future__ import annotations

from typing import Any, NamedTuple

from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Floats, Layout
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.sets.base import UncertaintySet


class Decision(NamedTuple):
    """A max-min order or price, and the expected profit that it guarantees."""

    choice: Any
    profit: Any


class Interval(NamedTuple):
    """The least and the largest value that a quantity takes over the laws of a set."""

    lower: Any
    upper: Any


def checked_set(name: str, value: Any) -> Any:
    """Read a set, or an `Uncertain` for its set."""
    ambiguity = value.set if isinstance(value, Uncertain) else value
    if not isinstance(ambiguity, UncertaintySet):
        raise InvalidArgumentError(
            f"{name} is of type {type(value).__name__}, but must be a set such as "
            "MeanMAD(mean=5, mad=1.5, lower=0, upper=10)."
        )
    return ambiguity


def require(layout: Layout, holds: Any, name: str, values: Floats, problem: str) -> None:
    """Raise `InvalidArgumentError` for the first entry that fails."""
    layout.require(holds, name, values, problem, InvalidArgumentError)
