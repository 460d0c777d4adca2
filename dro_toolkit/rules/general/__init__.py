"""Rules that hold for any set: decompositions, Jensen's inequality, and reductions."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.general.blocks import Certain, Narrow, Relax
from dro_toolkit.rules.general.cvar import (
    CVaRAsExpectation,
    CVaRAsSafeExpectation,
    CVaRAsTightExpectation,
)
from dro_toolkit.rules.general.marginals import Marginals
from dro_toolkit.rules.general.mean import AffinePart, Jensen, Mean
from dro_toolkit.rules.general.splitting import Components, Termwise

RULES: tuple[Rule, ...] = (
    Certain(),
    Narrow(),
    Mean(),
    AffinePart(),
    Components(),
    Marginals(),
    Jensen(),
    CVaRAsExpectation(),
    CVaRAsTightExpectation(),
    Termwise(),
    CVaRAsSafeExpectation(),
    Relax(),
)
