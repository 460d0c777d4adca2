"""Half-spaces in the standard coordinates of a description."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dro_toolkit import tolerances
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.set_data.description import Description

ON_FACE = 1e-9
"""A point this near to a face, in standard units, lies on it."""
CLEAR_OF_EDGE = 1e-5
"""A point this far beyond a face of the event, in standard units, is clearly outside it."""
_CERTAIN = 1e-7
"""A combination that varies this little, beside its terms, is constant: they cancel."""


def standard_faces(
    description: Description,
    center: Floats,
    normals: sp.csr_array,
    limits: Floats,
    face: Ints,
    scenario: Ints,
) -> tuple[sp.csr_array, Floats]:
    """``normals @ z <= limits`` as ``standard @ u <= room``, with rows of length 1.

    ``room`` has an entry for each listed pair of a face and a scenario. Where ``normals @ z`` is
    certain, the row is zero and the room is its sign.
    """
    basis, shifts = description.basis, description.shifts
    room, terms = (limits - normals @ center)[face], (abs(normals) @ np.abs(center))[face]
    if shifts is not None and shifts.nnz:
        moves = normals[face].multiply(shifts[scenario])
        room, terms = room - moves.sum(axis=1), terms + abs(moves).sum(axis=1)
    room[np.abs(room) <= tolerances.ROUNDING * terms] = 0
    turned = sp.csr_array(normals @ basis)
    lengths, spread = _lengths(turned), abs(normals) @ _lengths(basis)
    certain = lengths <= _CERTAIN * spread
    factor = ~certain / np.where(certain, 1, lengths)
    sign = np.where(np.abs(room) <= ON_FACE * spread[face], 0, np.sign(room))
    standard = sp.csr_array(turned.multiply(factor[:, None]))
    standard.eliminate_zeros()
    return standard, np.where(certain[face], sign, room * factor[face])


def _lengths(matrix: sp.csr_array) -> Floats:
    return np.sqrt(matrix.multiply(matrix).sum(axis=1))
