"""The interface of a rule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import TooLargeError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.declined import Cause, Declined, with_reasons
from dro_toolkit.planning.task import Task

Rows: TypeAlias = Mask | bool | np.bool_
"""A mask of the rows of a task, or one truth value for all."""

MOST_COPIED = 1_000_000
"""A rule that lists points stops where the copies of a second stage have this many coefficients."""
MOST_SOLVED = 20_000_000
"""The same if the second stages hold numbers only, and are solved one after the other."""
MOST_QUICK = 40_000
"""Under ``auto``, the most constraints that the listed points may take; seconds for a solver."""
_NONZEROS_PER_ROW = 25
"""A denser counterpart counts one constraint for this many coefficients."""


@dataclass(frozen=True)
class SizeLimit:
    """The most that `Rule.size` may total over the rows, unless the user sets ``max_size``."""

    most: float
    unit: str
    """What the size counts, as a plural noun for messages."""
    free: float = 0
    """Rows up to this size do not count."""
    partial_share: float = 1.0
    """The share of the limit that is worth spending on the smaller rows when not all fit."""
    lists_points: bool = False
    """Whether the size counts how often the row is written out, so that `MOST_QUICK` applies."""
    quick: float = np.inf
    """A lower limit for ``auto``, for a rule that does not list points."""

    def of(self, task: Task) -> float:
        """The limit in force."""
        form = task.form
        if task.options.max_size:
            return task.options.max_size
        if each := form.coefficients_per_point:
            known = task.value_only or form.numeric.all()
            return min(self.most, (MOST_SOLVED if known else MOST_COPIED) // each)
        if not task.options.quick or form.numeric.all():
            return self.most
        if self.lists_points:
            rows = max(form.rows_per_point.mean(), form.nonzeros / form.size / _NONZEROS_PER_ROW, 1)
            return min(self.most, MOST_QUICK // rows)
        return min(self.most, self.quick)


class Rule:
    """One result: when it applies, whether it is exact, and its counterpart.

    The routes say for which sets and operators it is tried, and in which order.
    """

    name: str
    """Forces the rule as ``method=name``. Rules for different sets or operators may share one."""
    reference: str
    needs: str
    """What the rule applies to, as a noun phrase for messages."""
    exact: bool = True
    exact_when: str = ""
    """For a rule with its own `is_exact`: the words that complete "it is exact only ..."."""
    structural: bool = False
    """The rule only rearranges, and hands on a forced method. It is reported only if safe."""
    takes_certain_rows: bool = False
    limit: SizeLimit | None = None

    def applies(self, task: Task) -> Rows:
        """The rows that the rule can take."""
        raise NotImplementedError

    def is_exact(self, task: Task) -> Rows:
        """Of rows that the rule can take, those for which it is exact."""
        return self.exact

    def is_tightest(self, task: Task) -> bool:
        """For a safe rule: whether it is idle to compare its bound with those of other rules."""
        return False

    def size(self, task: Task) -> Floats | float:
        """How large the counterpart of each row would be, found without building it."""
        return 0.0

    def build(self, task: Task) -> Counterpart:
        """The counterpart. One of the `DECLINING` errors passes the rows on, with its reason."""
        raise NotImplementedError

    def law(self, task: Task) -> Law | None:
        """A worst-case law for a task with one row and no variables; None if the rule has none.

        It may leave out coordinates that do not matter.
        """
        return None

    def admitted(self, task: Task) -> tuple[Mask, TooLargeError | None]:
        """The rows within the limit, and the error for the others.

        Rows are admitted from the smallest, all of one size together, while the limit lasts.
        """
        if self.limit is None:
            return np.ones(task.size, dtype=bool), None
        most = self.limit.of(task)
        sizes: Floats = np.broadcast_to(self.size(task), task.size).astype(float)
        counted = np.where(sizes > min(self.limit.free, most), sizes, 0)
        if (total := counted.sum()) <= most:
            return np.ones(task.size, dtype=bool), None
        distinct, position, repeats = np.unique(counted, return_inverse=True, return_counts=True)
        fits = np.cumsum(distinct * repeats) <= most * self.limit.partial_share
        shown = f"{total:,.0f}" if total < 1e12 else f"over 10^{np.log10(total):.0f}"
        fact = (
            f"The rule {self.name!r} would need {shown} {self.limit.unit}, past the limit of "
            f"{most:,.0f}."
        )
        if counted.max() <= most:
            fact += (
                f" The limit counts all {np.count_nonzero(counted):,} rows or terms together; "
                "each alone would fit."
            )
        advice = "each term touch fewer uncertain coordinates, or raise max_size."
        if most < self.limit.most and task.options.quick and not task.form.coefficients_per_point:
            advice = advice[:-1] + "; method='exact' also has a higher limit."
        start = "Let" if task.method == "auto" else "Use method='auto' for a safe bound, let"
        error = TooLargeError(f"{fact} {start} {advice}")
        with_reasons(error, [Declined(Cause.TOO_LARGE, f"{fact} Let {advice}")])
        return fits[position], error

    def require_size(self, task: Task) -> None:
        """Raise `TooLargeError` unless the limit admits the whole task."""
        if error := self.admitted(task)[1]:
            raise error


class Only(Rule):
    """An entry of a route: ``rule``, for the rows that pass ``rows`` and fit a limit of its own."""

    def __init__(
        self,
        rule: Rule,
        rows: Callable[[Task], Rows] | None = None,
        *,
        limit: SizeLimit | None = None,
        size: Callable[[Task], Floats | float] | None = None,
        note: str = "",
    ) -> None:
        self.rule, self._rows, self._size, self._note = rule, rows, size or rule.size, note
        self.name, self.reference, self.needs = rule.name, rule.reference, rule.needs
        self.exact, self.exact_when, self.structural = rule.exact, rule.exact_when, rule.structural
        self.limit = limit or rule.limit

    def applies(self, task: Task) -> Rows:
        rows = True if self._rows is None else self._rows(task)
        return np.any(rows) and rows & self.rule.applies(task)

    def is_exact(self, task: Task) -> Rows:
        return self.rule.is_exact(task)

    def size(self, task: Task) -> Floats | float:
        return self._size(task)

    def build(self, task: Task) -> Counterpart:
        counterpart = self.rule.build(task)
        return replace(counterpart, note=self._note) if self._note else counterpart

    def law(self, task: Task) -> Law | None:
        return self.rule.law(task)
