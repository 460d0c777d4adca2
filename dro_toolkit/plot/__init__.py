"""Figures. Each function draws on ``ax``, or on new axes, and returns them.

Matplotlib, from the ``plot`` extra, is imported only when a figure needs new axes.
"""

from dro_toolkit.plot._laws import worst_case
from dro_toolkit.plot._results import out_of_sample, price_of_robustness
from dro_toolkit.plot._tails import tail_bounds

__all__ = ["out_of_sample", "price_of_robustness", "tail_bounds", "worst_case"]
