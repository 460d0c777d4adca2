"""Decisions that wait for the uncertain data, as affine functions of it."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import Wrap
from dro_toolkit.analysis.leaves import present_value
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.read import uncertains_in
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Layout, as_floats, count, labels_of, reindex
from dro_toolkit.errors import DROError, InvalidArgumentError
from dro_toolkit.sets.base import layout_of


class DecisionRule(Wrap):
    """The expression ``intercept + coefficients @ z``, whose two parts the solver chooses.

    Use it inside the operators, as you would the `Uncertain` itself.

    Parameters
    ----------
    shape
        The shape of the decision.
    z
        The `Uncertain` that the decision may react to, or an expression of `Uncertain` leaves
        without variables, such as ``cp.hstack([demand, price])``.
    depends_on
        A boolean mask that broadcasts to ``shape + z.shape``: which entry may see which coordinate.
        ``np.tri(T, k=-1, dtype=bool)`` lets each period see the earlier ones. Default: all.
    """

    def __init__(
        self, shape: int | tuple[int, ...], z: cp.Expression, depends_on: Any = None
    ) -> None:
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        shape = tuple(count("shape", size) for size in sizes)
        if not isinstance(z, cp.Expression) or z.variables() or not uncertains_in(z):
            raise InvalidArgumentError(
                "z must be an Uncertain, or an expression of Uncertain leaves without variables."
            )
        self._layout = layout_of(z.set) if isinstance(z, Uncertain) else Layout(z.shape)
        mask = self._mask(depends_on, shape + z.shape).reshape(-1, z.size)
        rows, cols = np.nonzero(mask)
        self._intercept, entries = cp.Variable(shape), Vector.zeros(mask.size)
        expr = self._intercept
        if len(rows):
            slopes = cp.Variable(len(rows))
            entries = Vector.of(slopes).add_up(rows * z.size + cols, mask.size)
            seen = cp.multiply(slopes, cp.vec(z, order="C")[cols])
            expr = expr + Vector.of(seen).add_up(rows, len(mask)).expr(shape)
        self._slopes = entries.expr(shape + z.shape)
        super().__init__(expr)

    def _mask(self, depends_on: Any, shape: tuple[int, ...]) -> np.ndarray:
        if depends_on is None:
            return np.ones(shape, dtype=bool)
        if self._layout.labels and labels_of(depends_on):
            depends_on = reindex(
                "depends_on", depends_on, self._layout.labels, InvalidArgumentError
            )
        mask = as_floats("depends_on", np.asarray(depends_on))
        rule = "a mask holds True and False only."
        Layout(mask.shape).require(
            (mask == 0) | (mask == 1), "depends_on", mask, rule, InvalidArgumentError
        )
        return Layout(shape).align("depends_on", mask).astype(bool)

    @property
    def intercept(self) -> cp.Variable:
        """The decision at ``z = 0``."""
        return self._intercept

    @property
    def coefficients(self) -> cp.Expression:
        """The slopes, of shape ``shape + z.shape``; zero where the mask is False."""
        return self._slopes

    def at(self, scenario: Any) -> Any:
        """The decision, as numbers, for one value of ``z`` or for many, one a row."""
        layout = self._layout
        if layout.labels and labels_of(scenario):
            scenario = reindex("scenario", scenario, layout.labels, InvalidArgumentError)
        values = as_floats("scenario", scenario)
        many = values.ndim == len(layout.shape) + 1 and values.shape[1:] == layout.shape
        rows = values.reshape(len(values), -1) if many else layout.align("scenario", values)[None]
        if self._intercept.value is None:
            raise DROError("The DecisionRule has no coefficients yet; solve the problem first.")
        slopes = present_value(self._slopes).reshape(self.size, layout.size)
        decisions = present_value(self._intercept).ravel() + rows @ slopes.T
        return decisions.reshape(-1, *self.shape) if many else Layout(self.shape).wrap(decisions[0])

    def name(self) -> str:
        return f"rule{self.id}"

    def copy(self, args: Any = None, id_objects: Any = None) -> cp.Expression:
        return self if args is None else args[0]
