"""Rules for quantiles, which are what a chance constraint bounds."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.chance.cvar import QuantileByCVaR

RULES: tuple[Rule, ...] = (QuantileByCVaR(),)
