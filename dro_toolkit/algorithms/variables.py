"""Read and write the values of CVXPY variables."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Mask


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
