"""The solutions of linear inequalities."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Layout, as_floats, labels_of
from dro_toolkit.conic.cones import Cones, ConicForm, Kind
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.set_data.supports import ConicData
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.tables import as_pandas


class Polyhedron(UncertaintySet):
    """The vectors with ``A @ z <= b``. It may be unbounded or flat, but not empty.

    The columns of a DataFrame ``A`` label the entries. Construction solves linear programmes, to
    find a point of the set and the range of each entry. For equations or auxiliary variables,
    use `ConvexSet`.
    """

    _shown = ("A", "b")
    A: Floats
    b: Floats

    def __init__(self, A: Any, b: Any) -> None:
        A = as_pandas("A", A, InvalidSetError)
        matrix, axes = np.atleast_2d(as_floats("A", A, InvalidSetError)), labels_of(A)
        if matrix.ndim != 2 or not matrix.size:
            raise InvalidSetError(
                f"A has shape {matrix.shape}, but needs one row for each inequality and one column "
                "for each entry."
            )
        Layout(matrix.shape).require(np.isfinite(matrix), "A", matrix, "must be finite.")
        rows = Layout(matrix.shape[:1], axes[:-1] or None if axes else None)
        limits = rows.align("b", b, InvalidSetError)
        rows.require(
            np.where(matrix.any(axis=1), limits > -np.inf, limits >= 0),
            "b",
            limits,
            "no point satisfies that row, so this Polyhedron is empty. Remove or loosen it.",
        )
        kept = np.isfinite(limits) & matrix.any(axis=1)
        cones = Cones.of(Kind.NONNEG, np.ones(kept.sum()))
        form = ConicForm(sp.csr_array(matrix[kept]), limits[kept], cones, np.arange(len(matrix.T)))
        layout = Layout(matrix.shape[1:], axes[-1:] if axes else None)
        self._freeze(
            _layout=layout, _data=ConicData.of(type(self).__name__, form), A=matrix, b=limits
        )
