"""CVXPY variables as one flat vector, and constraints on them as matrices."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.sets.supports.cones import compiled


def dense(value: Any) -> Any:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def value_of(variable: cp.Variable) -> Any:
    """The present value, without the warning that a sparse variable gives."""
    if variable.sparse_idx is None:
        return variable.value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return variable.value


def read(variables: Sequence[cp.Variable]) -> Floats:
    """The present values as one vector."""
    return np.concatenate([dense(value_of(v)).ravel() for v in variables]).astype(float)


def split(flat: Floats, variables: Sequence[cp.Variable]) -> dict[cp.Variable, Floats]:
    """Undo `read`: one array for each variable."""
    pieces = np.split(flat.copy(), np.cumsum([v.size for v in variables])[:-1])
    return {v: piece.reshape(v.shape) for v, piece in zip(variables, pieces, strict=True)}


def marked(variable: cp.Variable, attribute: str) -> Mask:
    """The entries that are ``"integer"`` or ``"boolean"``, flat."""
    mask = np.zeros(variable.shape or (1,), dtype=bool)
    if variable.attributes[attribute] is True:
        mask[...] = True
    elif variable.attributes[attribute]:
        mask[tuple(getattr(variable, f"{attribute}_idx"))] = True
    return mask.ravel()


@dataclass(frozen=True, eq=False)
class ConicForm:
    """The set of ``v[columns]`` with ``offset - matrix @ v`` in a product of cones.

    The cones come in Clarabel's order: zero, nonnegative, second-order, semidefinite,
    exponential, power.
    """

    matrix: sp.csr_array
    offset: Floats
    cones: Any
    columns: Ints
    _compiled: tuple[cp.Problem, Any, dict[str, Any]]

    def inner_point(self, seconds: float) -> Floats:
        """Where an interior-point method ends without an objective. The caller must check it."""
        problem, chain, data = self._compiled
        flat = {**data, "c": np.zeros_like(data["c"])}
        found = chain.solve_via_data(problem, flat, solver_opts={"time_limit": seconds})
        return np.array(found.x)


def conic_form(variables: Sequence[cp.Variable], constraints: list[cp.Constraint]) -> ConicForm:
    """Compile constraints on continuous variables, at the parameters' present values."""
    problem, chain, data, columns = compiled(variables, constraints)
    matrix = sp.csr_array(data["A"])
    matrix.eliminate_zeros()
    return ConicForm(matrix, data["b"], data["dims"], columns, (problem, chain, data))
