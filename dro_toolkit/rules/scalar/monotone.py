"""Find the rows of a form that rise, or fall, with every coordinate."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.curvature import argument_signs
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.arrays import Mask


def directions(form: Form) -> tuple[Mask, Mask]:
    """Which rows are known to be nondecreasing in z, and which nonincreasing."""
    rising, falling = np.ones(form.size, dtype=bool), np.ones(form.size, dtype=bool)
    coordinates = np.ones(form.space.size, dtype=bool)
    summands = [(form.linear, (coordinates, ~coordinates))]
    summands += [(weights, _of_term(term)) for weights, term in form.terms]
    for weights, (up, down) in summands:
        rows, cols, values = weights.entries
        nonneg, nonpos = values.signs
        rising[rows[~((nonneg & up[cols]) | (nonpos & down[cols]))]] = False
        falling[rows[~((nonneg & down[cols]) | (nonpos & up[cols]))]] = False
    return rising, falling


def _of_term(term: Term) -> tuple[Mask, Mask]:
    patterns, pattern = np.unique(argument_signs(term), axis=0, return_inverse=True)
    traits = [term.function.traits(signs.tolist()) for signs in patterns]
    increasing = np.array([t.increasing for t in traits])[pattern.ravel()]
    decreasing = np.array([t.decreasing for t in traits])[pattern.ravel()]
    rising, falling = np.ones(term.size, dtype=bool), np.ones(term.size, dtype=bool)
    for j, arg in enumerate(term.args):
        up, down = (rows.reshape(term.size, -1).all(axis=1) for rows in directions(arg))
        rising &= (up & down) | (up & increasing[:, j]) | (down & decreasing[:, j])
        falling &= (up & down) | (down & increasing[:, j]) | (up & decreasing[:, j])
    return rising, falling
