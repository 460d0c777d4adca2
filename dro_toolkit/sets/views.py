"""The public attributes that several sets have in common, with the user's shape and labels."""

from __future__ import annotations

from typing import Any

from dro_toolkit.arrays import Floats, Layout
from dro_toolkit.set_data.second_moments import ChebyshevData
from dro_toolkit.set_data.shape import ShapeData
from dro_toolkit.sets.base import UncertaintySet


class WithRange(UncertaintySet):
    """A set whose constructor takes ``lower`` and ``upper``."""

    _ends: tuple[Floats, Floats]
    """As the user gave them; the box of the data may be narrower."""

    @property
    def lower(self) -> Any:
        """The lower end of each entry's range."""
        return self._layout.wrap(self._ends[0].copy())

    @property
    def upper(self) -> Any:
        """The upper end of each entry's range."""
        return self._layout.wrap(self._ends[1].copy())


class WithMean(UncertaintySet):
    """A set that fixes the mean."""

    @property
    def mean(self) -> Any:
        """The mean of each entry."""
        return self._layout.wrap(self._data.center)


class WithSecondMoments(WithMean):
    """A set with a covariance, or with standard deviations alone."""

    _data: ChebyshevData | ShapeData

    @property
    def std(self) -> Any:
        """The standard deviation of each entry."""
        return self._layout.wrap(self._data.std)

    @property
    def cov(self) -> Any:
        """The covariance matrix, or None if the correlations are unknown."""
        cov = self._data.cov
        return None if cov is None else labelled_covariance(self._layout, cov)


def labelled_covariance(layout: Layout, cov: Floats) -> Any:
    """A variance for a scalar, a DataFrame for a labelled vector, else an array."""
    labels = layout.labels * 2 if layout.labels and len(layout.labels) == 1 else None
    return Layout(cov.shape if layout.shape else (), labels).wrap(cov)
