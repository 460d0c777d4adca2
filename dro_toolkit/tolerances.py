"""The tolerances that several modules share, each named by its purpose."""

EDGE_OF_POSSIBLE = 1e-9
"""Relative slack granted to data that sit on the edge of what is possible."""
