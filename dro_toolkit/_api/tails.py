"""Public names: tails."""

from dro_toolkit.atoms.probability import inf_probability, sup_probability, sup_quantile

__all__ = ["inf_probability", "sup_probability", "sup_quantile"]
