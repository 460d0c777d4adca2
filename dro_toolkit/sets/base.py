"""What all public sets share: immutability, a shape with labels, and a display."""

from __future__ import annotations

import copy
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Layout, Shape
from dro_toolkit.estimation.display import as_html, cells
from dro_toolkit.set_data.base import SetData
from dro_toolkit.sets.family import Family


class UncertaintySet:
    """Base class of all sets: immutable, validated data about one random array.

    A subclass checks its arguments, and hands `_freeze` the user's `Layout` and the `SetData`
    that the rules work on.
    """

    _shown: ClassVar[tuple[str, ...]] = ()
    """The public attributes that describe the set, in the order of the constructor."""

    _layout: Layout
    _data: SetData
    _family: Family | None = None
    """If its size is a parameter; `data_of` then has the data at the present value."""

    def _freeze(self, **attributes: Any) -> None:
        for value in attributes.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable; build a new one instead.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        if self._family is None:
            return self
        twin = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin

    @property
    def shape(self) -> Shape:
        """The shape of the random array."""
        return self._layout.shape

    @property
    def size(self) -> int:
        """The number of entries of the random array."""
        return self._layout.size

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """One pandas index for each axis, if the data had labels."""
        return self._layout.labels

    def __repr__(self) -> str:
        with np.printoptions(threshold=8, edgeitems=2, precision=6):
            parts = [f"{name}={_short(getattr(self, name))}" for name in self._shown]
        return f"{type(self).__name__}({', '.join(parts)})"

    def _repr_html_(self) -> str:
        """A row for each entry, and in the title what does not go by entry."""
        columns, others = {}, []
        for name in self._shown:
            value = getattr(self, name)
            numeric = isinstance(value, float) or _is_array(value)
            if name == "cov" and value is not None:
                columns["std"] = np.sqrt(np.diag(np.atleast_2d(value)))
                others += [f"a {self.size} x {self.size} covariance"] * (self.size > 1)
            elif numeric and np.shape(value) == self.shape:
                columns[name] = np.ravel(value)
            elif numeric and np.size(value) > 8:
                others.append(f"{name} of shape {np.shape(value)}")
            elif value is not None and name != "shape":
                others.append(f"{name}={_short(value)}")
        title = type(self).__name__ + (f" of shape {self.shape}" if self.shape else "")
        rows = cells(self._layout, columns) if columns or self.labels else [[]]
        return as_html(", ".join([title, *others]), rows)


def data_of(public: UncertaintySet) -> Any:
    """The `SetData` of a set: all that the rules may know of it."""
    return public._data if public._family is None else public._family.present()


def family_of(public: UncertaintySet) -> Family | None:
    """The data of a set for each value of its size, if that is a parameter."""
    return public._family


def layout_of(public: UncertaintySet) -> Layout:
    """The shape and the labels in which the user stated a set."""
    return public._layout


def _is_array(value: Any) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, cp.Expression)


def _short(value: Any) -> str:
    if isinstance(value, cp.Expression):
        return str(value)
    if _is_array(value):
        return " ".join(np.array2string(np.asarray(value), separator=", ").split())
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
