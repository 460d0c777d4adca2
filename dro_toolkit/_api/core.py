"""Public names: core."""

from dro_toolkit.errors import (
    DROError,
    InvalidArgumentError,
    InvalidSetError,
    SolveError,
    TooLargeError,
    UnboundedError,
    UnsupportedError,
)
from dro_toolkit.sets.chebyshev import Chebyshev
from dro_toolkit.sets.mean_mad import MeanMAD, MeanMADBeta

__all__ = [
    "Chebyshev",
    "DROError",
    "InvalidArgumentError",
    "InvalidSetError",
    "MeanMAD",
    "MeanMADBeta",
    "SolveError",
    "TooLargeError",
    "UnboundedError",
    "UnsupportedError",
]
