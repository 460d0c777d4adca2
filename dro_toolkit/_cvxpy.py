"""Everything that the package takes from CVXPY beyond its documented interface."""
