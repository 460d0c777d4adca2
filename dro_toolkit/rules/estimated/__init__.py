"""Rules for the sets whose mean is not fixed: `IntervalMAD` and `DelageYe`."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.estimated.affine import (
    EllipsoidTail,
    IntervalTail,
    QuantileIsCVaR,
    SquareOfAffine,
)
from dro_toolkit.rules.estimated.events import WorstProbability
from dro_toolkit.rules.estimated.means import BestMean, LargestMean
from dro_toolkit.rules.estimated.prices import (
    PricedPieces,
    PricedScalar,
    PricedScenarios,
    SeparateTerms,
)
from dro_toolkit.rules.estimated.quadratics import (
    QuadraticOfAggregate,
    QuadraticOfVector,
    QuadraticWithoutSupport,
)
from dro_toolkit.rules.estimated.shift import OnSupport, ShiftEllipsoid, ShiftIndependent

RULES: tuple[Rule, ...] = (
    LargestMean(),
    IntervalTail(),
    EllipsoidTail(),
    QuantileIsCVaR(),
    SquareOfAffine(),
    WorstProbability(),
    SeparateTerms(),
    ShiftIndependent(),
    PricedScalar(),
    PricedPieces(),
    QuadraticOfAggregate(),
    QuadraticOfVector(),
    BestMean(),
    PricedScenarios(),
    QuadraticWithoutSupport(),
    ShiftEllipsoid(),
    OnSupport(),
)
