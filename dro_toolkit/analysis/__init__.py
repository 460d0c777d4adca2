"""Reads a CVXPY expression: its curvature in z, and its normal form."""
