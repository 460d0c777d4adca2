"""Distributionally robust constraints and objectives for CVXPY models.

The names here, in `dro_toolkit.applications` and in `dro_toolkit.plot` are the public interface.
"""

from dro_toolkit import _pin  # noqa: F401  (first, since the rest may fail on another CVXPY)

# isort: split
from dro_toolkit import applications, plot
from dro_toolkit.algorithms.bracket.door import bracket
from dro_toolkit.algorithms.bracket.result import Bracket
from dro_toolkit.algorithms.convex_max.maximize import maximize_convex
from dro_toolkit.algorithms.convex_max.result import ConvexMaximum
from dro_toolkit.algorithms.scaling import TunedScaling, tune_scaling
from dro_toolkit.algorithms.scenario.law import worst_case_distribution
from dro_toolkit.algorithms.scenario.worst import Scenario, worst_scenario
from dro_toolkit.algorithms.ties import break_ties
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.atoms.chance import chance
from dro_toolkit.atoms.decision_rule import DecisionRule
from dro_toolkit.atoms.expectation import inf_expectation, sup_cvar, sup_expectation
from dro_toolkit.atoms.explain import Explanation, Report, explain
from dro_toolkit.atoms.probability import inf_probability, sup_probability, sup_quantile
from dro_toolkit.atoms.recourse import recourse
from dro_toolkit.atoms.robust import inf_value, robust, sup_value
from dro_toolkit.distributions.distribution import Distribution
from dro_toolkit.errors import (
    DROError,
    InvalidArgumentError,
    InvalidSetError,
    SolveError,
    TooLargeError,
    UnboundedError,
    UnsupportedError,
)
from dro_toolkit.estimation.estimates import estimate_moments
from dro_toolkit.estimation.factors import FactorModel
from dro_toolkit.estimation.table import DataWarning
from dro_toolkit.evaluation.cross_validation import cross_validate
from dro_toolkit.evaluation.samplers import gaussian_copula, hit_and_run
from dro_toolkit.evaluation.simulate import simulate
from dro_toolkit.evaluation.sweep import sweep
from dro_toolkit.sets.balls import Divergence, Wasserstein
from dro_toolkit.sets.chebyshev import Chebyshev
from dro_toolkit.sets.conditional import Conditional
from dro_toolkit.sets.delage_ye import DelageYe
from dro_toolkit.sets.eventwise import EventWise
from dro_toolkit.sets.gelbrich import Gelbrich
from dro_toolkit.sets.interval_mad import IntervalMAD
from dro_toolkit.sets.mean_dispersion import MeanDispersion
from dro_toolkit.sets.mean_mad import MeanMAD, MeanMADBeta
from dro_toolkit.sets.moments import Moments
from dro_toolkit.sets.scenarios import Scenarios
from dro_toolkit.sets.shape import ChoquetStar, Monotone, Unimodal
from dro_toolkit.sets.supports.box import Box
from dro_toolkit.sets.supports.budget import Budget
from dro_toolkit.sets.supports.convex_set import ConvexSet
from dro_toolkit.sets.supports.ellipsoid import Ellipsoid
from dro_toolkit.sets.supports.polyhedron import Polyhedron
from dro_toolkit.solving.solve import solve
from dro_toolkit.solving.verify import verify

__version__ = "0.1.0"

__all__ = [
    "Box",
    "Bracket",
    "Budget",
    "Chebyshev",
    "ChoquetStar",
    "Conditional",
    "ConvexMaximum",
    "ConvexSet",
    "DROError",
    "DataWarning",
    "DecisionRule",
    "DelageYe",
    "Distribution",
    "Divergence",
    "Ellipsoid",
    "EventWise",
    "Explanation",
    "FactorModel",
    "Gelbrich",
    "IntervalMAD",
    "InvalidArgumentError",
    "InvalidSetError",
    "MeanDispersion",
    "MeanMAD",
    "MeanMADBeta",
    "Moments",
    "Monotone",
    "Polyhedron",
    "Report",
    "Scenario",
    "Scenarios",
    "SolveError",
    "TooLargeError",
    "TunedScaling",
    "UnboundedError",
    "Uncertain",
    "Unimodal",
    "UnsupportedError",
    "Wasserstein",
    "applications",
    "bracket",
    "break_ties",
    "chance",
    "cross_validate",
    "estimate_moments",
    "explain",
    "gaussian_copula",
    "hit_and_run",
    "inf_expectation",
    "inf_probability",
    "inf_value",
    "maximize_convex",
    "plot",
    "recourse",
    "robust",
    "simulate",
    "solve",
    "sup_cvar",
    "sup_expectation",
    "sup_probability",
    "sup_quantile",
    "sup_value",
    "sweep",
    "tune_scaling",
    "verify",
    "worst_case_distribution",
    "worst_scenario",
]
