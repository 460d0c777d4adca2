"""Rules for unimodal and monotone laws."""

from dro_toolkit.rules.base import Rule

RULES: tuple[Rule, ...] = ()
