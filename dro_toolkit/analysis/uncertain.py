"""The leaf that stands for random data in a CVXPY expression."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from dro_toolkit.errors import DROError, InvalidArgumentError
from dro_toolkit.labels.axes import axes_from
from dro_toolkit.labels.expressions import LabelledOperators
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.supports.convex_set import DISCRETE


class Uncertain(LabelledOperators, cp.Parameter):
    """A random array whose law is only known to lie in ``set``.

    Use it like a ``cp.Parameter``, inside an operator such as `sup_expectation`. It has no value,
    so a problem that holds one outside any operator fails with a `DROError`. One `Uncertain` used
    twice is the same random array; nothing is assumed about the dependence between two.

    If the set has labels, it can be indexed by them, and a pandas object or another `Uncertain`
    that it meets in arithmetic or in a comparison is matched by label.
    """

    def __init__(self, set: UncertaintySet, name: str | None = None, **attributes: Any) -> None:
        if attributes.keys() & {"boolean", "integer"}:
            raise InvalidArgumentError(f"An Uncertain cannot be binary or integer. {DISCRETE}")
        if attributes:
            raise InvalidArgumentError(
                f"An Uncertain takes no {next(iter(attributes))}=; its set states its shape and "
                "its range."
            )
        if _is_law(set):
            raise InvalidArgumentError(
                f"set is a known law ({type(set).__name__}), not a set of laws. Give points "
                "of it, as in Scenarios(law.rvs(1000)) or Scenarios(points, weights); or keep only "
                "its moments, with MeanMAD.from_distribution or Chebyshev.from_distribution."
            )
        if not isinstance(set, UncertaintySet):
            raise InvalidArgumentError(
                f"set is of type {type(set).__name__}, but must be a set such as "
                "MeanMAD(mean, mad), Chebyshev(mean, cov), or Scenarios(points) for a table."
            )
        if name is not None and not isinstance(name, str):
            raise InvalidArgumentError(f"name is {name!r}, but must be a string.")
        self._set = set
        super().__init__(set.shape, name=name)
        self._name = name or f"z{self.id}"
        self._axes = axes_from(set.labels, f"the Uncertain {self._name}", self.id)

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

    def is_hermitian(self) -> bool:
        """Lets a square matrix stand in ``cp.quad_form``, where only its symmetric part counts."""
        return self.size == 1 or (self.ndim == 2 and self.shape[0] == self.shape[1])

    def __repr__(self) -> str:
        return f"Uncertain({self._set!r}, name={self.name()!r})"


def _is_law(value: Any) -> bool:
    """Whether it can be sampled, as SciPy's laws and a `Distribution` can; or a list of such."""
    if isinstance(value, list | tuple | dict):
        return any(map(_is_law, value.values() if isinstance(value, dict) else value))
    return hasattr(value, "rvs") or (hasattr(value, "sample") and not hasattr(value, "axes"))
