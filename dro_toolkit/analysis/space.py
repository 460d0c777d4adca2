"""The coordinates of an expression: its random arrays, flattened and laid end to end."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.set_data.base import SetData


class Space:
    """The vector ``z``: one block of coordinates for each set, with unknown dependence between.

    ``lower`` and ``upper`` bound the support. They are the sets' own unless given.
    """

    def __init__(
        self,
        sets: Sequence[SetData],
        lower: Floats | None = None,
        upper: Floats | None = None,
    ) -> None:
        self.sets = tuple(sets)
        self.starts: Ints = np.cumsum([0, *(s.size for s in sets)])
        self.size = int(self.starts[-1])
        self.lower = _joined([s.lower for s in sets]) if lower is None else lower
        self.upper = _joined([s.upper for s in sets]) if upper is None else upper

    @cached_property
    def block(self) -> Ints:
        """The index of the set that each coordinate belongs to."""
        return np.repeat(np.arange(len(self.sets)), np.diff(self.starts))

    @cached_property
    def mean(self) -> Floats:
        """The mean of each coordinate; NaN where the set does not fix it."""
        return _joined([np.full(s.size, np.nan) if s.mean is None else s.mean for s in self.sets])

    @cached_property
    def center(self) -> Floats:
        """The origin of each coordinate in standard units."""
        return _joined([s.center for s in self.sets])

    @cached_property
    def spread(self) -> Floats:
        """The standard unit of each coordinate; positive and finite."""
        return _joined([s.spread for s in self.sets])

    @cached_property
    def components(self) -> Ints:
        """Labels below ``size`` such that nothing is known about dependence across labels."""
        labels = [s.components() + start for s, start in zip(self.sets, self.starts, strict=False)]
        return _joined(labels).astype(np.int64)

    @cached_property
    def labels(self) -> Mask:
        """The coordinates that keep their observed values while the others move."""
        return _joined([s.labels for s in self.sets]).astype(bool)

    def unbounded(self) -> Space:
        """The same coordinates, free to take any value."""
        return Space(self.sets, np.full(self.size, -np.inf), np.full(self.size, np.inf))


def _joined(arrays: list[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *arrays])
