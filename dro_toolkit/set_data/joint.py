"""Several sets as one, for an event that involves more than one random array."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Law, Product
from dro_toolkit.set_data.base import SetData


class Block(NamedTuple):
    """One of the sets that a vector is made of, and the coordinates that it covers."""

    data: SetData
    coordinates: Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class JointData(SetData):
    """All laws of a vector whose blocks have their laws in their own sets."""

    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, sets: Sequence[SetData]) -> JointData:
        """The sets laid end to end."""
        starts = np.cumsum([0, *(data.size for data in sets)])[:-1]
        places = zip(sets, starts, strict=True)
        return cls(
            name=" and ".join(dict.fromkeys(data.name for data in sets)),
            blocks=tuple(Block(data, start + np.arange(data.size)) for data, start in places),
            lower=np.concatenate([data.lower for data in sets]),
            upper=np.concatenate([data.upper for data in sets]),
            center=np.concatenate([data.center for data in sets]),
        )

    def deviation_scale(self) -> Floats:
        return np.concatenate([data.stated_spread for data, _ in self.blocks])

    @property
    def has_gaps(self) -> bool:
        return any(data.has_gaps for data, _ in self.blocks)

    def constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        return [c for data, place in self.blocks for c in data.constraints(z[place])]

    def components(self) -> Ints:
        return np.concatenate([place[0] + data.components() for data, place in self.blocks])

    def member(self, coordinates: Ints) -> Law:
        factors = []
        for data, place in self.blocks:
            if (wanted := np.flatnonzero(np.isin(place, coordinates))).size:
                factors.append(data.member(wanted).moved(place))
        return Product(factors)


def joined(sets: Sequence[SetData]) -> SetData:
    """One set for all of these, with unknown dependence between them."""
    return sets[0] if len(sets) == 1 else sets[0].joined(sets[1:]) or JointData.of(sets)


def blocks(data: SetData) -> tuple[Block, ...]:
    """The blocks of a joint set; any other set is its own one block."""
    return data.blocks if isinstance(data, JointData) else (Block(data, np.arange(data.size)),)
