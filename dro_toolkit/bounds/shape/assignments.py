"""The ways in which the pieces of a convex loss can share out the atoms of a discrete ``T``.

Along a ray the pieces are lines in ``T``, so each is the largest on one run of atoms. The loss
averaged over ``T`` is thus a maximum of affine functions, one for each such assignment.
"""

from __future__ import annotations

from itertools import combinations, combinations_with_replacement, permutations
from math import comb, perm

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.shape.cells import Atoms


def count(atoms: int, pieces: int, ordered: bool) -> int:
    """How many assignments there are; ``ordered`` if the pieces differ along one direction."""
    if ordered:
        return 2 * comb(atoms + pieces - 1, pieces - 1)
    return sum(perm(pieces, used) * comb(atoms - 1, used - 1) for used in range(1, pieces + 1))


def shares(atoms: Atoms, pieces: int, ordered: bool) -> tuple[Floats, Floats]:
    """The mass and the moment of ``T`` that each piece gets, one assignment a row.

    If ``ordered``, the pieces are sorted by slope, and come in that order or its reverse.
    """
    last, totals = len(atoms.mass) - 1, np.array([atoms.mass, atoms.moment])
    if ordered:
        cuts = [(0, *c, last) for c in combinations_with_replacement(range(last + 1), pieces - 1)]
        rising = np.diff(totals[:, cuts])
        mixed = (np.diff(cuts) > 0).sum(axis=1) > 1
        mass, moment = np.concatenate([rising, rising[:, mixed, ::-1]], axis=1)
        return mass, moment
    blocks = []
    for used in range(1, min(pieces, last) + 1):
        runs = np.diff(totals[:, [(0, *c, last) for c in combinations(range(1, last), used - 1)]])
        blocks += [
            runs @ np.eye(pieces)[list(sequence)] for sequence in permutations(range(pieces), used)
        ]
    mass, moment = np.concatenate(blocks, axis=1)
    return mass, moment
