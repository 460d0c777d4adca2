"""The law behind a worst case."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.scenarios import values_at
from dro_toolkit.analysis.text import leaf_name
from dro_toolkit.arrays import Floats
from dro_toolkit.atoms.atom import Operator, operators_in
from dro_toolkit.atoms.explain import roots_of
from dro_toolkit.bounds.cvar import cvar
from dro_toolkit.distributions.base import Discrete, Law, Mixture, Product
from dro_toolkit.distributions.distribution import Distribution
from dro_toolkit.errors import (
    DROError,
    InvalidArgumentError,
    SolveError,
    UnboundedError,
    UnsupportedError,
)
from dro_toolkit.planning.task import Task, completed
from dro_toolkit.sets.base import layout_of

_AGREEMENT = 1e-3
"""The share of its scale by which the value under a worst-case law may miss the worst case."""
_MOST_CHECKED = 200_000
"""The most numbers (points times coordinates) in a law that is checked."""
_LEAST_SPREAD = 1e-4
"""In that scale, a coordinate moves by at least this share of its size."""


def worst_case_distribution(atom: Any, index: Any = None) -> Distribution:
    """A law in the set that attains or approaches the worst case at the present decision.

    ``atom`` is the result of an operator, or a model that holds exactly one. For an array,
    ``index`` picks the entry; it may be left out for an expectation whose entries share a worst
    law. If the atom is a safe bound, the law is that of the true worst case, where that is known.
    """
    operator = atom if isinstance(atom, Operator) else only_operator(atom)
    request, values = operator.plan.request, operator.value
    if values is None:
        unset = next(leaf for leaf in operator.plan.inputs if leaf.value is None)
        raise DROError(f"{leaf_name(unset)} has no value; solve the problem or set it first.")
    rows = entries(operator, index)
    target = request.sense * float(np.ravel(values)[rows].sum())
    if np.isinf(target) and operator.plan.counterpart.exact:
        raise UnboundedError(f"{request.name} is infinite here, so no law attains it.")

    task = request.task()
    task = task.on(task.form.frozen())
    if operator.size == task.size:
        task = task.take(rows)
    if len(rows) > 1:
        if task.operator != "expectation":
            raise _needs_index(operator)
        task = task.on(task.form.add_up(np.zeros(len(rows), dtype=np.int64), 1))
    law = completed(task.law(), task)
    if operator.plan.counterpart.exact and not _reaches(law, task, target):
        raise (
            _needs_index(operator)
            if len(rows) > 1
            else SolveError(
                "The law that was found does not reach the worst case; the data may be degenerate. "
                "Perturb or rescale them slightly."
            )
        )
    uncertains = request.uncertains
    if not uncertains:
        raise UnsupportedError(f"{request} holds no Uncertain, so it has no law.")
    return Distribution(law, [layout_of(z.set) for z in uncertains], uncertains)


def only_operator(model: Any) -> Operator:
    """The one operator in a model."""
    operators = operators_in(*roots_of(model))
    if len(operators) != 1:
        raise InvalidArgumentError(
            f"atom holds {len(operators)} operators, but must hold one; "
            "pass the operator's own result."
        )
    return operators[0]


def entries(operator: Operator, index: Any) -> np.ndarray:
    """The flat positions that ``index`` picks from an operator; all if it is None."""
    positions = np.arange(operator.size).reshape(operator.shape)
    try:
        picked = np.ravel(positions if index is None else positions[index])
    except IndexError:
        picked = positions.ravel()[:0]
    if not picked.size:
        raise InvalidArgumentError(
            f"index is {index!r}, but the atom has shape {operator.shape}; give the position of "
            "an entry."
        )
    return picked


def _needs_index(operator: Operator) -> DROError:
    return InvalidArgumentError(
        f"The atom has shape {operator.shape} and no one law is worst for all its entries; "
        "pick one with index."
    )


def _reaches(law: Law, task: Task, target: float) -> bool:
    """Check a law against the value, if it is small enough to list."""
    factors = law.factors if isinstance(law, Product) else [law]
    sizes = [len(f.weights) if isinstance(f, Discrete | Mixture) else np.inf for f in factors]
    if task.operator not in ("expectation", "cvar") or sum(map(np.log, sizes)) > np.log(
        _MOST_CHECKED / max(task.space.size, 1)
    ):
        return True
    try:
        listed = law.listed()
        losses, weights = (
            values_at(task.form, listed.embedded(task.space.size))[:, 0],
            listed.weights,
        )
    except UnsupportedError:
        return True
    value = cvar(losses, weights, task.eps[0]) if task.operator == "cvar" else weights @ losses
    # The loss may be zero on the whole law; then what it does nearby gives the scale.
    spread = np.zeros(task.space.size)
    spread[listed.coordinates] = weights @ np.abs(listed.points - weights @ listed.points)
    spread[listed.coordinates] += _LEAST_SPREAD * (weights @ np.abs(listed.points))
    scale = abs(target) + weights @ np.abs(losses) + _slope_size(task.form, spread)
    return bool(value == target or abs(value - target) <= _AGREEMENT * scale)


def _slope_size(form: Form, spread: Floats) -> float:
    """About how much a form without variables moves when the coordinates move by ``spread``."""
    inner = (
        np.abs(weights.vals).max(initial=0) * _slope_size(arg, spread)
        for weights, term in form.terms
        for arg in term.args
    )
    return float((abs(form.linear.value) @ spread).max(initial=0) + sum(inner))
