"""Piecewise-linear payoffs of a scalar."""
