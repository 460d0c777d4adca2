"""Sharp bounds on the tails of a scalar, and on probabilities of events."""

from dro_toolkit.rules.base import Rule

RULES: tuple[Rule, ...] = ()
