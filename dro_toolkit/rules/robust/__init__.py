"""Exact rules for the worst value over a support."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.robust.affine import AffineOnBox, AffineOnBudget, AffineOnEllipsoid
from dro_toolkit.rules.robust.concave import Concave
from dro_toolkit.rules.robust.duality import AffineByDuality
from dro_toolkit.rules.robust.interval import Interval
from dro_toolkit.rules.robust.maxima import OneMaximum, OneMaximumSafely, SumOfMaxima
from dro_toolkit.rules.robust.monotone import MonotoneOnBox
from dro_toolkit.rules.robust.quadratic import QuadraticOnEllipsoid
from dro_toolkit.rules.robust.separable_budget import SeparableOnBudget
from dro_toolkit.rules.robust.structure import Separable, TermwiseValue, WorstValue
from dro_toolkit.rules.robust.tilted_norm import TiltedNormOnEllipsoid
from dro_toolkit.rules.robust.vertices import Vertices, VerticesOfNumbers

RULES: tuple[Rule, ...] = (
    WorstValue(),
    AffineOnBox(),
    AffineOnBudget(),
    AffineOnEllipsoid(),
    Separable(),
    MonotoneOnBox(),
    OneMaximum(),
    AffineByDuality(),
    Interval(),
    SeparableOnBudget(),
    Concave(),
    QuadraticOnEllipsoid(),
    TiltedNormOnEllipsoid(),
    SumOfMaxima(),
    Vertices(),
    VerticesOfNumbers(),
    OneMaximumSafely(),
    TermwiseValue(),
)
