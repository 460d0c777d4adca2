"""The inner approximations; a safe atom gets the first that applies."""

from dro_toolkit.algorithms.bracket.bends import LiftedJensen
from dro_toolkit.algorithms.bracket.cuts import Cuts
from dro_toolkit.algorithms.bracket.inner import InnerApproximation, Jensen, Trivial
from dro_toolkit.algorithms.bracket.scenarios import Scenarios

INNER: tuple[type[InnerApproximation], ...] = (Scenarios, Cuts, LiftedJensen, Jensen, Trivial)
