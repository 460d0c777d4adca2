"""Public names: convexmax."""

from dro_toolkit.algorithms.convex_max.maximize import maximize_convex
from dro_toolkit.algorithms.convex_max.result import ConvexMaximum

__all__ = ["ConvexMaximum", "maximize_convex"]
