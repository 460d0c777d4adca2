"""The vertices of a product of boxes, budget sets and polyhedra, for the rows of a form."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.conic import boxed, support
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import (
    combinations,
    groups,
    incidence,
    pattern_labels,
    products,
    starts,
)
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic.generators import generators
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.supports import BudgetData, EllipsoidData, middle_of

MANY = 1e100
"""The count of a polyhedron whose vertices were too many to list."""
_LISTED: WeakKeyDictionary[SetData, dict[bytes, tuple[Floats, Floats] | float]]
_LISTED = WeakKeyDictionary()


def vertex_counts(form: Form) -> Floats:
    """How many vertices the support has in each row's coordinates; inf if it is curved."""
    corners = Corners(form)
    return corners.totals[corners.pattern]


class Corners:
    """Rows that touch the same coordinates share a *pattern*, and with it their vertices.

    A pattern is a product of *factors*: one for each coordinate of a box, then one for each other
    set. Nothing but a polyhedron is listed before it is asked for.
    """

    def __init__(self, form: Form) -> None:
        self.space = space = form.space
        self.pattern = pattern_labels(form.touches)
        first = np.unique(self.pattern, return_index=True)[1]
        owner, cols = (index.astype(np.int64) for index in form.touches[first].nonzero())
        alone = boxed(space)[cols]
        self.singles, rest = cols[alone], np.flatnonzero(~alone)
        blocks = [
            rest[at] for _, at in groups(owner[rest] * len(space.sets) + space.block[cols[rest]])
        ]
        self.blocks = [cols[at] for at in blocks]
        self.owner = np.array([*owner[alone], *(owner[at[0]] for at in blocks)], dtype=np.int64)
        closed = np.isfinite(space.upper - space.lower)[self.singles]
        self.counts = np.array([*(1.0 + closed), *(self._count(block) for block in self.blocks)])
        self.totals = products(self.owner, self.counts, len(first))

    def points(self) -> sp.csr_array:
        """The vertices of each pattern, one pattern after the other."""
        counts, order = self.counts.astype(np.int64), np.argsort(self.owner, kind="stable")
        owner, point, item, choice = combinations(
            self.owner[order], counts[order], len(self.totals)
        )
        options = self._options()
        chosen = starts(counts)[order][item] + choice
        return incidence(point, chosen, (len(owner), options.shape[0])) @ options

    def batches(self, coordinates: Ints, size: int) -> Iterator[Floats]:
        """The vertices of a single pattern, ``size`` at a time."""
        counts, options = self.counts.astype(np.int64), self._options()[:, coordinates]
        strides, first = np.cumprod([1, *counts[:-1]]), starts(counts)[:-1]
        # The first factors run through all their choices within each batch.
        quick = max(1, int((strides * counts <= size).sum()))
        inner = int(np.prod(counts[:quick]))
        for start in range(0, inner, size):
            numbers = np.arange(start, min(start + size, inner))[:, None]
            chosen = first[:quick] + numbers // strides[:quick] % counts[:quick]
            shape = (len(chosen), options.shape[0])
            rows = np.repeat(np.arange(len(chosen)), quick)
            head = (incidence(rows, chosen.ravel(), shape) @ options).toarray()
            for tail in itertools.product(*map(range, counts[quick:])):
                yield head + options[first[quick:] + np.array(tail, dtype=np.int64)].sum(axis=0)

    def rays(self) -> tuple[Ints, sp.csr_array]:
        """The directions in which the support is unbounded, each after its pattern."""
        space, owner, rays = self.space, [], []
        for sign, ends in ((1.0, space.upper), (-1.0, space.lower)):
            at = np.flatnonzero(np.isinf(ends[self.singles]))
            owner.append(self.owner[at])
            rays.append(
                sign * incidence(np.arange(len(at)), self.singles[at], (len(at), space.size))
            )
        for pattern, block in zip(self.owner[len(self.singles) :], self.blocks, strict=True):
            if np.isinf(space.upper - space.lower)[block].any():
                rays.append(self._embedded(block, self._generators(block)[1]))
                owner.append(np.full(rays[-1].shape[0], pattern))
        return np.concatenate(owner), sp.csr_array(sp.vstack(rays))

    def _options(self) -> sp.csr_array:
        """The vertices of each factor, one factor after the other."""
        lower, upper = self.space.lower[self.singles], self.space.upper[self.singles]
        closed = np.isfinite(upper - lower)
        ends = np.column_stack([np.where(closed, lower, middle_of(lower, upper)), upper])
        ends = ends[np.column_stack([np.ones_like(closed), closed])]
        place = (np.arange(len(ends)), np.repeat(self.singles, 1 + closed))
        tables = [sp.csr_array((ends, place), shape=(len(ends), self.space.size))]
        tables += [self._embedded(block, self._generators(block)[0]) for block in self.blocks]
        return sp.csr_array(sp.vstack(tables))

    def _embedded(self, coordinates: Ints, rows: Floats) -> sp.csr_array:
        """Vectors in some coordinates, as vectors of the whole space."""
        shape = (len(coordinates), self.space.size)
        return sp.csr_array(rows) @ incidence(np.arange(len(coordinates)), coordinates, shape)

    def _count(self, coordinates: Ints) -> float:
        support_set = self.space.sets[self.space.block[coordinates[0]]]
        if isinstance(support_set, BudgetData):
            return _budget_count(len(coordinates), support_set.gamma)
        listed = (
            np.inf if isinstance(support_set, EllipsoidData) else _listed(self.space, coordinates)
        )
        return listed if isinstance(listed, float) else len(listed[0])

    def _generators(self, coordinates: Ints) -> tuple[Floats, Floats]:
        block = self.space.block[coordinates[0]]
        support_set, within = self.space.sets[block], coordinates - self.space.starts[block]
        if isinstance(support_set, BudgetData):
            steps = _budget_vertices(len(within), support_set.gamma)
            return support_set.center[within] + support_set.deviation[within] * steps, np.empty(
                (0, len(within))
            )
        listed = _listed(self.space, coordinates)
        assert not isinstance(listed, float)
        return listed


