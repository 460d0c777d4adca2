"""The laws of a set, given an event."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.sets.base import UncertaintySet, data_of
from dro_toolkit.sets.family import Family
from dro_toolkit.sets.formulas import read_event


class Conditional(UncertaintySet):
    """The laws of ``z`` given an event, for all laws of ``base`` under which it is possible.

    Parameters
    ----------
    base
        What is known of ``z`` before the event.
    event
        A function from a CVXPY expression of the shape of ``base`` to a list of linear
        constraints, all of which hold: ``lambda z: [z[1] >= 4]``. They hold numbers, but no
        variables or parameters. An event that no law of ``base`` allows is refused.
    """

    _shown = ("base", "event")
    base: UncertaintySet
    _data: ConditionalData

    def __init__(self, base: UncertaintySet, event: Callable[[Any], Any]) -> None:
        if not isinstance(base, UncertaintySet):
            raise InvalidSetError(
                f"base is of type {type(base).__name__}, but must be a set such as "
                "Chebyshev(mean, cov). For an Uncertain, pass given= to the operator."
            )
        faces, limits = read_event(event, base._layout)
        if (family := base._family) is not None:
            given = partial(_given, family.build, faces, limits)
            self._freeze(_family=Family(family.setting, given))
        self._freeze(
            _layout=base._layout,
            _data=ConditionalData.of(data_of(base), faces, limits),
            base=base.base if isinstance(base, Conditional) else base,
        )

    @property
    def event(self) -> Callable[[Any], list[cp.Constraint]]:
        """The event, as a function that returns linear constraints."""
        return _Event(data_of(self).faces, data_of(self).limits)


def _given(build: Callable[[float], Any], faces: Floats, limits: Floats, size: float) -> Any:
    return ConditionalData.of(build(size), faces, limits)


class _Event:
    def __init__(self, faces: Floats, limits: Floats) -> None:
        self.faces, self.limits = faces, limits

    def __call__(self, z: Any) -> list[cp.Constraint]:
        return [self.faces @ cp.vec(z, order="C") <= self.limits] if len(self.limits) else []

    def __repr__(self) -> str:
        shown = []
        for face, limit in zip(self.faces[:4], self.limits, strict=False):
            at = np.flatnonzero(face)
            sign = np.sign(face[at[0]])
            names = [f"z[{j}]" if len(face) > 1 else "z" for j in at[:4]]
            terms = [f"{sign * face[j]:g} {name}" for j, name in zip(at, names, strict=False)]
            left = " + ".join(term.removeprefix("1 ") for term in terms) + " ..." * (len(at) > 4)
            shown.append(f"{left} {'<=' if sign > 0 else '>='} {sign * limit + 0:g}")
        return f"[{', '.join(shown)}{', ...' * (len(self.limits) > 4)}]"
