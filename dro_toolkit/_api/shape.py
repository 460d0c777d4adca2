"""Public names: shape."""

from dro_toolkit.sets.shape import ChoquetStar, Monotone, Unimodal

__all__ = ["ChoquetStar", "Monotone", "Unimodal"]
