"""Public names: chance constraints."""

from dro_toolkit.algorithms.scaling import TunedScaling, tune_scaling
from dro_toolkit.atoms.chance import chance

__all__ = ["TunedScaling", "chance", "tune_scaling"]
