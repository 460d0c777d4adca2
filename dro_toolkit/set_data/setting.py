"""A ``radius``, a ``gamma`` or an ``eps`` that the user gave as a parameter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp

from dro_toolkit.arrays import Ints
from dro_toolkit.errors import DROError


@dataclass(frozen=True, eq=False)
class Setting:
    """An argument whose numbers are those of ``source`` at the time when they are needed."""

    name: str
    source: cp.Expression
    read: Callable[[Any], Any]
    """Checks a value and gives it as the rules take it. It must be picklable."""
    stand_in: Any
    """A positive value of no special kind, for while ``source`` has none, and for planning."""
    entries: Ints | None = None
    """For one number a row, the entries that the rows of a task have."""

    @staticmethod
    def is_given(name: str, value: Any, error: type[DROError]) -> bool:
        """Whether an argument holds parameters, and nothing else but numbers."""
        if not isinstance(value, cp.Expression):
            return False
        if value.variables() or any(hasattr(leaf, "set") for leaf in value.parameters()):
            raise error(
                f"{name} holds a Variable or an Uncertain, but must be known before the solve; "
                "pass a number or a cp.Parameter."
            )
        return bool(value.parameters())

    def present(self) -> Any:
        """The checked value; the stand-in while there is none."""
        value = self.source.value
        numbers = self.stand_in if value is None else self.read(value)
        return numbers if self.entries is None else numbers[self.entries]

    def relative(self) -> Any:
        """`present` over the stand-in."""
        stand_in = self.stand_in if self.entries is None else self.stand_in[self.entries]
        return self.present() / stand_in

    def take(self, rows: Ints) -> Setting:
        """The setting of some rows."""
        return replace(self, entries=rows if self.entries is None else self.entries[rows])
