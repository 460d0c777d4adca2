"""Public names: core."""

from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.atoms.decision_rule import DecisionRule
from dro_toolkit.atoms.expectation import inf_expectation, sup_cvar, sup_expectation
from dro_toolkit.atoms.explain import explain
from dro_toolkit.atoms.worst_case import worst_case_distribution
from dro_toolkit.errors import (
    DROError,
    InvalidArgumentError,
    InvalidSetError,
    SolveError,
    TooLargeError,
    UnboundedError,
    UnsupportedError,
)
from dro_toolkit.sets.balls import Divergence, Wasserstein
from dro_toolkit.sets.chebyshev import Chebyshev
from dro_toolkit.sets.mean_mad import MeanMAD, MeanMADBeta

__all__ = [
    "Chebyshev",
    "DROError",
    "DecisionRule",
    "Divergence",
    "InvalidArgumentError",
    "InvalidSetError",
    "MeanMAD",
    "MeanMADBeta",
    "SolveError",
    "TooLargeError",
    "UnboundedError",
    "Uncertain",
    "UnsupportedError",
    "Wasserstein",
    "explain",
    "inf_expectation",
    "sup_cvar",
    "sup_expectation",
    "worst_case_distribution",
]
