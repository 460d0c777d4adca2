"""Write a long combination of variables once, if a form holds it many times."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.leaves import Named
from dro_toolkit.analysis.linear import Matrix, Vector

_SHORT = 8
"""A combination of fewer variables is not worth an equation."""
_LEAST_SAVING = 5_000
"""Nor are all of them, unless they spare this many coefficients."""


def with_names(form: Form) -> Form:
    """The same rows, with a `Named` variable for each long combination that is repeated.

    A dense matrix times variables, times each of several coordinates, is the usual case.
    """
    if form.nonzeros < _LEAST_SAVING:
        return form

    def named(offset: Vector, linear: Matrix) -> tuple[Vector, Matrix]:
        rows, cols, slopes = linear.entries
        return _named(offset), Matrix.of((linear.size, linear.width), rows, cols, _named(slopes))

    return form.rebuilt(form.space, named)


def _named(vector: Vector) -> Vector:
    long = (vector.counts > _SHORT) & vector.decided & vector.affine
    if vector.counts[long].sum() < _LEAST_SAVING:
        return vector
    # A name would hide a sign that the rules can use.
    rows = np.flatnonzero(long & ~np.logical_or(*vector.signs))
    combinations = vector.take(rows) - Vector.of(vector.constant[rows])
    first, factor = combinations.representatives()
    repeated = np.flatnonzero(np.bincount(first, minlength=len(rows))[first] > 1)
    distinct, position = np.unique(first[repeated], return_inverse=True)
    if combinations.counts[repeated].sum() - combinations.counts[distinct].sum() < _LEAST_SAVING:
        return vector
    kept = combinations.take(distinct)
    units = np.maximum.reduceat(np.abs(kept.vals), kept.indptr[:-1])
    names = Vector.of(Named((kept * (1 / units)).expr())).take(position)
    short = names * (factor[repeated] * units[position]) + Vector.of(
        vector.constant[rows[repeated]]
    )
    replaced = np.isin(np.arange(vector.size), rows[repeated])
    return vector * ~replaced + short.add_up(rows[repeated], vector.size)
