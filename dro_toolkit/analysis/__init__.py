"""Reads a CVXPY expression: its curvature in z, and its normal form.

Here ``z`` is the flat vector of uncertain coordinates (`space`), and ``x`` stands for the variables
and parameters. `read` turns an expression into a `form.Form`, with one *row* for each entry::

    offset(x) + linear(x) @ z + sum of weights(x) @ function(argument forms)

The offset, the linear map and the weights are sparse tables (`linear`, `table`) of combinations of
CVXPY *leaves* (`leaves`). Of a form, `curvature` finds the DCP traits in z, `pieces` the affine
pieces, `scenarios` the values at points, and `recession` the slopes at infinity.

Ragged lists are laid end to end (`indexing`): ``owner[j]`` is the list that item ``j`` belongs to,
and a *run* is a stretch of consecutive items.
"""
