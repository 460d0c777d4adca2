"""The interface between the sets and the rules."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.set_data.description import Description, DescriptionSize, Exactness, Focus
from dro_toolkit.set_data.setting import Setting


@dataclass(frozen=True, eq=False, kw_only=True)
class SetData:
    """One ambiguity set, as the rules see it: immutable, without labels, and flat in C order.

    A public set checks its arguments and builds one of these. A subclass adds the numbers of its
    family, and may answer the questions below better than the defaults do.
    """

    name: str
    """The name of the public class, for messages."""
    lower: Floats
    upper: Floats
    """A box that holds the support. A coordinate with equal ends is read as a constant."""
    center: Floats
    """A typical point: the mean if that is known, else the point that spreads are measured from."""
    mean: Floats | None = None
    """The mean, if every law in the set has the same one."""
    independent: bool = False
    """Whether the coordinates are mutually independent."""
    setting: Setting | None = None
    """If given, these are the data at its stand-in, and a counterpart must serve every value."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.lower)

    @cached_property
    def spread(self) -> Floats:
        """The standard unit of each coordinate: how far it typically is from the center.

        It is positive and finite: `deviation_scale`, or where that is not, the size of the center,
        or else 1.
        """
        fallback = np.where(self.center != 0, np.abs(self.center), 1.0)
        return np.where(self.stated_spread > 0, self.stated_spread, fallback)

    @cached_property
    def stated_spread(self) -> Floats:
        """`deviation_scale`, with 0 where the set states none."""
        spread = self.deviation_scale()
        return np.where(np.isfinite(spread) & (spread > 0), spread, 0.0)

    def deviation_scale(self) -> Floats:
        """What the set states of the `spread`, such as a MAD; by default half the range."""
        return (self.upper - self.lower) / 2

    @property
    def may_be_constant(self) -> bool:
        """Whether the point mass at the center is a law of the set."""
        return False

    @property
    def has_linear_rules(self) -> bool:
        """Whether a piecewise-linear loss gets a linear counterpart, which needs no units."""
        return False

    @property
    def labels(self) -> Mask:
        """The coordinates that keep their observed values while the others move."""
        return np.zeros(self.size, dtype=bool)

    @property
    def has_gaps(self) -> bool:
        """Whether the support is a union of convex sets, of which `constraints` give the hull."""
        return False

    def constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        """Constraints on ``z`` that, with the box, give the convex hull of the support.

        They may bring variables of their own. There are none if the support is the box.
        """
        return []

    def describe(self, focus: Focus) -> list[Description]:
        """The set in event-wise form, as factors whose dependence is unknown; none by default.

        Every law of the set must be a law of the description, as far as ``focus`` can tell.
        """
        return []

    @property
    def is_described(self) -> bool:
        """Whether the set has a description."""
        return type(self).describe is not SetData.describe

    def exactness(self) -> Ints:
        """The `Exactness` of the description in each coordinate, leaving independence aside."""
        return np.full(self.size, Exactness.ALWAYS)

    def description_size(self, touched: Floats, rank: Floats, nonconvex: Floats) -> DescriptionSize:
        """The size for rows with so many coordinates, directions, and nonconvex coordinates."""
        return DescriptionSize(1.0, (touched > 0) * 2.0 * self.size)

    def relaxed(self) -> Relaxation | None:
        """A larger set of the same size that more rules know. A bound over it is safe."""
        return None

    def standing_for(self, *stated: SetData) -> SetData:
        """This set under the name of those that the user made, which is what a message shows."""
        renamed = copy(self)
        names = (name for data in stated for name in data.name.split(" and "))
        object.__setattr__(renamed, "name", " and ".join(dict.fromkeys(names)))
        return self if renamed.name == self.name else renamed

    def for_every_value(self, setting: Setting) -> SetData:
        """These data at the stand-in of a setting, with a box that holds every value's support."""
        return replace(self, setting=setting)

    def joined(self, others: Sequence[SetData]) -> SetData | None:
        """One set for this and ``others`` with unknown dependence, if that loses nothing."""
        return None

    @property
    def by_coordinate(self) -> bool:
        """Whether all that the set states, but for independence, is about single coordinates."""
        return False

    def components(self) -> Ints:
        """Label the coordinates so that nothing is known about dependence across labels."""
        unrelated = self.by_coordinate and not self.independent
        return np.arange(self.size) if unrelated else np.zeros(self.size, dtype=np.int64)

    def member(self, coordinates: Ints) -> Law:
        """Some law of the set, for the coordinates on which a worst case does not depend."""
        if self.may_be_constant:
            return Discrete(coordinates, self.center[None, coordinates], np.ones(1))
        raise UnsupportedError(
            f"Every law of this {self.name} gives the same value, and the package cannot "
            "construct one. Ask for the law of an expression that is not affine."
        )


class Relaxation(NamedTuple):
    """A larger set, and the knowledge that it forgets, such as ``"independence"``."""

    larger: SetData
    forgets: str
