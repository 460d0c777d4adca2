"""Enclose the true optimum of a model that has safe atoms.

`progressive.bracket` is the public door. Each kind of safe atom has an `inner.InnerApproximation`,
listed in `table.INNER`.
"""
