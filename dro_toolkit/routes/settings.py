"""The rules whose counterparts follow a setting that is a parameter; see `planning.settings`.

If any other rule would be offered the rows, the operator is planned anew at each solve.
"""

from dro_toolkit.planning.rule import Rule
from dro_toolkit.rules.covariance.closed_forms import MeanDeviation
from dro_toolkit.rules.covariance.gelbrich import GelbrichAffine, GelbrichPieces, GelbrichSquare
from dro_toolkit.rules.reductions.bonferroni import Bonferroni
from dro_toolkit.rules.reductions.cvar import Threshold
from dro_toolkit.rules.reductions.members import CertainMembers, NestedMembers
from dro_toolkit.rules.reductions.quantile import JointByCVaR, QuantileByCVaR
from dro_toolkit.rules.reductions.sets import Certain, Narrow
from dro_toolkit.rules.reductions.splitting import Components
from dro_toolkit.rules.samples.divergence import Reweighting, SampleCVaR, TailReweighting
from dro_toolkit.rules.samples.lipschitz import Lipschitz
from dro_toolkit.rules.samples.priced_moves import PricedMoves
from dro_toolkit.rules.samples.sample_wise import SampleWise
from dro_toolkit.rules.samples.scaled import Unscaled
from dro_toolkit.rules.samples.squares import RootMeanSquareLoss
from dro_toolkit.rules.samples.steepest import SteepestCase
from dro_toolkit.rules.samples.transport import Transport
from dro_toolkit.rules.scalar.quantile import CantelliQuantile
from dro_toolkit.rules.support.affine import AffineOnBudget
from dro_toolkit.rules.support.interval import Interval
from dro_toolkit.rules.support.maxima import OneMaximum, SumOfMaxima
from dro_toolkit.rules.support.structure import Separable, WorstValue

_HANDING_ON: list[type[Rule]] = [
    Certain, Narrow, Components, Separable, WorstValue, Unscaled, OneMaximum, SumOfMaxima, Interval,
    CertainMembers, NestedMembers, Threshold, QuantileByCVaR, JointByCVaR, Bonferroni,
]  # fmt: skip
"""They use no number of the set, and hand simpler tasks back."""

FOLLOWING: dict[str, set[type[Rule]]] = {
    "radius": {
        *_HANDING_ON, Lipschitz, Transport, PricedMoves, SteepestCase, RootMeanSquareLoss,
        SampleWise, Reweighting, TailReweighting, GelbrichAffine, GelbrichPieces, GelbrichSquare,
    },
    "gamma": {*_HANDING_ON, AffineOnBudget},
    "eps": {
        *_HANDING_ON, MeanDeviation, CantelliQuantile, SampleCVaR, TailReweighting, SampleWise,
        GelbrichAffine,
    },
}  # fmt: skip
