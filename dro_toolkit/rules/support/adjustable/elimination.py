"""Fourier-Motzkin elimination of multipliers (Zhen, den Hertog and Sim 2018).

The multipliers of the adjustable form are free to move along one direction for each linear
relation between the slacks of the facets. Eliminating one leaves the nonnegative combinations of
constraints in which it cancels. Those that are not redundant are the extreme rays of the cone of
slacks that obey the relation, so the slacks are a nonnegative mix of the rays. The shares in that
mix are the facets of a new description of the same set, over which any decision rule is tighter.
With every multiplier eliminated, the rays are the vertices.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats
from dro_toolkit.errors import TooLargeError
from dro_toolkit.rules.support.adjustable.slacks import Slacks

MAX_RAYS = 5000
"""The most constraints that an elimination may leave."""
MAX_FACETS = 2000
"""The most facets of a support whose relations are sought, with dense matrices."""
_ZERO = 1e-10
"""Relative to its terms, a residual or a coefficient of a relation this small is zero."""


def eliminated(slacks: Slacks, count: int) -> Slacks:
    """The set with ``count`` multipliers eliminated, or all if there are fewer."""
    relations, dependent = _relations(slacks, count)
    if not len(relations):
        return slacks
    involved = relations.any(axis=0) | (np.arange(relations.shape[1]) == 0)
    rays = np.eye(involved.sum())
    for done, relation in enumerate(relations[:, involved]):
        rays = _cut(rays, relation, done)

    shares, width = len(rays), slacks.width + len(rays)
    kept = np.concatenate([[0], np.flatnonzero(~involved)])
    # The equations of the eliminated facets follow from the others.
    stated = np.setdiff1d(np.flatnonzero(involved), dependent)
    entries = rays[:, np.isin(np.flatnonzero(involved), stated)]
    mixes = sp.hstack([slacks.facets[stated], sp.csr_array(-entries.T)])

    def widened(matrix: sp.csr_array) -> sp.csr_array:
        return sp.csr_array(sp.hstack([matrix, sp.csr_array((matrix.shape[0], shares))]))

    return Slacks(
        to_z=widened(slacks.to_z),
        facets=sp.csr_array(sp.block_diag([slacks.facets[kept], sp.eye_array(shares)])),
        zeros=sp.csr_array(sp.vstack([widened(slacks.zeros), mixes])),
        curved=widened(slacks.curved),
        cones=slacks.cones,
        group=np.zeros(width, dtype=np.int64),
        coupled=np.zeros(1, dtype=bool),
        unit=np.concatenate([np.zeros(len(kept)), rays[:, 0]]),
        basis=sp.csr_array((width, len(kept) + shares)),
    )


def _relations(slacks: Slacks, count: int) -> tuple[Floats, list[int]]:
    """Up to ``count`` independent vectors ``c`` with ``c @ slacks == 0`` on the set.

    Each writes a facet, returned with it, in terms of sparser ones. The sparsest come first, as
    they add the fewest rays.
    """
    size = slacks.facets.shape[0]
    if size > MAX_FACETS:
        raise TooLargeError(
            f"eliminate needs a support with at most {MAX_FACETS:,} facets, but this one has "
            f"{size:,}. Leave eliminate out."
        )
    rows = np.vstack([slacks.facets.toarray(), slacks.zeros.toarray()])
    order = 1 + np.argsort(np.count_nonzero(rows[1:size, 1:], axis=1), kind="stable")
    span, chosen, relations, dependent = np.empty((0, slacks.width)), [], [], []
    for k in [*range(size, len(rows)), 0, *order]:
        rest = rows[k] - span.T @ (span @ rows[k])
        rest -= span.T @ (span @ rest)
        if np.linalg.norm(rest) > _ZERO * np.linalg.norm(rows[k]):
            span = np.vstack([span, rest / np.linalg.norm(rest)])
            chosen.append(k)
        elif k < size:
            relation = np.zeros(len(rows))
            relation[chosen], relation[k] = np.linalg.lstsq(rows[chosen].T, -rows[k])[0], 1
            relations.append(
                (relation * (np.abs(relation) > _ZERO * np.abs(relation).max()))[:size]
            )
            dependent.append(k)
            if len(relations) == count:
                break
    return np.reshape(relations, (len(relations), size)), dependent


def _cut(rays: Floats, relation: Floats, done: int) -> Floats:
    """The extreme rays that obey one more relation, after ``done`` earlier ones."""
    values = rays @ relation
    values[np.abs(values) <= _ZERO * (rays @ np.abs(relation))] = 0
    below, used = np.flatnonzero(values < 0), (rays > 0).astype(np.float32)
    extreme = [rays[values == 0]]
    for up in np.flatnonzero(values > 0):
        # Two rays combine to an extreme one if no third ray uses only their entries.
        union = np.maximum(used[below], used[up])
        near = np.flatnonzero(union.sum(axis=1) <= done + 2)
        down = below[near[((1 - union[near]) @ used.T == 0).sum(axis=1) == 2]]
        extreme.append(values[up] * rays[down] - values[down, None] * rays[up])
        if sum(map(len, extreme)) > MAX_RAYS:
            raise TooLargeError(
                f"Eliminating {done + 1} multipliers leaves more than {MAX_RAYS:,} constraints, "
                f"which is the limit. Use eliminate={done} or less."
            )
    rays = np.vstack(extreme)
    return rays / np.where(rays[:, 0] > 0, rays[:, 0], rays.max(axis=1))[:, None]
