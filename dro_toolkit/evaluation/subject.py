"""What a simulation measures: an expression, or by how much constraints are violated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import AtomKind, Equality, Inequality, atom_kind
from dro_toolkit.analysis.read import read, uncertains_in
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Layout
from dro_toolkit.atoms.atom import Operator
from dro_toolkit.atoms.request import as_expression
from dro_toolkit.errors import DROError, InvalidArgumentError, UnsupportedError
from dro_toolkit.labels.expressions import aligned
from dro_toolkit.sets.base import layout_of


@dataclass(frozen=True, eq=False)
class Subject:
    """``expr``; for constraints, it is positive where they fail."""

    expr: cp.Expression
    uncertains: list[Uncertain]
    terms: cp.Expression | None = None
    """For constraints, the size of what is added up in each entry, which sets its rounding."""

    @property
    def layout(self) -> Layout:
        """With the labels of an `Uncertain` if entry ``i`` depends on its entry ``i`` alone."""
        first = 0
        for z in self.uncertains:
            if z.set.labels and z.shape == self.expr.shape:
                try:
                    touched = read(self.expr, self.uncertains).touches[:, first : first + z.size]
                except DROError:
                    break
                if touched.nnz and touched.nnz == np.count_nonzero(touched.diagonal()):
                    return layout_of(z.set)
            first += z.size
        return Layout(self.expr.shape)


def read_subject(model: Any) -> Subject:
    """Read an expression, an objective, a constraint or a list of constraints."""
    items = list(model) if isinstance(model, list | tuple) else [model]
    terms = None
    if isinstance(model, cp.Problem):
        raise InvalidArgumentError(
            "expr is a problem; pass problem.objective, or those constraints that are uncertain."
        )
    if items and all(isinstance(item, cp.Constraint) for item in items):
        excesses, sizes = zip(*map(_excess, items), strict=True)
        expr, terms = _joined(excesses), _joined(sizes)
    else:
        given = model.expr if isinstance(model, cp.Minimize | cp.Maximize) else model
        expr = _opened(as_expression(given))
    if not (uncertains := uncertains_in(expr)):
        raise InvalidArgumentError("expr holds no Uncertain, so it does not vary; read its .value.")
    return Subject(expr, uncertains, terms)


def _joined(parts: Any) -> cp.Expression:
    return parts[0] if len(parts) == 1 else cp.hstack([cp.vec(p, order="C") for p in parts])


def _opened(expr: cp.Expression) -> cp.Expression:
    """Put each operator's argument in its place, unless random data stand outside operators."""
    copies: dict[int, cp.Expression] = {}

    def copied(node: Any) -> Any:
        if id(node) not in copies:
            if isinstance(node, Operator):
                copies[id(node)] = _argument(node)
            else:
                args = [copied(arg) for arg in node.args]
                same = all(new is old for new, old in zip(args, node.args, strict=True))
                copies[id(node)] = node if same else node.copy(args)
        return copies[id(node)]

    return aligned(expr if uncertains_in(expr) else copied(expr)).expr


def _argument(operator: Operator) -> cp.Expression:
    request = operator.plan.request
    plain = request.operator in ("expectation", "cvar", "quantile", "value")
    if not plain or request.given or request.expr.shape != operator.shape:
        raise UnsupportedError(
            f"This {request.name} has no value at a single draw; simulate the expression or the "
            "constraints inside it."
        )
    return request.expr


def _excess(constraint: Any) -> tuple[cp.Expression, cp.Expression]:
    """What is positive where the constraint fails, and the size of its terms."""
    first = constraint.args[0]
    if isinstance(first, Operator) and first.plan.request.name in ("chance", "robust"):
        request = first.plan.request
        equation = isinstance(constraint, Equality)
        return _excess(request.expr == 0 if equation else request.expr <= 0)
    if isinstance(constraint, cp.SOC):
        height, legs = map(_opened, constraint.args)
        norms = cp.norm(legs, 2, axis=constraint.axis if legs.ndim == 2 else None)
        return _excess(norms <= height)
    if isinstance(constraint, cp.PSD):
        expr = _opened(constraint.expr)
        return -cp.lambda_min((expr + expr.T) / 2), cp.max(_magnitude(expr))
    if isinstance(constraint, Equality | cp.Zero):
        expr = _opened(constraint.expr)
        return cp.abs(expr), cp.maximum(_magnitude(expr), 1) * 10
    if isinstance(constraint, Inequality | cp.NonNeg | cp.NonPos):
        expr = _opened(constraint.expr)
        return _opened(-expr) if isinstance(constraint, cp.NonNeg) else expr, _magnitude(expr)
    raise UnsupportedError(
        f"A {type(constraint).__name__} constraint cannot be simulated; write it with <=, >=, == "
        "or >>."
    )


def _magnitude(expr: cp.Expression) -> cp.Expression:
    if atom_kind(expr) in (AtomKind.ADD, AtomKind.NEGATE):
        return sum(map(_magnitude, expr.args))
    return cp.abs(expr)
