"""Public names: conditional."""

from dro_toolkit.sets.conditional import Conditional
from dro_toolkit.sets.mean_dispersion import MeanDispersion
from dro_toolkit.sets.moments import Moments

__all__ = ["Conditional", "MeanDispersion", "Moments"]
