"""One known law on finitely many points."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Layout, as_floats, labels_of, reindex
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.estimation.table import Table, read_table
from dro_toolkit.set_data.samples import DivergenceData
from dro_toolkit.sets.base import UncertaintySet

_SUM_SLACK = 1e-6
"""By how much probabilities may miss the sum 1, as those that were printed and read back do."""


class Scenarios(UncertaintySet):
    """One law on finitely many points. An expression may have any curvature in the data.

    Parameters
    ----------
    points
        The scenarios, one a row, each of any shape: an array or a DataFrame. They may repeat.
    weights
        Their probabilities, by default equal. A point of weight 0 counts for `robust`, `sup_value`
        and `inf_value`, and for nothing else.
    """

    _shown = ("points", "weights")
    _data: DivergenceData
    weights: Floats

    def __init__(self, points: Any, weights: Any = None) -> None:
        table = read_table(points, "points", least=1)
        weights = read_weights(weights, table)
        data = DivergenceData.around(table.rows.copy(), 0.0, weights, kind="tv", name="Scenarios")
        self._freeze(_layout=table.layout, _data=data, weights=weights)

    @property
    def points(self) -> Any:
        """The scenarios, one a row."""
        return self._layout.wrap_rows(self._data.points.copy())


def read_weights(weights: Any, table: Table) -> Floats:
    """One probability for each row of the table, by label where both have labels."""
    if weights is None:
        return np.full(len(table), 1 / len(table))
    labels = labels_of(weights)
    if table.index is not None and labels and len(labels) == 1:
        if not labels[0].equals(table.index):
            weights = reindex("weights", weights, (table.index,), InvalidSetError)
        labels = (table.index,)
    rows = f"{table.name} has {len(table)} rows; give one probability a row"
    return read_probabilities("weights", weights, len(table), rows, labels)


def read_probabilities(name: str, value: Any, count: int, why: str, labels: Any = None) -> Floats:
    """``count`` probabilities with the sum 1. ``why`` explains that number in a message."""
    given = as_floats(name, value, InvalidSetError)
    if given.shape != (count,):
        raise InvalidSetError(f"{name} has shape {given.shape}, but {why}.")
    valid = np.isfinite(given) & (given >= 0)
    Layout(given.shape, labels).require(valid, name, given, "must be finite and >= 0.")
    if abs(given.sum() - 1) > _SUM_SLACK:
        raise InvalidSetError(
            f"{name} has the sum {given.sum():.10g}, but probabilities sum to 1; correct them, or "
            "divide them by their sum."
        )
    return given / given.sum()
