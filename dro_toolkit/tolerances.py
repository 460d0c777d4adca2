"""The tolerances that several modules share, each named by its purpose.

A tolerance that serves one algorithm is a named constant in that algorithm's module.
"""

TINY = 1e-300
"""Keeps a divisor or a scale above zero. It is never compared with data."""

ROUNDING = 1e-14
"""Relative to its terms, a sum this small is the rounding error of a few operations."""

RANK = 1e-13
"""Relative to the largest, a singular value this small is zero."""

EDGE_OF_POSSIBLE = 1e-9
"""Relative slack granted to data that sit on the edge of what is possible."""

SOLVER_NOISE = 1e-7
"""In standard units, what an interior-point solver may return in the place of zero."""

FEASIBLE = 1e-6
"""In standard units, by how much a decision from the user's solver may break a constraint."""
