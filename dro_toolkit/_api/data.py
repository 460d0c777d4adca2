"""Public names: data."""

from dro_toolkit.estimation.table import DataWarning
from dro_toolkit.sets.delage_ye import DelageYe
from dro_toolkit.sets.interval_mad import IntervalMAD

__all__ = ["DataWarning", "DelageYe", "IntervalMAD"]
