"""A law as the user sees it: with the shapes and labels of the random arrays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Layout, count, generator
from dro_toolkit.distributions.base import Discrete, Law, Product
from dro_toolkit.errors import DROError, InvalidArgumentError


class Distribution:
    """A probability law of one or several `Uncertain` arrays.

    For several, a point is their entries laid end to end, and ``law[z]`` is the law of one.
    """

    def __init__(
        self,
        law: Law,
        layouts: Sequence[Layout],
        uncertains: Sequence[Any] = (),
        coordinates: Ints | None = None,
    ) -> None:
        self._layouts, self._uncertains = tuple(layouts), tuple(uncertains)
        size = sum(layout.size for layout in layouts)
        self._layout = layouts[0] if len(layouts) == 1 else Layout((size,))
        self._coordinates = np.arange(size) if coordinates is None else coordinates
        if coordinates is not None and isinstance(law, Product):
            law = Product([f for f in law.factors if np.isin(f.coordinates, coordinates).any()])
        self._law = law
        order = np.argsort(law.coordinates)
        self._columns = order[np.searchsorted(law.coordinates[order], self._coordinates)]

    @property
    def attained(self) -> bool:
        """False if no law reaches the worst case, or none is known to, and this one is close."""
        return self._law.attained

    @property
    def points(self) -> Any:
        """The points of a discrete law, one a row. A product law is multiplied out only now."""
        return self._layout.wrap_rows(self._listed.points.copy())

    @property
    def weights(self) -> Floats:
        """The probabilities of the points."""
        return self._listed.weights.copy()

    def sample(self, n: int, rng: Any = None) -> Any:
        """``n`` independent draws, one a row. ``rng`` is a NumPy generator or a seed."""
        return self._layout.wrap_rows(self._draw(count("n", n, 0), generator(rng)))

    def marginal(self, index: Any) -> Distribution:
        """The law of one entry, given by its position or its label."""
        layout = self._layout
        key = index if isinstance(index, tuple) else (index,)
        try:
            if layout.labels and all(k in axis for k, axis in zip(key, layout.labels, strict=True)):
                key = tuple(axis.get_loc(k) for k, axis in zip(key, layout.labels, strict=True))
            (coordinate,) = np.ravel(self._coordinates.reshape(layout.shape)[key])
        except (IndexError, ValueError):
            raise InvalidArgumentError(
                f"index is {index!r}, but must name one entry of an array of shape {layout.shape}."
            ) from None
        return Distribution(self._law, [Layout(())], (), np.array([coordinate]))

    def __getitem__(self, z: Any) -> Distribution:
        """The law of one of the `Uncertain` arrays."""
        first = 0
        for uncertain, layout in zip(self._uncertains, self._layouts, strict=False):
            if uncertain is z:
                chosen = self._coordinates[first : first + layout.size]
                return Distribution(self._law, [layout], [z], chosen)
            first += layout.size
        raise InvalidArgumentError(
            "Index a law with one of its Uncertain arrays, or use .marginal."
        )

    def _draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self._law.draw(n, rng)[:, self._columns]

    @cached_property
    def _listed(self) -> Discrete:
        law = self._law.listed()
        columns = np.argsort(law.coordinates)[
            np.searchsorted(np.sort(law.coordinates), self._coordinates)
        ]
        return Discrete(self._coordinates, law.points[:, columns], law.weights).listed()

    def __repr__(self) -> str:
        start = "Distribution" if self.attained else "Distribution (approaches the worst case)"
        factors = self._law.factors if isinstance(self._law, Product) else [self._law]
        if len(factors) > 3:
            return f"{start}: a product of {len(factors)} independent laws"
        try:
            points, weights = np.asarray(self.points), self.weights
        except DROError:
            return f"{start}: use .sample(n, rng)"
        with np.printoptions(threshold=30, precision=6, suppress=True):
            return f"{start}: points {points} with weights {weights}"
