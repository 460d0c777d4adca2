"""The parameters that the package adds to a problem, whose values it computes from the user's."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Shape
from dro_toolkit.errors import UnsupportedError


class DerivedParameter(cp.CallbackParam):
    """``callback()``, a function of the parameters among ``inputs`` with no known derivative.

    CVXPY differentiates as if each parameter were free, so it would leave out what passes through
    this one. ``Problem.backward`` sets the ``gradient`` of every parameter and
    ``Problem.derivative`` reads its ``delta``; both are refused here if that would give a wrong
    number. Without inputs it is a constant, and nothing is left out.
    """

    def __init__(
        self,
        callback: Callable[[], Any],
        shape: Shape,
        inputs: Iterable[cp.Expression] = (),
        nonneg: bool = False,
    ) -> None:
        self.sources: list[cp.Parameter] = [
            source
            for leaf in inputs
            if isinstance(leaf, cp.Parameter)
            for source in (leaf.sources if isinstance(leaf, DerivedParameter) else [leaf])
        ]
        super().__init__(callback, shape, name="computed_by_dro_toolkit", nonneg=nonneg)

    def name(self) -> str:
        """While a source has no value, CVXPY's error names it. ``param_dict`` keeps them apart."""
        unset = (f"{p.name()} in an operator" for p in self.sources if p.value is None)
        return next(unset, super().name())

    @property
    def gradient(self) -> None:
        return None

    @gradient.setter
    def gradient(self, gradient: Any) -> None:
        if gradient is not None and self.sources:
            raise _no_derivative(self.sources)

    @property
    def delta(self) -> None:
        if moved := [p for p in self.sources if p.delta is not None and np.any(p.delta)]:
            raise _no_derivative(moved)

    @delta.setter
    def delta(self, delta: Any) -> None:
        """Its change follows from that of its sources."""


def _no_derivative(parameters: list[cp.Parameter]) -> UnsupportedError:
    names = ", ".join(dict.fromkeys(parameter.name() for parameter in parameters))
    return UnsupportedError(
        f"The problem cannot be differentiated with respect to {names}: a worst case is computed "
        "from its value outside the solver. Take finite differences of two solves, or write its "
        ".value in the operator to differentiate with respect to the other parameters."
    )
