"""The vertices and rays of a polyhedron, by the double description method (Motzkin et al. 1953)."""

from __future__ import annotations

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic.cones import Kind
from dro_toolkit.conic.region import ConicRegion

MAX_GENERATORS = 5_000
"""The most vertices and rays that are held at any stage."""
MAX_WIDTH = 500
"""The most columns of a polyhedron whose vertices are sought."""
_ZERO = 1e-10
"""With rows and rays scaled to a largest entry of 1, a slack this small is zero."""
_DISTINCT_DIGITS = 11
"""Generators that agree to this many decimals, in standard units, are the same."""
_IMAGE_ROUNDING = 1e-13
"""Relative to its terms, a coordinate of a generator this small is zero."""


def generators(support: ConicRegion) -> tuple[Floats, Floats] | None:
    """Points and rays, one a row, that generate a polyhedral support; None if there are too many.

    The set is lifted to the cone of ``(v, 1)``, which is cut by one constraint after the other.
    Where the support has auxiliary entries, not every point need be a vertex.
    """
    if support.width > MAX_WIDTH or support.cones.size > MAX_GENERATORS:
        return None
    equal = support.cones.rows_of(Kind.ZERO)
    order = np.argsort(~equal, kind="stable")
    rows = np.column_stack([-support.matrix.toarray(), support.offset])[order]
    cone = _Cone(support.width + 1)
    cone.cut(np.eye(support.width + 1)[-1], equation=False)
    for row, equation in zip(_unit(rows), equal[order], strict=True):
        if not cone.cut(row, equation):
            return None
    finite = cone.rays[:, -1] > _ZERO
    points = cone.rays[finite, :-1] / cone.rays[finite, -1:]
    rays = np.vstack([cone.rays[~finite], cone.lines, -cone.lines])[:, :-1]
    return _images(support, points, support.center), _images(support, rays, 0 * support.center)


class _Cone:
    """The sums of ``lines`` and of nonnegative multiples of ``rays``."""

    def __init__(self, dimension: int) -> None:
        self.lines, self.rays = np.eye(dimension), np.empty((0, dimension))
        self.tight: Mask = np.empty((0, 0), dtype=bool)
        """For each ray, the constraints so far that it meets with equality."""

    def cut(self, row: Floats, equation: bool) -> bool:
        """Keep the part with ``row @ x >= 0``, or ``== 0``. False if that has too many rays."""
        slopes, slacks = self.lines @ row, self.rays @ row
        if np.abs(slopes).max(initial=0) > _ZERO:
            self._use_line(slopes, slacks, equation)
            return True
        inside, outside = np.flatnonzero(slacks > _ZERO), np.flatnonzero(slacks < -_ZERO)
        edges = self._edges(inside, outside)
        if edges is None:
            return False
        first, second = edges
        new = slacks[first, None] * self.rays[second] - slacks[second, None] * self.rays[first]
        on_plane = np.abs(slacks) <= _ZERO
        kept = on_plane if equation else slacks >= -_ZERO
        self.rays = np.vstack([self.rays[kept], _unit(new)])
        tight = np.vstack([self.tight[kept], self.tight[first] & self.tight[second]])
        self.tight = np.column_stack([tight, np.append(on_plane[kept], np.ones(len(new), bool))])
        return len(self.rays) <= MAX_GENERATORS

    def _use_line(self, slopes: Floats, slacks: Floats, equation: bool) -> None:
        """Slide everything along one line on to the plane; half of that line becomes a ray."""
        k = int(np.argmax(np.abs(slopes)))
        line = self.lines[k] / slopes[k]
        self.lines = _unit(np.delete(self.lines - np.outer(slopes, line), k, axis=0))
        self.rays = _unit(self.rays - np.outer(slacks, line))
        self.tight = np.column_stack([self.tight, np.ones(len(self.rays), dtype=bool)])
        if not equation:
            self.rays = np.vstack([self.rays, _unit(line[None, :])])
            earlier = np.arange(self.tight.shape[1]) < self.tight.shape[1] - 1
            self.tight = np.vstack([self.tight, earlier])

    def _edges(self, inside: Ints, outside: Ints) -> tuple[Ints, Ints] | None:
        """Two rays are adjacent if no third is tight wherever both are."""
        tight = self.tight.astype(np.float32)
        needed = self.rays.shape[1] - len(self.lines) - 2
        i, j = np.nonzero(tight[inside] @ tight[outside].T >= needed)
        if len(i) > 10 * MAX_GENERATORS:
            return None
        first, second, adjacent = inside[i], outside[j], np.zeros(len(i), dtype=bool)
        for start in range(0, len(i), 1000):
            batch = slice(start, start + 1000)
            shared = tight[first[batch]] * tight[second[batch]]
            adjacent[batch] = (shared @ (1 - tight).T == 0).sum(axis=1) == 2
        return first[adjacent], second[adjacent]


def _unit(rows: Floats) -> Floats:
    largest = np.abs(rows).max(axis=1, keepdims=True, initial=0)
    return rows / np.where(largest > 0, largest, 1)


def _images(support: ConicRegion, rows: Floats, origin: Floats) -> Floats:
    """The distinct images in z. Rounding must not turn a zero into a small negative number."""
    rows = rows[
        np.unique(np.round(rows[:, support.basis.indices], _DISTINCT_DIGITS), True, axis=0)[1]
    ]
    images = origin + rows @ support.basis.T
    return images * (
        np.abs(images) > _IMAGE_ROUNDING * (np.abs(origin) + abs(support.basis).sum(axis=1))
    )
