"""Laws of a flat random vector, and the building blocks that rules assemble them from."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.errors import TooLargeError, UnsupportedError

MAX_LISTED = 20_000_000
"""The most numbers (points times coordinates) in a listed law."""
_NO_WEIGHT = 1e-15
"""A point with at most this probability is not listed."""


class Law(ABC):
    """A law of some coordinates of ``z``."""

    coordinates: Ints
    """The positions in ``z`` of the columns of this law."""
    attained: bool
    """False if the law only approaches a supremum."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """``n`` independent draws, one a row."""

    def moved(self, positions: Ints) -> Law:
        """The same law with coordinate ``i`` renamed ``positions[i]``."""
        law = copy.copy(self)
        object.__setattr__(law, "coordinates", positions[self.coordinates])
        return law

    def listed(self) -> Discrete:
        """The law as points and weights."""
        raise UnsupportedError("This law is continuous, so it has no points; use .sample(n, rng).")


@dataclass(frozen=True, eq=False)
class Discrete(Law):
    """Finitely many points, one a row."""

    coordinates: Ints
    points: Floats
    weights: Floats
    attained: bool = True

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self.points[rng.choice(len(self.weights), n, p=self.weights / self.weights.sum())]

    def embedded(self, size: int) -> Floats:
        """The points as values of all ``size`` coordinates, with zeros for the others."""
        points = np.zeros((len(self.weights), size))
        points[:, self.coordinates] = self.points
        return points

    def listed(self) -> Discrete:
        """Drop points without weight, merge equal ones, and sort."""
        keep = self.weights > _NO_WEIGHT
        points, position = np.unique(self.points[keep], axis=0, return_inverse=True)
        weights = np.bincount(position.ravel(), self.weights[keep])
        return Discrete(self.coordinates, points, weights / weights.sum(), self.attained)


class Product(Law):
    """Independent laws of disjoint coordinates, kept apart until they are listed."""

    def __init__(self, factors: Sequence[Law]) -> None:
        self.factors: list[Law] = [
            factor
            for law in factors
            for factor in (law.factors if isinstance(law, Product) else [law])
        ]
        empty = np.empty(0, dtype=np.int64)
        self.coordinates = np.concatenate([empty, *(law.coordinates for law in self.factors)])
        self.attained = all(law.attained for law in self.factors)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return np.hstack([np.empty((n, 0)), *(law.draw(n, rng) for law in self.factors)])

    def moved(self, positions: Ints) -> Law:
        return Product([law.moved(positions) for law in self.factors])

    def listed(self) -> Discrete:
        listed_laws = [law.listed() for law in self.factors]
        total = prod(len(discrete.weights) for discrete in listed_laws)
        if total * len(self.coordinates) > MAX_LISTED:
            raise TooLargeError(
                f"This product law has about 10^{len(str(total)) - 1} points of "
                f"{len(self.coordinates)} entries, past the limit of {MAX_LISTED:,} numbers. "
                "Use .sample(n, rng) or .marginal(index)."
            )
        columns, weights, repeat = [np.empty((total, 0))], np.ones(total), total
        for discrete in listed_laws:
            repeat //= len(discrete.weights)
            choice = np.arange(total) // repeat % len(discrete.weights)
            columns.append(discrete.points[choice])
            weights *= discrete.weights[choice]
        return Discrete(self.coordinates, np.hstack(columns), weights, self.attained)


class Mixture(Law):
    """One of several laws of the same coordinates, chosen at random."""

    def __init__(self, laws: Sequence[Law], weights: Floats, attained: bool = True) -> None:
        self.laws, self.weights = list(laws), np.asarray(weights) / np.sum(weights)
        self.coordinates = np.sort(laws[0].coordinates)
        self.attained = attained and all(law.attained for law in laws)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        choice = rng.choice(len(self.laws), n, p=self.weights)
        draws = np.empty((n, len(self.coordinates)))
        for k, law in enumerate(self.laws):
            chosen = choice == k
            draws[chosen] = law.draw(int(chosen.sum()), rng)[:, np.argsort(law.coordinates)]
        return draws

    def moved(self, positions: Ints) -> Law:
        return Mixture([law.moved(positions) for law in self.laws], self.weights, self.attained)

    def listed(self) -> Discrete:
        listed_laws = [law.listed() for law in self.laws]
        points = np.vstack(
            [discrete.points[:, np.argsort(discrete.coordinates)] for discrete in listed_laws]
        )
        weights = np.concatenate(
            [w * p.weights for w, p in zip(self.weights, listed_laws, strict=True)]
        )
        return Discrete(self.coordinates, points, weights, self.attained).listed()


def comonotone(laws: Sequence[Discrete]) -> Discrete:
    """Couple laws of disjoint coordinates so that all run through their points together."""
    levels = [np.cumsum(law.weights) / law.weights.sum() for law in laws]
    edges = np.unique(np.concatenate([[0.0], *levels]))
    middle = (edges[:-1] + edges[1:]) / 2
    columns = [
        law.points[np.minimum(np.searchsorted(level, middle), len(level) - 1)]
        for law, level in zip(laws, levels, strict=True)
    ]
    coordinates = np.concatenate([law.coordinates for law in laws])
    attained = all(law.attained for law in laws)
    return Discrete(coordinates, np.hstack(columns), np.diff(edges), attained)
