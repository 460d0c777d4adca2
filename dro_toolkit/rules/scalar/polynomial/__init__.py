"""Piecewise-polynomial payoffs of a scalar."""
