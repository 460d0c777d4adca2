"""Why a rule passed some rows on."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

from dro_toolkit.errors import DROError, SolveError, TooLargeError, UnsupportedError


class Cause(Enum):
    """The three reasons for which a result is not exact."""

    TOO_LARGE = "too large"
    SOLVE_FAILED = "an inner solve failed"
    NO_RULE = "no rule"


@dataclass(frozen=True)
class Declined:
    """A rule's reason, as `explain` shows it."""

    cause: Cause
    reason: str

    def __str__(self) -> str:
        return f"{self.cause.value.capitalize()}: {self.reason}"


DECLINING = (UnsupportedError, TooLargeError, SolveError)
"""The errors by which a rule declines from the middle of its work. Each carries the reason."""


def because_of(error: DROError) -> tuple[Declined, ...]:
    """The reasons behind an error: those that were attached to it, or else its own message."""
    causes = {TooLargeError: Cause.TOO_LARGE, SolveError: Cause.SOLVE_FAILED}
    plain = Declined(causes.get(type(error), Cause.NO_RULE), str(error))
    return vars(error).get("_declined", (plain,))


def with_reasons(error: DROError, reasons: Iterable[Declined]) -> DROError:
    """Attach reasons, so that they outlive the error if a safe rule takes the rows after all."""
    vars(error)["_declined"] = tuple(reasons)
    return error
