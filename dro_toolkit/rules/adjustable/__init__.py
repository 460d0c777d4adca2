"""Safe rules for a convex function over a support, through its adjustable form."""

from dro_toolkit.rules.adjustable.mixed import ConvexPlusConcave
from dro_toolkit.rules.adjustable.rules import Lifted, LiftedCone, Linear, Quadratic, Static
from dro_toolkit.rules.base import Rule

RULES: tuple[Rule, ...] = (
    ConvexPlusConcave(),
    Quadratic(),
    LiftedCone(),
    Lifted(),
    Linear(),
    Static(),
)
