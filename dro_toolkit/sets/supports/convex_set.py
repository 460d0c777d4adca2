"""A set written with CVXPY constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Layout, count
from dro_toolkit.conic.cones import conic_form
from dro_toolkit.errors import InvalidArgumentError, InvalidSetError
from dro_toolkit.set_data.supports import ConicData
from dro_toolkit.sets.base import UncertaintySet

DISCRETE = (
    "List the possible values as the rows of Scenarios(points, weights), or state their convex "
    "hull, which has the same worst value for an expression that is convex in the data."
)
"""The way out for data that are binary or integer."""


class ConvexSet(UncertaintySet):
    """The arrays ``z`` of this shape that satisfy ``constraints(z)``.

    ``constraints`` is called once, with a CVXPY variable, and returns a list of DCP constraints.
    It may create continuous variables of its own; ``z`` is in the set if some value of those
    satisfies the constraints. Construction solves conic programmes, to find a point of the set
    and the range of each entry.
    """

    _shown = ("shape",)

    def __init__(self, shape: int | tuple[int, ...], constraints: Callable[[Any], Any]) -> None:
        layout = read_shape(shape)
        z = cp.Variable(layout.shape, name="z")
        listed = stated_constraints("constraints", constraints, z)
        check_constraints("constraints", listed, z)
        data = ConicData.of(type(self).__name__, conic_form([z], listed))
        self._freeze(_layout=layout, _data=data)


def read_shape(shape: Any) -> Layout:
    """The layout of a set that is given its shape."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    try:
        return Layout(tuple(count("shape", size) for size in sizes))
    except InvalidArgumentError as error:
        raise InvalidSetError(str(error)) from None


def stated_constraints(name: str, function: Any, z: cp.Variable) -> list[Any]:
    """What the argument ``name`` gives for ``z``, as a list that is not checked yet."""
    if not callable(function):
        raise InvalidSetError(
            f"{name} is a {type(function).__name__}, but must be a function of z, "
            "such as lambda z: [cp.norm(z) <= 1]."
        )
    try:
        stated = function(z)
    except (ValueError, IndexError, TypeError) as error:
        raise InvalidSetError(
            f"{name} fails for a {z.name()} of shape {z.shape}: {error}"
        ) from error
    return list(stated) if isinstance(stated, list | tuple) else [stated]


def check_constraints(name: str, constraints: list[Any], z: cp.Variable) -> None:
    """Require convex constraints in ``z``, finite numbers, and variables that are newer than it."""
    for k, constraint in enumerate(constraints):
        _check(constraint, f"{name}({z.name()})[{k}]", z)


def _check(constraint: Any, name: str, z: cp.Variable) -> None:
    if not isinstance(constraint, cp.Constraint):
        raise InvalidSetError(
            f"{name} is of type {type(constraint).__name__}, but must be a CVXPY constraint."
        )
    if constraint.parameters():
        raise InvalidSetError(
            f"{name} holds the parameter {constraint.parameters()[0].name()}, but a set cannot "
            "change. Use numbers, and build a new set for new values."
        )
    for variable in constraint.variables():
        if variable.id < z.id:
            raise InvalidSetError(
                f"{name} holds {variable.name()}, a variable from outside the function, but a set "
                "cannot depend on a decision. Create auxiliary variables inside the function."
            )
    if isinstance(constraint, cp.FiniteSet) or any(
        variable.attributes["boolean"] or variable.attributes["integer"]
        for variable in constraint.variables()
    ):
        raise InvalidSetError(
            f"{name} is {constraint}, which is not convex in continuous variables. {DISCRETE}"
        )
    if not constraint.is_dcp() or any(v.is_complex() for v in constraint.variables()):
        raise InvalidSetError(
            f"{name} is {constraint}, which is not convex by the DCP rules in real, continuous "
            "variables. Rewrite it, or state the convex hull of the set."
        )
    for constant in constraint.constants():
        values = constant.value.data if sp.issparse(constant.value) else constant.value
        if not np.isfinite(values).all():
            raise InvalidSetError(
                f"{name} holds a number that is not finite; leave out the entries without a limit."
            )
