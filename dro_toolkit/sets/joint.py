"""Several sets as one, for an event that involves more than one random array."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dro_toolkit.arrays import Ints, Layout
from dro_toolkit.distributions.base import Law, Product
from dro_toolkit.sets.base import UncertaintySet


class Joint(UncertaintySet):
    """All laws of a vector whose successive blocks have their laws in ``parts``."""

    _shown = ("parts",)
    parts: tuple[UncertaintySet, ...]
    _starts: Ints

    def __init__(self, parts: Sequence[UncertaintySet]) -> None:
        starts = np.cumsum([0, *(part.size for part in parts)])
        self._freeze(
            parts=tuple(parts),
            _starts=starts,
            _layout=Layout((int(starts[-1]),)),
            _lower=np.concatenate([part._lower for part in parts]),
            _upper=np.concatenate([part._upper for part in parts]),
        )

    def _blocks(self) -> list[tuple[UncertaintySet, Ints]]:
        """Each part with its coordinates."""
        starts = zip(self.parts, self._starts, strict=False)
        return [(part, first + np.arange(part.size)) for part, first in starts]

    def _constraints(self, z: Any) -> list[Any]:
        return [c for part, own in self._blocks() for c in part._constraints(z[own])]

    def _components(self) -> np.ndarray:
        return np.concatenate([own[0] + part._components() for part, own in self._blocks()])

    def _member(self, coordinates: Ints) -> Law:
        wanted = [(p, own, np.flatnonzero(np.isin(own, coordinates))) for p, own in self._blocks()]
        return Product([part._member(at).moved(own) for part, own, at in wanted if at.size])


def joined(sets: Sequence[UncertaintySet]) -> UncertaintySet:
    """One set for all of these, with unknown dependence between them."""
    return sets[0] if len(sets) == 1 else sets[0]._joined(sets[1:]) or Joint(sets)


def blocks(own: UncertaintySet) -> list[tuple[UncertaintySet, Ints]]:
    """The parts of any set, with their coordinates."""
    return own._blocks() if isinstance(own, Joint) else [(own, np.arange(own.size))]