def _listed(space: Space, coordinates: Ints) -> tuple[Floats, Floats] | float:
    """The vertices and rays of some coordinates of one set, or the count that stands for them."""
    block = space.block[coordinates[0]]
    known = _LISTED.setdefault(space.sets[block], {})
    key = (coordinates - space.starts[block]).tobytes()
    if key not in known:
        region = support(space, coordinates)
        generated = generators(region) if region.cones.polyhedral else None
        if generated is None:
            known[key] = MANY if region.cones.polyhedral else np.inf
        else:
            points = np.clip(generated[0], space.lower[coordinates], space.upper[coordinates])
            known[key] = points, generated[1][generated[1].any(axis=1)]
    return known[key]


def _budget_count(size: int, gamma: float) -> float:
    """The number of `_budget_vertices`."""
    whole, fraction = divmod(min(gamma, size), 1)
    count = (
        math.comb(size, int(whole)) * 2 ** int(whole) * (2 * (size - int(whole)) if fraction else 1)
    )
    return float(min(count, MANY))


def _budget_vertices(size: int, gamma: float) -> Floats:
    """``floor(gamma)`` entries at 1 or -1, and the rest of the budget on one more."""
    guard(3 * size * _budget_count(size, gamma))
    whole, fraction = divmod(min(gamma, size), 1)
    chosen = list(itertools.combinations(range(size), int(whole)))
    places, sizes = np.array(chosen, dtype=np.int64), [1.0] * int(whole)
    if fraction:
        used = np.zeros((len(places), size), dtype=bool)
        np.put_along_axis(used, places, True, axis=1)
        subset, extra = np.nonzero(~used)
        places, sizes = np.column_stack([places[subset], extra]), [*sizes, fraction]
    steps = np.array(list(itertools.product((-1.0, 1.0), repeat=len(sizes)))) * sizes
    vertices = np.zeros((len(places) * len(steps), size))
    places, steps = np.repeat(places, len(steps), axis=0), np.tile(steps, (len(places), 1))
    np.put_along_axis(vertices, places, steps, axis=1)
    return vertices
