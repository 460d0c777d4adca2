"""Safe rules for a convex function over a support, through its adjustable form."""

from dro_toolkit.rules.base import Rule

RULES: tuple[Rule, ...] = ()
