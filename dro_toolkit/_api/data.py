"""Public names: data."""

from dro_toolkit import plot
from dro_toolkit.data.samplers import gaussian_copula, hit_and_run
from dro_toolkit.data.simulate import simulate
from dro_toolkit.data.sweep import sweep
from dro_toolkit.estimation.estimates import estimate_moments
from dro_toolkit.estimation.factors import FactorModel
from dro_toolkit.estimation.table import DataWarning
from dro_toolkit.sets.delage_ye import DelageYe
from dro_toolkit.sets.interval_mad import IntervalMAD

__all__ = [
    "DataWarning",
    "DelageYe",
    "FactorModel",
    "IntervalMAD",
    "estimate_moments",
    "gaussian_copula",
    "hit_and_run",
    "plot",
    "simulate",
    "sweep",
]
