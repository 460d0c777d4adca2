"""Plan a task in standard units, and give the result back in the user's.

Expectation, CVaR, quantile and worst value are positively homogeneous: ``rho(f) = s rho(f / s)``.
So every rule sees rows, and arguments of functions, that are near 1 whatever the user's units.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Max
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import OPERATORS, Task
from dro_toolkit.units.atoms import standard_rows
from dro_toolkit.units.decisions import Magnitudes, decision_size
from dro_toolkit.units.sizes import TypicalBox, power_of_two

LEEWAY = 16.0
"""A size within this factor of 1 troubles no solver, and is left as the user wrote it."""


class StandardTask(NamedTuple):
    """Row ``i`` of the user's task is ``units[i]`` times that of ``task``."""

    task: Task
    units: Floats
    magnitudes: Magnitudes = Magnitudes()

    @classmethod
    def of(cls, task: Task) -> StandardTask:
        if task.operator not in OPERATORS or _is_linear(task):
            return cls(task, np.ones(task.size))
        on_support = task.operator == "value"
        box = (TypicalBox.of_support if on_support else TypicalBox.of_laws)(task.space)
        form, units = standard_rows(task.form, box, LEEWAY)
        if form is task.form:
            return cls(task, units)
        # A tiny coefficient does not make a decision larger than anything else in its rows.
        sizes = np.concatenate([[1.0], units, box.reach[box.reach > 0]])
        size = power_of_two(np.clip(decision_size(form), sizes.min(), sizes.max()), LEEWAY)
        unit = task.options.unit * float(units.max())
        return cls(task.on(form).with_options(unit=unit), units, Magnitudes(float(size), unit))

    def restored(self, counterpart: Counterpart) -> Counterpart:
        """The counterpart of the user's task, from that of the standard one."""
        counterpart = replace(counterpart, magnitudes=self.magnitudes)
        if (self.units == 1).all():
            return counterpart
        shortcut = counterpart.shortcut
        if shortcut is not None:
            shortcut = shortcut[0], partial(_times, self.units, shortcut[1])
        return replace(counterpart * self.units, shortcut=shortcut)


def _is_linear(task: Task) -> bool:
    """Whether the counterpart will be linear. Solvers scale that well, so the time is saved."""
    linear_sets = all(data.has_linear_rules for data in task.space.sets)
    return linear_sets and task.operator != "quantile" and bool(_holds_only_maxima(task.form).all())


def _holds_only_maxima(form: Form) -> Mask:
    return form.every(lambda term: isinstance(term.function, Max) & term.every(_holds_only_maxima))


def _times(units: Floats, values: Callable[[], Floats]) -> Floats:
    return units * values()
