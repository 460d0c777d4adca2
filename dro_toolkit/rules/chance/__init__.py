"""Rules for quantiles, which are what a chance constraint bounds."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.chance.bonferroni import Bonferroni
from dro_toolkit.rules.chance.cvar import (
    JointByCVaR,
    QuantileAsComonotoneCVaR,
    QuantileByCVaR,
    QuantileByEnumeratedCVaR,
    QuantileOverSeveralSets,
)
from dro_toolkit.rules.chance.members import CertainMembers, NestedMembers

RULES: tuple[Rule, ...] = (
    CertainMembers(),
    NestedMembers(),
    QuantileAsComonotoneCVaR(),
    QuantileByEnumeratedCVaR(),
    JointByCVaR(),
    Bonferroni(),
    QuantileByCVaR(),
    QuantileOverSeveralSets(),
)
