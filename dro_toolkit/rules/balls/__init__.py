"""Rules for balls around data."""

from dro_toolkit.rules.base import Rule

RULES: tuple[Rule, ...] = ()
