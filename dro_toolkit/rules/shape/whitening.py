"""Affine rows in whitened coordinates of ``Z``, where ``z = mode + T Z``, and laws from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.arrays import Floats
from dro_toolkit.distributions.radial import Radial
from dro_toolkit.set_data.shape import ShapeData

_RARE = 1e-7
"""A law that needs a smaller weight than this far away only approaches its supremum."""
_NEGLIGIBLE_VARIANCE = 1e-4
"""The share of a variance that such rare points may carry in a law that counts as attained."""
_MISSING_VARIANCE = 1e-6
"""A variance of ``u`` that is closer to 1 is rescaled, and not made up by new points."""
_SPANNED = 1e-11
"""A singular value of rows of length 1 below which they do not span its direction."""
_PARALLEL = 1e-12
"""Rows are parallel if their second singular value is below this share of the first."""


@dataclass(frozen=True, eq=False)
class WhitenedRows:
    """Affine row ``k`` is ``offsets[k] + T * (means[k] + slopes[k] @ u)``.

    ``u`` has mean 0, unit variances and as few entries as will do. They are uncorrelated, unless
    the set leaves that open.
    """

    ambiguity: ShapeData
    offsets: Floats
    means: Floats
    slopes: Floats
    basis: Floats
    """Takes ``u`` to the standardised coordinates of the whole set."""

    @classmethod
    def of(cls, rows: Form, ambiguity: ShapeData) -> WhitenedRows:
        """Whiten affine rows that hold numbers only, and keep the directions that they span."""
        linear, steps = rows.linear.value, ambiguity.steps
        white = linear.toarray() * steps.std if steps.cov is None else linear @ steps.factor
        # A short row counts as much as a long one: in an event, the scale of a row is arbitrary.
        lengths = np.linalg.norm(white, axis=1, keepdims=True)
        normals = white / np.where(lengths, lengths, 1)
        if steps.cov is not None:
            _, singular_values, basis = np.linalg.svd(normals, False)
            basis = basis[singular_values > _SPANNED]
        elif np.linalg.matrix_rank(normals, rtol=_PARALLEL) == 1:
            # One aggregate varies most when its coordinates move together.
            basis = np.sign(white[[np.abs(white).sum(axis=1).argmax()]])
        else:
            used = np.flatnonzero(white.any(axis=0))
            basis = 1.0 * (used[:, None] == np.arange(ambiguity.size))
        if not len(basis):
            basis = np.zeros((1, white.shape[1]))
        offsets = rows.offset.constant + linear @ ambiguity.mode
        return cls(ambiguity, offsets, linear @ steps.mean, white @ basis.T, basis)

    @property
    def correlated(self) -> bool:
        """Whether the entries of ``u`` may have any correlations."""
        return self.ambiguity.cov is None

    @property
    def stds(self) -> Floats:
        """The largest standard deviation of each ``slopes[k] @ u``."""
        return np.linalg.norm(self.slopes, 1 if self.correlated else 2, axis=1)

    def law(self, points: Floats, weights: Floats, spare: int | None = None) -> Radial:
        """The law of the set for these values of ``u``.

        Covariance that they lack comes from splitting the point ``spare``, by default the heaviest.
        """
        spare = int(weights.argmax()) if spare is None else spare % len(weights)
        weights = weights / weights.sum()
        points = points.reshape(len(weights), -1)
        points = (points - weights @ points) @ self.basis
        variances, axes = self._principal_axes(points, weights)
        short = variances < 1 - _MISSING_VARIANCE
        missing = (axes[:, short] * np.sqrt(1 - variances[short])).T
        if len(missing):
            missing = missing.sum(axis=0, keepdims=True) if self.correlated else missing
            noise = np.vstack([missing, -missing]) * np.sqrt(len(missing) / weights[spare])
            shares = np.full(len(noise), weights[spare] / len(noise))
            points = np.vstack([np.delete(points, spare, axis=0), points[spare] + noise])
            weights = np.append(np.delete(weights, spare), shares)
        variances, axes = self._principal_axes(points, weights)
        points = points @ (axes / np.sqrt(variances)) @ axes.T
        squares = (points**2).sum(axis=1)
        attained = (weights * squares)[squares * _RARE > 1].sum() < _NEGLIGIBLE_VARIANCE
        steps = self.ambiguity.steps
        moves = points * steps.std if self.correlated else points @ steps.factor.T
        return self.ambiguity.radial(steps.mean + moves, weights, bool(attained))

    def _principal_axes(self, points: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The variances along the principal axes, and the axes: coordinates, if `correlated`."""
        if self.correlated:
            return weights @ points**2, np.eye(points.shape[1])
        return np.linalg.eigh((points.T * weights) @ points)
