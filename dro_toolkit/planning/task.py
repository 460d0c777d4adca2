"""The question that a rule answers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Protocol

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Law, Product
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.set_data.setting import Setting

OPERATORS = ("expectation", "cvar", "quantile", "value")
"""Those whose worst case of a certain row is the row itself: all but ``"probability"``."""


class Tier(IntEnum):
    """How much a safe rule may give away. A route lists its safe rules by tier."""

    TIGHT = 1
    """Close to the exact rule, of which it is a discretisation or an envelope."""
    WHOLE = 2
    """It keeps the loss whole, and the set too."""
    LOOSE = 3
    """It may split a sum term by term, or forget part of the set."""


@dataclass(frozen=True)
class Options:
    """What an operator passes on besides its expression."""

    max_size: int | None = None
    """Replaces the `SizeLimit` of every rule."""
    quick: bool = False
    """Whether a rule that lists points also stops where its counterpart would be slow to solve."""
    accuracy: float | None = None
    """How close a safe rule that converges should come to the exact value."""
    eliminate: int = 0
    """How many multipliers an adjustable rule removes by Fourier-Motzkin elimination."""
    strict: bool = False
    """A probability is that of ``row > 0``, not of ``row >= 0``."""
    joint: bool = False
    """The row is the maximum that stands for a joint chance constraint."""
    sign_only: bool = False
    """It only matters whether the quantile is at most zero, as in a chance constraint."""
    integers: bool = False
    """The row held an integer variable before its offset was split off."""
    whole_atoms: bool = False
    """No smooth atom gives way to lines, since the bound is compared with one in which they do."""
    repeats: int = 1
    """How often the caller will ask the like; a rule that enumerates counts its size that often."""
    unit: float = 1.0
    """The most that the user's rows were divided by, for a note that states an absolute error."""


class Planning(Protocol):
    """What a rule may ask of the planner that called it."""

    def plan(self, task: Task) -> Counterpart: ...

    def counterpart(self, task: Task, route: Any = None) -> Counterpart: ...

    def law(self, task: Task) -> Law: ...


@dataclass(frozen=True, eq=False)
class Task:
    """The supremum of ``operator`` over the sets, for each row ``f`` of ``form`` on its own.

    ``"expectation"`` is ``E f``; ``"cvar"`` and ``"quantile"`` are at the level ``eps``, one a row;
    ``"probability"`` is ``P(f >= 0)``; ``"value"`` is ``f`` itself on the support. An infimum is
    the supremum of the negated form.
    """

    planner: Planning
    """Passed on to every task that is derived from this one, so that a rule can recurse."""
    operator: str
    form: Form
    eps: Floats = field(default_factory=lambda: np.empty(0))
    method: str = "auto"
    options: Options = Options()
    value_only: bool = False
    """Whether a counterpart that cannot enter a problem will do. It is the last resort."""
    decisions: list[Any] | None = None
    """With ``value_only``: the user's variables, as opposed to those that rules have added."""
    loosest: Tier = Tier.LOOSE
    """The last tier of safe rules to try."""
    eps_setting: Setting | None = None
    """If given, ``eps`` is in proportion to its stand-in; see `planning.settings`."""

    def __post_init__(self) -> None:
        if self.value_only and self.decisions is None:
            object.__setattr__(self, "decisions", self.form.symbols)

    @property
    def size(self) -> int:
        return self.form.size

    @property
    def space(self) -> Space:
        return self.form.space

    @property
    def set(self) -> Any:
        """The `SetData` of the one set, for a rule in the route of that set."""
        return self.space.sets[0]

    @property
    def settings(self) -> list[Setting]:
        """Those for every value of which the counterpart has to hold."""
        settings = (self.eps_setting, *(data.setting for data in self.space.sets))
        return [setting for setting in settings if setting is not None]

    @property
    def has_integers(self) -> bool:
        """Whether some row holds an integer variable, or did before its offset was split off."""
        kinds = (leaf.attributes for leaf in self.form.symbols if leaf.variables())
        return self.options.integers or any(k["boolean"] or k["integer"] for k in kinds)

    def counterpart(self) -> Counterpart:
        """The counterpart, by the first rules of the route that take the rows."""
        return self.planner.counterpart(self)

    def plan(self) -> Counterpart:
        """The `counterpart` if there is one for a problem, and else one that has only a value."""
        return self.planner.plan(self)

    def law(self) -> Law:
        """A worst-case law of the coordinates that matter, for one row without variables."""
        return self.planner.law(self)

    def take(self, rows: Ints) -> Task:
        """The task for some of the rows."""
        return self.on(self.form.take(rows), rows)

    def single_rows(self) -> Iterator[Task]:
        """One task for each row."""
        return (self.take(np.array([i])) for i in range(self.size))

    def on(self, form: Form, owner: Ints | None = None, **changes: Any) -> Task:
        """The task for another form, whose row ``i`` inherits from row ``owner[i]``."""
        if changes.get("operator") in ("expectation", "probability", "value"):
            changes.setdefault("eps", np.empty(0))
            changes.setdefault("eps_setting", None)
        if owner is not None and self.eps_setting is not None:
            changes.setdefault("eps_setting", self.eps_setting.take(owner))
        if owner is not None and len(self.eps):
            changes.setdefault("eps", self.eps[owner])
        return replace(self, form=form, **changes)

    def with_options(self, **changes: Any) -> Task:
        """The task with some of its `Options` changed."""
        return replace(self, options=replace(self.options, **changes))

    def exactly(self) -> Task:
        """The task for exact rules only; a safe result has to wait for its turn in the route."""
        return replace(self, method="exact")

    def up_to(self, tier: Tier) -> Task:
        """The task for no safe rule past this tier."""
        return replace(self, loosest=min(self.loosest, tier))

    def unforced(self) -> Task:
        """The task with a forced rule released, for the sub-problems of that rule."""
        return self if self.method == "exact" else replace(self, method="auto")


def completed(law: Law, task: Task, wanted: Ints | None = None) -> Law:
    """Extend a law with members of the sets, to the ``wanted`` coordinates or to all."""
    space = task.space
    missing = np.setdiff1d(np.arange(space.size) if wanted is None else wanted, law.coordinates)
    factors = [law]
    for block in np.unique(space.block[missing]):
        first = space.starts[block]
        within = missing[space.block[missing] == block] - first
        factors.append(space.sets[block].member(within).moved(first + np.arange(within.max() + 1)))
    return Product(factors) if missing.size else law
