"""What every set tells the rest of the package about itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Layout, Shape
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.estimation.display import as_html, cells


class UncertaintySet:
    """Base class of all sets: immutable, validated data about one random array.

    A subclass validates its arguments and hands the results to `_freeze`. The attributes with a
    leading underscore are for the rules, and are flat in C order.
    """

    _shown: ClassVar[tuple[str, ...]] = ()
    """The public attributes that describe the set, in the order of the constructor."""

    _layout: Layout
    _lower: Floats
    _upper: Floats
    """A box that holds the support. A coordinate with equal ends is read as a constant."""
    _mean: Floats | None = None
    """The mean, if every law in the set has the same one."""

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
        return self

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

    @property
    def _may_be_constant(self) -> bool:
        """Whether the point mass at the mean is in the set; `_member` must then return it."""
        return False

    def _constraints(self, z: Any) -> list[Any]:
        """CVXPY constraints on the flat ``z`` that, with the box, give the support's convex hull.

        They may bring variables of their own. There are none if the support is the box.
        """
        return []

    def _relaxed(self) -> tuple[UncertaintySet, str] | None:
        """A larger set of the same size that more rules know, and what it forgets.

        For example ``(bigger, "independence")``. A bound over the larger set is safe.
        """
        return None

    def _joined(self, others: Sequence[UncertaintySet]) -> UncertaintySet | None:
        """One vector set for this and ``others`` with unknown dependence, if that loses nothing."""
        return None

    def _components(self) -> np.ndarray:
        """Label the coordinates so that nothing is known about dependence across labels."""
        return np.zeros(self.size, dtype=np.int64)

    def _member(self, coordinates: Ints) -> Law:
        """Some law of the set, for the coordinates on which a worst case does not depend."""
        raise UnsupportedError(
            f"Every law of this {type(self).__name__} gives the same value, and the package cannot "
            "construct one. Ask for the law of an expression that is not affine."
        )

    def __repr__(self) -> str:
        with np.printoptions(threshold=8, edgeitems=2, precision=6):
            parts = [f"{name}={_short(getattr(self, name))}" for name in self._shown]
        return f"{type(self).__name__}({', '.join(parts)})"

    def _repr_html_(self) -> str:
        """A row for each entry, and in the title what does not go by entry."""
        columns, others = {}, []
        for name in self._shown:
            value = getattr(self, name)
            numeric = isinstance(value, float) or hasattr(value, "__array__")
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


def _short(value: Any) -> str:
    if hasattr(value, "__array__"):
        return " ".join(np.array2string(np.asarray(value), separator=", ").split())
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
