"""Rules that use independence past the size of enumeration."""

from dro_toolkit.rules.base import Rule

RULES: tuple[Rule, ...] = ()
