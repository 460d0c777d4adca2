"""What the sets that state only a support have in common."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Layout
from dro_toolkit.conic.region import Support
from dro_toolkit.conic.standard import standardised, without_epigraphs
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.supports.enclosure import implied_box, tightened


class SupportSet(UncertaintySet):
    """Every law on a closed convex set, the point masses among them."""

    _center: Floats
    """A point well inside the set."""
    _is_box: bool
    """Whether the set is all of its box."""

    def _components(self) -> np.ndarray:
        return np.arange(self.size) if self._is_box else super()._components()

    def _member(self, coordinates: Ints) -> Law:
        return Discrete(coordinates, self._center[None, coordinates], np.ones(1))


class ConicSet(SupportSet):
    """A set that is given by constraints, and kept in conic form."""

    _support: Support

    def _store(self, layout: Layout, stated: Support, **attributes: Any) -> None:
        """``stated`` has the user's units, and a basis that selects columns."""
        stated = without_epigraphs(stated)
        support = standardised(stated, type(self).__name__)
        lower, upper = implied_box(stated)
        is_box = (
            stated.cones.polyhedral
            and stated.width == layout.size
            and bool((np.diff(stated.matrix.indptr) <= 1).all())
        )
        if not is_box:
            lower, upper = tightened(support, lower, upper)
        self._freeze(
            _layout=layout,
            _support=support,
            _center=np.clip(support.center, lower, upper),
            _lower=lower,
            _upper=upper,
            _is_box=is_box,
            **attributes,
        )

    def _constraints(self, z: Any) -> list[Any]:
        return [] if self._is_box else self._support.containing(z)


def middle_of(lower: Floats, upper: Floats) -> Floats:
    """The middle of each interval; the finite end of a half-line, and 0 on the whole line."""
    low = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
    return low / 2 + np.where(np.isfinite(upper), upper, low) / 2
