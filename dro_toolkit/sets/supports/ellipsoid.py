"""The image of a Euclidean ball."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Layout, as_floats, broadcast, labels_of, reindex
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.set_data.supports import EllipsoidData
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.checks import check_spread


class Ellipsoid(UncertaintySet):
    """``center + matrix @ u`` with ``norm(u) <= 1`` (Ben-Tal and Nemirovski 1998).

    ``matrix`` has one row for each entry of ``center``, in C order, and any number of columns; it
    may be singular. For a covariance, pass a factor such as ``radius * np.linalg.cholesky(cov)``.
    One number is the radius of a ball, and a vector gives the semi-axes along the coordinates.
    """

    _shown = ("center", "matrix")
    _data: EllipsoidData

    def __init__(self, center: Any, matrix: Any) -> None:
        if sp.issparse(matrix) or as_floats("matrix", matrix, InvalidSetError).ndim > 1:
            layout, middle, basis = _read_matrix(center, matrix)
        else:
            layout, (middle, axes) = broadcast(center=center, matrix=matrix)
            check_spread(layout, "matrix", axes)
            basis = sp.csr_array(sp.diags_array(axes))
        layout.require(np.isfinite(middle), "center", middle, "must be finite.")
        self._freeze(_layout=layout, _data=EllipsoidData.of(middle, basis))

    @property
    def center(self) -> Any:
        """The middle of the ellipsoid."""
        return self._layout.wrap(self._data.center)

    @property
    def matrix(self) -> Floats:
        """The map from the unit ball, with one row for each entry."""
        return self._data.basis.toarray()


def _read_matrix(center: Any, matrix: Any) -> tuple[Layout, Floats, sp.csr_array]:
    layout, _ = broadcast(center=center)
    if labels_of(matrix) and len(layout.shape) <= 1:
        index = layout.labels[0] if layout.labels else matrix.index
        matrix = reindex("matrix", matrix.T, (index,), InvalidSetError).T
        if layout.shape in ((), (len(index),)):
            layout = Layout((len(index),), (index,))
    values = as_floats("matrix", matrix, InvalidSetError)
    if layout.shape == () and len(values) > 1:
        layout = Layout((len(values),))
    if values.ndim != 2 or len(values) != layout.size or not values.size:
        raise InvalidSetError(
            f"matrix has shape {values.shape}, but a center with {layout.size} entries needs "
            f"{layout.size} rows and at least one column."
        )
    Layout(values.shape).require(np.isfinite(values), "matrix", values, "must be finite.")
    return layout, layout.align("center", center, InvalidSetError), sp.csr_array(values)
