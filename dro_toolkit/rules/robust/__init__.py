"""Rules for the worst value over a support."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.robust.box import AffineOnBox

RULES: tuple[Rule, ...] = (AffineOnBox(),)
