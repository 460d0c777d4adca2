"""How a counterpart follows a ``radius``, a ``gamma`` or an ``eps`` that is a parameter.

Such a task holds the setting's stand-in as its number. A rule builds for that number, and then
multiplies what depends on it by a parameter. The result must hold for every admissible value.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.derived import DerivedParameter
from dro_toolkit.set_data.setting import Setting


class NeedsNumbersError(Exception):
    """No one counterpart serves every value, so the operator is planned anew for each."""


def parameter_of(setting: Setting, function: Callable[[], Any], size: int) -> DerivedParameter:
    """The nonnegative ``function()`` of a setting. Reading it refuses a bad value."""
    callback = partial(_once_set, setting, function, size)
    return DerivedParameter(callback, (size,), setting.source.parameters(), nonneg=True)


def of_value(setting: Setting, function: Callable[[Any], Any], size: int) -> Vector:
    """A nonnegative, picklable function of the present value, for each of ``size`` rows."""
    return Vector.of(parameter_of(setting, partial(_of_present, setting, function), size))


def growing(counterpart: Counterpart, setting: Setting | None, power: float = 1) -> Counterpart:
    """A counterpart that is proportional to this power of a setting, if there is one."""
    if setting is None:
        return counterpart
    size = 1 if np.ndim(setting.stand_in) == 0 else counterpart.value.size
    factor = Vector.of(parameter_of(setting, partial(_relative, setting, power), size))
    return times(counterpart, factor.take(np.arange(counterpart.value.size) % size))


def times(counterpart: Counterpart, factor: Vector) -> Counterpart:
    """The product with nonnegative parameters. A variable keeps them apart from others, for DPP."""
    value = counterpart.value
    if any(leaf.parameters() for leaf in value.used_leaves()):
        above = Vector.of(cp.Variable(value.size))
        counterpart, value = counterpart.subject_to([(value - above).expr() <= 0]), above
    return replace(counterpart, value=value.times(factor), shortcut=None)


def _once_set(setting: Setting, function: Callable[[], Any], size: int) -> Any:
    return None if setting.source.value is None else np.broadcast_to(function(), size).astype(float)


def _of_present(setting: Setting, function: Callable[[Any], Any]) -> Any:
    return function(setting.present())


def _relative(setting: Setting, power: float) -> Any:
    return setting.relative() ** power
