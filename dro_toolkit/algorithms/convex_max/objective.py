"""A convex CVXPY expression, compiled for quick values and subgradients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.algorithms.convex_max.steps import (
    AtomStep,
    OpaqueStep,
    is_plain_affine,
    step_for,
)
from dro_toolkit.arrays import Floats
from dro_toolkit.conic.cones import conic_form, stack

_DENSE_UP_TO = 20_000
_AGAINST_OVERFLOW = 1e-150
"""The factor on a subgradient that would overflow at full size."""


class Objective:
    """``expr`` as a function of the flat vector of ``variables``, at the parameters' values now.

    The state is that vector followed by the output of each nonlinear atom. The input of each
    atom, and the result, is affine in the state before it, and is kept as a matrix.
    """

    def __init__(self, expr: cp.Expression, variables: Sequence[cp.Variable]) -> None:
        self.expr = expr
        self.size = sum(v.size for v in variables)
        self._state = [cp.Variable(v.shape) for v in variables]
        self._seen: dict[int, cp.Expression] = {
            id(v): stand_in for v, stand_in in zip(variables, self._state, strict=True)
        }
        self._steps: list[AtomStep | OpaqueStep] = []
        self._inputs: list[cp.Expression] = []
        result = self._affine(expr)
        blocks = [*self._inputs, stack([result])]
        form = conic_form(self._state, [cp.hstack(blocks) >= 0])
        matrix = -form.matrix[:, form.columns]
        self._maps: list[tuple[Any, Any, Floats]] = []
        for block, end in zip(blocks, np.cumsum([b.size for b in blocks]), strict=True):
            rows = matrix[end - block.size : end]
            rows = rows.toarray() if np.prod(rows.shape) <= _DENSE_UP_TO else rows
            self._maps.append((rows, rows.T, form.offset[end - block.size : end]))
        ends = np.cumsum([self.size] + [v.size for v in self._state[len(variables) :]])
        self._outputs = [slice(ends[k], ends[k + 1]) for k in range(len(self._steps))]
        self._length = int(ends[-1])

    def value(self, x: Floats) -> float:
        """The value; infinite outside the domain and where it overflows."""
        with np.errstate(all="ignore"):
            return self._forward(x)[0]

    def subgradient(self, x: Floats) -> Floats | None:
        """A subgradient, or None where there is no finite one."""
        return self._subgradient(x, 1.0)

    def direction(self, x: Floats) -> Floats | None:
        """A positive multiple of a subgradient, which stays finite where the value only just is."""
        slope = self._subgradient(x, 1.0)
        return self._subgradient(x, _AGAINST_OVERFLOW) if slope is None else slope

    def _subgradient(self, x: Floats, scale: float) -> Floats | None:
        """``scale`` times a subgradient, by the chain rule from the result back to ``x``."""
        with np.errstate(all="ignore"):
            value, inputs = self._forward(x)
            if value == np.inf:
                return None
            weights = self._maps[-1][1] @ np.array([scale])
            for k in reversed(range(len(self._steps))):
                if (of_output := weights[self._outputs[k]]).any():
                    weights = weights + self._maps[k][1] @ self._steps[k].slope(
                        inputs[k], of_output
                    )
        return weights[: self.size] if np.isfinite(weights).all() else None

    def _forward(self, x: Floats) -> tuple[float, list[Floats]]:
        """The value, and the input of each step."""
        state = np.zeros(self._length)
        state[: self.size] = x[: self.size]
        inputs = []
        for step, (matrix, _, offset), output in zip(
            self._steps, self._maps[:-1], self._outputs, strict=True
        ):
            inputs.append(matrix @ state + offset)
            state[output] = step.value(inputs[-1])
            if not np.isfinite(state[output]).all():
                return np.inf, inputs
        matrix, _, offset = self._maps[-1]
        value = float((matrix @ state + offset)[0])
        return (value if np.isfinite(value) else np.inf), inputs

    def _affine(self, node: Any) -> cp.Expression:
        """Rewrite ``node`` as an affine expression of the state, adding a step for each atom."""
        if id(node) not in self._seen:
            if node.is_constant():
                affine = node if isinstance(node, cp.Constant) else cp.Constant(node.value)
            elif is_plain_affine(node):
                affine = node.copy([self._affine(arg) for arg in node.args])
            else:
                step = step_for(node)
                self._inputs.append(stack([self._affine(arg) for arg in step.inputs]))
                self._steps.append(step)
                affine = cp.Variable(node.shape)
                self._state.append(affine)
            self._seen[id(node)] = affine
        return self._seen[id(node)]
