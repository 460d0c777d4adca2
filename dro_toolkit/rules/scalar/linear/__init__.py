"""Piecewise-linear payoffs of a scalar with a known mean, range, and MAD or variance.

`rules` reads the rows, `cells` cuts the range at the kinks, `programme` finds the worst masses of
the cells, and `laws` puts them on points. `weighted` is the dual, for weights that are decisions.
"""
