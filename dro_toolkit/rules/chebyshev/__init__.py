"""Rules for the expectation and CVaR over `Chebyshev`."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.chebyshev.closed_forms import AffineCVaR, ConcavePieces
from dro_toolkit.rules.chebyshev.cone import Cone, ConeWithoutSupport
from dro_toolkit.rules.chebyshev.marginals import MarginalMoments
from dro_toolkit.rules.chebyshev.norms import RootMeanSquare
from dro_toolkit.rules.chebyshev.quadratic import Quadratic, QuadraticPart, QuadraticUncorrelated
from dro_toolkit.rules.chebyshev.quadratic_pieces import QuadraticPieces
from dro_toolkit.rules.chebyshev.second_moment import SecondMoment
from dro_toolkit.rules.chebyshev.semidefinite import Semidefinite

RULES: tuple[Rule, ...] = (
    AffineCVaR(),
    Quadratic(),
    QuadraticPart(),
    ConcavePieces(),
    Cone(),
    Semidefinite(),
    QuadraticPieces(),
    SecondMoment(),
    MarginalMoments(),
    QuadraticUncorrelated(),
    ConeWithoutSupport(),
    RootMeanSquare(),
)
