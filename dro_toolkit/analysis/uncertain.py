"""The leaf that stands for random data in a CVXPY expression."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from dro_toolkit.errors import DROError, InvalidArgumentError
from dro_toolkit.sets.base import UncertaintySet


class Uncertain(cp.Parameter):
    """A random array whose law is only known to lie in ``set``.

    Use it like a ``cp.Parameter``, inside an operator such as `sup_expectation`. It has no value,
    so a problem that holds one outside any operator fails with a `DROError`. One `Uncertain` used
    twice is the same random array; nothing is assumed about the dependence between two.
    """

    def __init__(self, set: UncertaintySet, name: str | None = None) -> None:
        if not isinstance(set, UncertaintySet):
            raise InvalidArgumentError(
                f"set is of type {type(set).__name__}, but must be a set such as "
                "MeanMAD(mean, mad) or Chebyshev(mean, cov)."
            )
        if name is not None and not isinstance(name, str):
            raise InvalidArgumentError(f"name is {name!r}, but must be a string.")
        self._set = set
        super().__init__(set.shape, name=name)
        self._name = name or f"z{self.id}"

    @property
    def set(self) -> UncertaintySet:
        """The set that holds the law."""
        return self._set

    @property
    def value(self) -> Any:
        raise DROError(
            f"The Uncertain {self.name()} is used outside any operator, where it has no value. "
            "Wrap the expression in sup_expectation, sup_cvar or sup_value, or the constraint in "
            "chance or robust. For a DecisionRule, use .at(scenario)."
        )

    @value.setter
    def value(self, _: Any) -> None:
        raise DROError(
            f"The Uncertain {self.name()} cannot be given a value; use a cp.Parameter for known "
            "data, or a set without dispersion."
        )

    def __getitem__(self, key: Any) -> cp.Expression:
        """Index by position, or by text labels if the set has them."""
        parts = key if isinstance(key, tuple) else (key,)
        if any(map(_is_text, parts)):
            key = tuple(
                self._positions(axis, k) if _is_text(k) else k for axis, k in enumerate(parts)
            )
        return super().__getitem__(key)

    def _positions(self, axis: int, key: Any) -> Any:
        labels = self._set.labels
        known = labels[axis].tolist() if labels and axis < len(labels) else []
        wanted = [key] if isinstance(key, str) else key
        if missing := [label for label in wanted if label not in known]:
            raise InvalidArgumentError(
                f"{self.name()} has no label {missing[0]!r} on axis {axis}; index it by position, "
                "or build its set from pandas objects with that label."
            )
        return known.index(key) if isinstance(key, str) else [known.index(label) for label in key]

    def __repr__(self) -> str:
        return f"Uncertain({self._set!r}, name={self.name()!r})"


def _is_text(key: Any) -> bool:
    return isinstance(key, str) or (isinstance(key, list) and any(isinstance(k, str) for k in key))
