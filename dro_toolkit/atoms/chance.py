"""Chance constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import Equality, Inequality
from dro_toolkit.analysis.by_row import in_row_order
from dro_toolkit.analysis.text import type_name
from dro_toolkit.arrays import Floats, Layout, Shape, as_floats, flag, labels_of, probabilities
from dro_toolkit.atoms.atom import make_atom
from dro_toolkit.atoms.request import Request, as_options
from dro_toolkit.atoms.settings import read_eps
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Options, Task
from dro_toolkit.rules.reductions.bonferroni import weighted_bonferroni

_JOINT_RULES = ("bonferroni", "nested", "product", "risk-sharing", "scaled-cvar")


def chance(
    constraints: Any,
    eps: Any,
    *,
    joint: bool | None = None,
    method: str = "auto",
    weights: Any = None,
    scaling: Any = None,
    max_size: int | None = None,
    accuracy: float | None = None,
) -> cp.Constraint:
    """One constraint: the inequalities hold with probability at least ``1 - eps`` under every law.

    The result is exact or safe, and `explain` says which. It reads ``margin <= 0``, where the
    margin (``.expr``) bounds the worst-case quantile of the violation, so ``.dual_value`` is the
    price of tightening the inequalities by one unit (of the scaled rows, under a scaled CVaR).

    Parameters
    ----------
    constraints
        An inequality written with ``<=`` or ``>=``, of any shape, or a list of them. Each entry is
        a *row*. The rows of a list are laid end to end, each array in C order.
    eps
        The probability of violation that is allowed, strictly between 0 and 1. With
        ``joint=False`` it may be one for each row, or one for each inequality of a list. It may be
        a ``cp.Parameter``.
    joint
        True if all rows must hold at once, False if each on its own. Needed for several rows.
    method
        ``"auto"`` takes an exact rule where there is one, else the tightest tractable safe one.
        ``"exact"`` raises rather than approximate. ``"cvar"``, ``"exp-polynomial"``,
        ``"bernstein"``, ``"bernstein-soc"``, ``"ball-box"`` and ``"budget"`` force a rule for
        single rows; ``"product"``, ``"risk-sharing"``, ``"cvar"``, ``"scaled-cvar"`` and
        ``"bonferroni"`` one for a joint constraint. ``"mixed-integer"`` is the exact form over
        `Scenarios`, `Divergence` and `Wasserstein`, for variables that are declared with bounds;
        no other method adds integer variables.
    weights
        With ``joint=True``: Bonferroni's rule, with ``eps`` divided in proportion to these
        positive numbers, one for each row or for each inequality of a list.
    scaling
        With ``joint=True``: the CVaR of the largest violation, each row multiplied by its positive
        number. `tune_scaling` finds good ones.
    max_size
        Replaces the size limit of each rule that has one, in that rule's unit.
    accuracy
        How close a safe rule that converges, such as ``"chords"``, comes to the exact one.
    """
    violations = _violations(constraints)
    expr = _end_to_end(violations)
    if joint is None and expr.size > 1:
        raise InvalidArgumentError(
            f"constraints has {expr.size} rows, so joint must be given: joint=True if all must "
            "hold at once with probability 1 - eps, joint=False if each on its own."
        )
    options = replace(as_options(max_size, accuracy), sign_only=True)
    if joint is not None and flag("joint", joint, InvalidArgumentError):
        return _joint(violations, expr, eps, method, weights, scaling, options)
    if weights is not None or scaling is not None:
        raise InvalidArgumentError(
            f"{'scaling' if weights is None else 'weights'} is given, but applies only with "
            "joint=True. For rows on their own, give one eps for each row."
        )
    levels = read_eps(eps, partial(_eps_by_row, violations))
    request = Request("chance", "quantile", expr, eps=levels, method=method, options=options)
    return make_atom(request) <= 0


@dataclass(frozen=True, eq=False)
class JointRequest(Request):
    """The quantile of the largest entry of ``expr``."""

    weights: Floats | None = None
    scaling: Floats | None = None

    @property
    def shape(self) -> Shape:
        return ()

    def rows(self) -> Task:
        """The task with one row for each inequality, before any scaling."""
        task = super().task()
        return task.on(task.form, np.zeros(task.size, dtype=np.int64))

    def task(self) -> Task:
        rows = self.rows()
        form = rows.form if self.scaling is None else rows.form * self.scaling
        options = replace(self.options, joint=True)
        if self.method in _JOINT_RULES and np.count_nonzero(form.dimension) <= 1:
            rows = rows.unforced()  # There is no risk to divide.
        return rows.on(form.largest(np.array([form.size])), np.array([0]), options=options)

    def counterpart(self) -> Counterpart:
        if self.weights is not None:
            return weighted_bonferroni(self.rows(), self.weights)
        return self.task().plan()


def _joint(
    violations: list[cp.Expression],
    expr: cp.Expression,
    eps: Any,
    method: str,
    weights: Any,
    scaling: Any,
    options: Options,
) -> cp.Constraint:
    level = read_eps(eps, _joint_eps)
    if weights is not None and scaling is not None:
        raise InvalidArgumentError(
            "weights and scaling are both given, but belong to different rules: weights to "
            "'bonferroni' and scaling to 'cvar'. Leave one out."
        )
    if weights is not None and method in ("exact", "product", "risk-sharing"):
        raise InvalidArgumentError(
            f"weights fix each row's share of eps, which method={method!r} does not allow. "
            "Leave weights out, or use method='bonferroni'."
        )
    if scaling is not None and method not in ("auto", "cvar"):
        raise InvalidArgumentError(
            f"scaling belongs to method='cvar', but method is {method!r}. Leave one out."
        )
    request = JointRequest(
        "chance",
        "quantile",
        expr,
        eps=level,
        method=method if scaling is None else "cvar",
        options=options,
        weights=_positive("weights", weights, violations),
        scaling=_positive("scaling", scaling, violations),
    )
    return make_atom(request) <= 0


def _joint_eps(eps: Any) -> Floats:
    if as_floats("eps", eps).size != 1:
        raise InvalidArgumentError(
            "eps must be one number with joint=True. To divide it among the rows give weights; "
            "for one level a row use joint=False."
        )
    return probabilities("eps", np.squeeze(eps))


def _eps_by_row(violations: list[cp.Expression], eps: Any) -> Floats:
    probabilities("eps", eps, as_floats("eps", eps).shape)
    return _by_row("eps", eps, violations)


def _violations(constraints: Any) -> list[cp.Expression]:
    """For each inequality, the expression that is positive where it fails."""
    if not isinstance(constraints, list | tuple):
        return [_violation("constraints", constraints)]
    if not constraints:
        raise InvalidArgumentError("constraints is empty; give at least one inequality.")
    return [_violation(f"constraints[{k}]", item) for k, item in enumerate(constraints)]


def _end_to_end(violations: list[cp.Expression]) -> cp.Expression:
    if len(violations) == 1:
        return violations[0]
    return cp.hstack([cp.vec(violation, order="C") for violation in violations])


def _violation(name: str, item: Any) -> cp.Expression:
    if isinstance(item, Inequality | cp.NonNeg):
        if item.size == 0:
            raise InvalidArgumentError(f"{name} has shape {item.shape}, so it has no rows.")
        return -item.expr if isinstance(item, cp.NonNeg) else item.expr
    if isinstance(item, Equality | cp.Zero):
        raise InvalidArgumentError(
            f"{name} is an equation, but must be an inequality. Allow a tolerance, as in "
            "abs(lhs - rhs) <= tolerance, or use robust to impose it on the whole support."
        )
    raise InvalidArgumentError(
        f"{name} is of type {type_name(item)}, but must be a CVXPY inequality written with "
        "<= or >=, such as demand <= stock."
    )


def _by_row(name: str, value: Any, violations: list[cp.Expression]) -> Floats:
    """One number for each row, from one for all, one a row, or one for each inequality."""
    value = in_row_order(name, value, _end_to_end(violations)) if labels_of(value) else value
    if len(violations) == 1:
        given = as_floats(name, value)
        return Layout(violations[0].shape).align(name, given.item() if given.size == 1 else given)
    given, sizes = as_floats(name, value), [violation.size for violation in violations]
    if given.shape == (len(violations),):
        return np.repeat(given, sizes)
    if given.shape not in ((), (sum(sizes),)):
        raise InvalidArgumentError(
            f"{name} has shape {given.shape}, but must be one number, one for each of the "
            f"{len(violations)} inequalities, or one for each of the {sum(sizes)} rows."
        )
    return np.broadcast_to(given, sum(sizes)).copy()


def _positive(name: str, value: Any, violations: list[cp.Expression]) -> Floats | None:
    if value is None:
        return None
    given = as_floats(name, value)
    holds = (given > 0) & np.isfinite(given)
    Layout(given.shape).require(
        holds, name, given, "must be positive and finite.", InvalidArgumentError
    )
    return _by_row(name, value, violations)
