"""Every rule, by rank."""

from dro_toolkit.rules import (
    adjustable,
    balls,
    chance,
    chebyshev,
    conditional,
    estimated,
    general,
    independent,
    mean_mad,
    robust,
    shape,
    tails,
)
from dro_toolkit.rules.base import Rule

_FAMILIES = (
    general,
    mean_mad,
    chebyshev,
    tails,
    chance,
    independent,
    shape,
    conditional,
    robust,
    adjustable,
    balls,
    estimated,
)

RULES: tuple[Rule, ...] = tuple(
    sorted((rule for family in _FAMILIES for rule in family.RULES), key=lambda rule: rule.rank)
)
