"""One counterpart for every value of a parameter for ``radius``, ``gamma`` or ``eps``."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.leaves import leaf_flags
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.arrays import Floats, Shape, probabilities
from dro_toolkit.atoms.conditioning import is_conditional
from dro_toolkit.atoms.plan import Plan
from dro_toolkit.errors import InvalidArgumentError, UnboundedError
from dro_toolkit.planning.computed import fingerprint
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.declined import DECLINING
from dro_toolkit.planning.derived import DerivedParameter
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.settings import NeedsNumbersError
from dro_toolkit.set_data.setting import Setting

_TYPICAL_EPS = 0.1


def read_eps(eps: Any, read: Any) -> Floats | Setting:
    """``read(eps)``, which gives one level a row, or the setting that does so for a parameter."""
    if not Setting.is_given("eps", eps, InvalidArgumentError):
        return read(eps)
    return Setting("eps", eps, read, read(np.full(eps.shape, _TYPICAL_EPS)))


def eps_by_entry(eps: Any, shape: Shape) -> Floats | Setting:
    """`read_eps` for one number, or one for each entry of ``shape``."""
    return read_eps(eps, partial(probabilities, "eps", shape=shape))


def for_every_value(plan: Plan) -> Counterpart | None:
    """A counterpart that agrees with the plan's own whatever the settings; None if there is none.

    If no variable meets z, the worst case of the rest is a number that is computed before a solve.
    Otherwise the rules have to follow the settings.
    """
    request = plan.request
    if not plan.variables:
        return _recomputed(plan, whole=True)
    if request.operator == "probability" or is_conditional(request.given, request.uncertains):
        return None
    every = replace(request, data="every")
    with suppress(NeedsNumbersError, *DECLINING):
        form = every.task().form
        if holding(form, Select).any():
            return None
        if form.without_offset.fixed.all() and form.size == np.prod(request.shape):
            return _recomputed(plan, whole=False) + _decided(form.offset)
        counterpart = every.counterpart()
        # Radius 0 has exact rules of its own, which a safe or an infinite result would miss.
        sharp = counterpart.exact or plan.settings == [request.eps_setting]
        usable = counterpart.disciplined and not counterpart.endless.any()
        if sharp and usable and _has_matrices(counterpart) <= _has_matrices(plan.counterpart):
            return counterpart
    return None


def _has_matrices(counterpart: Counterpart) -> bool:
    return any(isinstance(constraint, cp.PSD) for constraint in counterpart.constraints)


def _decided(offset: Vector) -> Vector:
    """The terms that hold variables."""
    vals = offset.vals * leaf_flags(offset.keys, offset.leaves, lambda leaf: not leaf.is_constant())
    shape = (offset.size, 1)
    return Vector.collect(shape, offset.rows, offset.cols, offset.keys, vals, offset.leaves)


def _recomputed(plan: Plan, whole: bool) -> Counterpart:
    size = int(np.prod(plan.request.shape))
    return Counterpart.of(DerivedParameter(_Suprema(plan, whole), (size,), plan.inputs))


class _Suprema:
    """The suprema of a plan, if not ``whole`` then without its terms that hold variables."""

    def __init__(self, plan: Plan, whole: bool) -> None:
        self.plan, self.whole = plan, whole
        self._last: tuple[Any, Floats] | None = None

    def __call__(self) -> Floats | None:
        state = fingerprint([leaf for leaf in self.plan.inputs if isinstance(leaf, cp.Parameter)])
        if state is None:
            return None
        if self._last is None or self._last[0] != state:
            self._last = state, self._finite()
        return self._last[1]

    def _finite(self) -> Floats:
        request = self.plan.request
        values: Floats | None
        if self.whole:
            counterpart, values = self.plan.counterpart, request.sense * np.ravel(self.plan.value())
        else:
            task = request.task()
            form: Form = task.form - _decided(task.form.offset)
            counterpart = task.on(form).plan()
            values = None if counterpart.endless.any() else evaluate(counterpart)
        if values is None or np.isinf(values).any():
            what = "is infinite" if counterpart.exact else "has no finite safe bound"
            why = counterpart.why or "narrow the support."
            raise UnboundedError(f"{request} {what} at the present parameters: {why}")
        return values
