"""Exact rules for the worst value over a support."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.robust.affine import AffineOnBox, AffineOnBudget, AffineOnEllipsoid
from dro_toolkit.rules.robust.duality import AffineByDuality
from dro_toolkit.rules.robust.structure import Separable, TermwiseValue, WorstValue

RULES: tuple[Rule, ...] = (
    WorstValue(),
    AffineOnBox(),
    AffineOnBudget(),
    AffineOnEllipsoid(),
    Separable(),
    AffineByDuality(),
    TermwiseValue(),
)
