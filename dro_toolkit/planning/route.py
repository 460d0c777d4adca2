"""The order in which the rules are tried, for one kind of set and one operator."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

from dro_toolkit.planning.rule import Rule
from dro_toolkit.planning.task import Tier
from dro_toolkit.set_data.base import SetData


class Offer(NamedTuple):
    """A rule, and whether it is offered the rows on which it is exact or the others."""

    rule: Rule
    exact: bool


@dataclass(frozen=True)
class Route:
    """Each row goes to the first rule that takes it: of ``exact``, and then of each `Tier`.

    A rule that is exact on some rows only stands in ``exact`` and again in a tier.
    """

    exact: Sequence[Rule]
    tight: Sequence[Rule] = ()
    whole: Sequence[Rule] = ()
    loose: Sequence[Rule] = ()
    forced: Sequence[Rule] = ()
    """The rules that run only when ``method=`` names them. They precede others of that name."""
    rivals: Sequence[Rule] = ()
    """Safe rules for rows without decisions, which ``auto`` takes only if their bound is lower."""

    @cached_property
    def automatic(self) -> list[Rule]:
        """The rules that ``method="auto"`` may take."""
        return [*self.exact, *self.tight, *self.whole, *self.loose]

    @cached_property
    def rules(self) -> list[Rule]:
        """All the rules."""
        return [*self.forced, *self.automatic, *self.rivals]

    def offers(self, method: str, loosest: Tier) -> Iterator[Offer]:
        """The rules to try in order. A named method leaves only the structural rules beside it."""
        named = method not in ("auto", "exact")
        if named:
            rules = [rule for rule in self.rules if rule.name == method]
            yield from (Offer(rule, exact) for exact in (True, False) for rule in rules)
        tiers = [] if method == "exact" else [self.tight, self.whole, self.loose][:loosest]
        for exact, listed in ((True, self.exact), *((False, tier) for tier in tiers)):
            for rule in listed:
                if not named or (rule.structural and rule.name != method):
                    yield Offer(rule, exact)


Routes: TypeAlias = Mapping[type[SetData] | None, Mapping[str, Route]]
"""The route of each operator, by the class of the one set; under None, for none or several.

A set takes the routes of its nearest base class that has some.
"""
