"""The question that a rule answers, and the interface of a rule."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.set_data.base import SetData


@dataclass(frozen=True, eq=False)
class Task:
    """The supremum of ``operator`` over the sets, for each row of ``form`` on its own.

    The operators are ``"expectation"``, ``"cvar"`` and ``"quantile"`` (with ``eps``, one a row),
    ``"value"``, and any other that some rule lists. An infimum is a supremum of the negated form.
    """

    operator: str
    form: Form
    eps: Floats = field(default_factory=lambda: np.empty(0))
    method: str = "auto"
    options: Mapping[str, Any] = field(default_factory=dict)
    """The operator's further keywords, such as ``max_size``."""
    value_only: bool = False
    """Whether a counterpart that cannot enter a problem will do. It is the last resort."""
    given: list[Any] | None = None
    """With ``value_only``: the user's variables, as opposed to those that rules have added."""
    ceiling: float = np.inf
    """Safe rules of this rank or above are not tried."""

    def __post_init__(self) -> None:
        if self.value_only and self.given is None:
            object.__setattr__(self, "given", self.form.symbols)

    @property
    def size(self) -> int:
        return self.form.size

    @property
    def space(self) -> Space:
        return self.form.space

    @property
    def set(self) -> Any:
        """The one set, for a rule that lists ``sets``."""
        return self.space.sets[0]

    @property
    def has_integers(self) -> bool:
        """Whether some row holds an integer variable, or did before its offset was split off."""
        kinds = (leaf.attributes for leaf in self.form.symbols if leaf.variables())
        return self.options.get("integers", False) or any(
            k["boolean"] or k["integer"] for k in kinds
        )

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
        if owner is not None and len(self.eps):
            changes.setdefault("eps", self.eps[owner])
        return replace(self, form=form, **changes)

    def unforced(self) -> Task:
        """The task with a forced rule released, for the sub-problems of that rule."""
        return self if self.method == "exact" else replace(self, method="auto")


Rows: TypeAlias = Mask | bool | np.bool_
"""A mask of the rows of a task, or one truth value for all."""


class Rank:
    """Rules are tried by rank, lowest first: the exact ones, then the safe ones."""

    PREPARE = 0
    """Trivial rows, and finding the set."""
    WHOLE = 100
    """Rules that take a row before it is split."""
    SPLIT = 200
    """Lossless decompositions."""
    CLOSED_FORM = 300
    COMPACT = 400
    """Counterparts of polynomial size."""
    ENUMERATE = 500
    REDUCE = 600
    """One operator through another."""
    LOOSE = 700
    RELAX = 900
    """A larger set."""


class Rule:
    """One result: when it applies, whether it is exact, and its counterpart."""

    name: ClassVar[str]
    """Forces the rule as ``method=name``. Rules for different sets or operators may share one."""
    reference: ClassVar[str]
    needs: ClassVar[str]
    """What the rule applies to, as a noun phrase for messages."""
    operators: ClassVar[tuple[str, ...]] = ("expectation",)
    sets: ClassVar[tuple[type[SetData], ...] | None] = None
    """The rule needs a single set of one of these types; None for any sets."""
    rank: ClassVar[int]
    exact: ClassVar[bool] = True
    automatic: ClassVar[bool] = True
    """False if the rule runs only when it is forced."""
    structural: ClassVar[bool] = False
    """The rule only rearranges, and hands on a forced method. It is reported only if safe."""

    limit: ClassVar[float] = np.inf
    """The most that `size` may total over the rows, unless the user sets ``max_size``."""
    unit: ClassVar[str] = ""
    free: ClassVar[float] = 0
    """Rows up to this size do not count against the limit."""

    partial_share: ClassVar[float] = 1.0
    """The share of the limit that is worth spending on the smaller rows when not all fit."""

    def applies(self, task: Task) -> Rows:
        """The rows that the rule can take."""
        raise NotImplementedError

    def is_exact(self, task: Task) -> Rows:
        """Of rows that the rule can take, those for which it is exact."""
        return self.exact

    def size(self, task: Task) -> Floats | float:
        """How large the counterpart of each row would be, found without building it."""
        return 0.0

    def build(self, task: Task) -> Counterpart:
        """The counterpart. Raising `UnsupportedError` or `TooLargeError` passes the rows on."""
        raise NotImplementedError

    def law(self, task: Task) -> Law | None:
        """A worst-case law for a task with one row and no variables; None if the rule has none.

        It may leave out coordinates that do not matter.
        """
        return None
