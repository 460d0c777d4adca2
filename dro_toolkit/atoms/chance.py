"""Chance constraints."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from dro_toolkit.arrays import probabilities
from dro_toolkit.atoms.atom import make_atom
from dro_toolkit.atoms.request import Request
from dro_toolkit.errors import InvalidArgumentError


def chance(constraints: Any, eps: Any, *, method: str = "auto") -> cp.Constraint:
    """One constraint which says that an inequality holds with probability at least ``1 - eps``."""
    if not isinstance(constraints, cp.constraints.Inequality) or constraints.size > 1:
        raise InvalidArgumentError("constraints must be one inequality, written with <= or >=.")
    levels = probabilities("eps", eps, constraints.shape)
    return (
        make_atom(Request("chance", "quantile", constraints.expr, eps=levels, method=method)) <= 0
    )
