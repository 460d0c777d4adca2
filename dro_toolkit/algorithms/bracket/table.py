"""The inner approximations; a safe atom gets the first that applies."""

from dro_toolkit.algorithms.bracket.bends import LiftedJensen
from dro_toolkit.algorithms.bracket.cuts import Cuts
from dro_toolkit.algorithms.bracket.growing_laws import GrowingLaws
from dro_toolkit.algorithms.bracket.inner import InnerApproximation, Jensen, Trivial
from dro_toolkit.algorithms.bracket.laws import Empirical
from dro_toolkit.algorithms.bracket.partition import Partition
from dro_toolkit.algorithms.bracket.scenarios import Scenarios
from dro_toolkit.planning.task import Task

INNER: tuple[type[InnerApproximation], ...] = (
    Scenarios,
    Partition,
    Cuts,
    LiftedJensen,
    Empirical,
    GrowingLaws,
    Jensen,
    Trivial,
)


def inner_for(task: Task) -> type[InnerApproximation]:
    return next(kind for kind in INNER if kind.applies(task))
