"""Rules for quantiles, which are what a chance constraint bounds.

A rule named ``Automatic...`` is the variant that ``method="auto"`` takes: at least as tight as the
published one, and within a size limit. The published one comes first when its name is forced.
"""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.chance.ball_box import AutomaticBallBox, AutomaticBudget, BallBox, Budget
from dro_toolkit.rules.chance.bernstein import AutomaticBernstein, Bernstein, SeparableBernstein
from dro_toolkit.rules.chance.bonferroni import Bonferroni
from dro_toolkit.rules.chance.cvar import (
    JointByCVaR,
    QuantileByCVaR,
    QuantileByEnumeratedCVaR,
    QuantileOverSeveralSets,
)
from dro_toolkit.rules.chance.exp_polynomial import AutomaticExpPolynomial, ExpPolynomial
from dro_toolkit.rules.chance.members import CertainMembers, NestedMembers
from dro_toolkit.rules.chance.quadratic import QuadraticBernstein
from dro_toolkit.rules.chance.shared_risk import AutomaticProduct, Product, RiskSharing

RULES: tuple[Rule, ...] = (
    CertainMembers(),
    NestedMembers(),
    Product(),
    AutomaticProduct(),
    RiskSharing(),
    QuantileByEnumeratedCVaR(),
    BallBox(),
    Bernstein(),
    ExpPolynomial(),
    Budget(),
    AutomaticBudget(),
    AutomaticExpPolynomial(),
    AutomaticBernstein(),
    QuadraticBernstein(),
    AutomaticBallBox(),
    SeparableBernstein(),
    JointByCVaR(),
    Bonferroni(),
    QuantileByCVaR(),
    QuantileOverSeveralSets(),
)
