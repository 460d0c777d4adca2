"""Rules for conditional laws, higher moments and general dispersion."""

from dro_toolkit.rules.base import Rule

RULES: tuple[Rule, ...] = ()
