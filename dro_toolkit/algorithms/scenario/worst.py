"""`worst_scenario`: where in the support a robust atom is at its worst."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dro_toolkit import arrays
from dro_toolkit.algorithms.clock import Clock, seconds
from dro_toolkit.algorithms.scenario.finder import Finder
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Floats, Layout
from dro_toolkit.atoms.atom import Operator
from dro_toolkit.atoms.worst_case import entries, only_operator
from dro_toolkit.errors import InvalidArgumentError, UnboundedError, UnsupportedError
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.base import unbounded
from dro_toolkit.rules.support.structure import WorstValue
from dro_toolkit.sets.base import layout_of


class Scenario:
    """A point of the support, and the value of an expression there.

    Attributes
    ----------
    value
        For a constraint, by how much it is broken at the point; negative if it holds with room.
    exact
        Whether the point is known to be the worst. Otherwise it is the worst that was found.
    index
        The entry of the atom that the scenario is for; ``()`` for a scalar.
    """

    def __init__(
        self,
        flat: Floats,
        uncertains: Sequence[Uncertain],
        value: float,
        exact: bool,
        index: tuple[int, ...],
    ) -> None:
        self._flat, self._uncertains = flat, tuple(uncertains)
        self.value, self.exact, self.index = value, exact, index

    @property
    def point(self) -> Any:
        """The value of the `Uncertain`; for several, their entries laid end to end."""
        if len(self._uncertains) == 1:
            return self[self._uncertains[0]]
        return Layout(self._flat.shape).wrap(self._flat.copy())

    def __getitem__(self, z: Any) -> Any:
        """The value of one of the `Uncertain` arrays, with its shape and labels."""
        first = 0
        for uncertain in self._uncertains:
            if uncertain is z:
                return layout_of(uncertain.set).wrap(
                    self._flat[first : first + uncertain.size].copy()
                )
            first += uncertain.size
        raise InvalidArgumentError("Index a scenario with one of its Uncertain arrays.")

    def __repr__(self) -> str:
        kind = "Worst scenario" if self.exact else "Worst scenario found"
        with np.printoptions(threshold=30, precision=6, suppress=True):
            return f"{kind}: {np.asarray(self.point)} with value {self.value:.6g}"


def worst_scenario(
    atom: Any, index: Any = None, *, rng: Any = 0, time_limit: float | None = 60.0
) -> Scenario:
    """The scenario in which a robust atom is at its worst, at the present decision.

    ``atom`` is the result of `robust`, `sup_value` or `inf_value`, whichever rule it uses. For an
    array, ``index`` picks the entry; by default it is the entry whose worst case is worst.

    The scenario is exact if an exact rule can take the expression with numbers for its variables.
    Otherwise it comes from the local search of `maximize_convex`, with the seed ``rng`` and at
    most ``time_limit`` seconds, and the true worst case lies between its value and the atom's.
    """
    clock, rng = Clock(seconds(time_limit)), arrays.generator(rng)
    operator = atom if isinstance(atom, Operator) else only_operator(atom)
    request, task = operator.plan.request, operator.plan.request.task()
    if not request.uncertains:
        raise UnsupportedError(f"{request} holds no Uncertain, so it has no scenario.")
    if not is_worst_value(task) or task.size != operator.size:
        raise UnsupportedError(
            f"The worst case of {request.name} over this set is a law and not one scenario; "
            "use worst_case_distribution."
        )
    rows = entries(operator, index)
    if not len(rows):
        raise InvalidArgumentError(f"index is {index!r}, which picks no entry of the atom.")
    finder = Finder(task.space, rng, repeats=len(rows))
    results = [finder.find(task.form, int(row), clock, thorough=True) for row in rows]
    if any(worst.unbounded for worst in results):
        raise UnboundedError(f"{request.name} is infinite here: {unbounded(task.space)}")
    best = int(np.argmax([worst.values[0] for worst in results]))
    return Scenario(
        results[best].points[0],
        request.uncertains,
        request.sense * float(results[best].values[0]),
        all(worst.exact for worst in results),
        tuple(int(i) for i in np.unravel_index(rows[best], operator.shape)),
    )


def is_worst_value(task: Task) -> bool:
    """Whether the task asks for the largest value on the support, under whatever name."""
    on_support = task.operator != "probability" and bool(WorstValue().applies(task))
    return task.operator == "value" or on_support
