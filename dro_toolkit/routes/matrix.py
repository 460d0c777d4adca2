"""The rules for a quadratic form with an uncertain matrix, which join the route of every set."""

from __future__ import annotations

from dataclasses import replace

from dro_toolkit.planning.route import Route, Routes
from dro_toolkit.planning.rule import Only, Rows
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.matrix.closed_forms import MatrixInBall, MatrixInBox
from dro_toolkit.rules.matrix.lifting import KnownVector, MatrixLifting
from dro_toolkit.rules.support.structure import Separable

_FEW = 3
"""With so many coordinates, second-order cones at the vertices are tried before the lifting."""


def with_matrices(routes: Routes) -> Routes:
    """The routes with these rules in their places."""
    return {
        kind: {operator: _joined(route, operator) for operator, route in listed.items()}
        for kind, listed in routes.items()
    }


def _has_many_coordinates(task: Task) -> Rows:
    return bool(task.form.terms) and task.form.dimension > _FEW


def _joined(route: Route, operator: str) -> Route:
    exact, tight = [KnownVector(), *route.exact], list(route.tight)
    if operator == "probability":
        return replace(route, exact=exact)
    for place, rule in enumerate(route.exact, 2):
        if isinstance(rule, Separable):
            lifting = Only(MatrixLifting(), _has_many_coordinates)
            exact[place:place] = [MatrixInBox(), MatrixInBall(), lifting]
            tight.append(MatrixInBox(exact=False))
    return replace(
        route, exact=[*exact, MatrixLifting()], tight=[*tight, MatrixLifting(exact=False)]
    )
