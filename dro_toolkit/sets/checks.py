"""Checks that several families of sets share."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Layout, as_floats, broadcast, labels_of, reindex
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.tables import as_pandas

_CORRELATION_SLACK = 1e-8
"""By how much a correlation matrix may fail to be symmetric and positive semidefinite."""


def check_support(layout: Layout, lower: Floats, upper: Floats) -> None:
    """Require a box that is not empty."""
    layout.require(lower < np.inf, "lower", lower, "must be finite or -inf.")
    layout.require(upper > -np.inf, "upper", upper, "must be finite or inf.")
    layout.require(
        lower <= upper,
        "lower",
        lower,
        lambda i: f"{layout.entry('upper', i)} is {upper[i]:g}; lower must not exceed upper.",
    )


def check_mean(layout: Layout, mean: Floats, lower: Floats, upper: Floats) -> None:
    """Require a finite mean inside a box that is not empty."""
    check_support(layout, lower, upper)
    layout.require(np.isfinite(mean), "mean", mean, "must be finite.")
    layout.require(
        (lower <= mean) & (mean <= upper),
        "mean",
        mean,
        lambda i: f"the support is [{lower[i]:g}, {upper[i]:g}]; move it or widen the support.",
    )


def check_spread(layout: Layout, name: str, spread: Floats) -> None:
    """Require a finite, nonnegative measure of dispersion."""
    layout.require(np.isfinite(spread) & (spread >= 0), name, spread, "must be finite and >= 0.")


def read_second_moments(
    mean: Any, cov: Any, std: Any, **others: Any
) -> tuple[Layout, Floats | None, list[Floats]]:
    """Read a mean with either ``cov`` or ``std``, and further arguments shaped like the mean.

    Returns the layout, the covariance of the flattened array (None if only ``std`` is given and
    there are several entries), and the flat mean, standard deviations and ``others``.
    """
    if (cov is None) == (std is None):
        raise InvalidSetError(
            "Give exactly one of cov (the covariance matrix) and std (correlations unknown)."
        )
    if cov is None:
        layout, arrays = broadcast(mean=mean, std=std, **others)
        check_spread(layout, "std", arrays[1])
        return layout, np.diag(arrays[1] ** 2) if layout.size == 1 else None, arrays

    layout, _ = broadcast(mean=mean, **others)
    cov = as_pandas("cov", cov, InvalidSetError) if layout.labels else cov
    matrix, axes = as_floats("cov", cov, InvalidSetError), labels_of(cov)
    if axes is not None and len(axes) == 2 and len(layout.shape) <= 1:
        index = layout.labels[0] if layout.labels else axes[0]
        matrix = np.asarray(reindex("cov", cov, (index, index), InvalidSetError), dtype=float)
        if layout.shape in ((), (len(index),)):
            layout = Layout((len(index),), (index,))
    if layout.shape == () and matrix.ndim == 2 and len(matrix) > 1:
        layout = Layout((len(matrix),))
    n = layout.size
    if matrix.shape != (n, n) and not matrix.size == n == 1:
        raise InvalidSetError(
            f"cov has shape {matrix.shape}, but a mean with {n} entries needs ({n}, {n}). "
            "If you know only the variances, pass their roots as std."
        )
    matrix = _checked_covariance(matrix.reshape(n, n), layout)
    flat = [layout.align(k, v, InvalidSetError) for k, v in {"mean": mean, **others}.items()]
    return layout, matrix, [flat[0], np.sqrt(np.diag(matrix)), *flat[1:]]


def _checked_covariance(cov: Floats, of: Layout) -> Floats:
    layout = Layout(cov.shape, of.labels * 2 if of.labels and len(of.labels) == 1 else None)
    layout.require(np.isfinite(cov), "cov", cov, "must be finite.")
    layout.require((cov >= 0) | ~np.eye(len(cov), dtype=bool), "cov", cov, "a variance is >= 0.")
    std = np.sqrt(np.diag(cov))
    scale = np.outer(std, std)
    layout.require(
        np.abs(cov - cov.T) <= _CORRELATION_SLACK * scale,
        "cov",
        cov,
        lambda i: f"its mirror entry is {cov.T.flat[i]:.10g}; a covariance matrix is symmetric.",
    )
    layout.require(
        np.abs(cov) <= scale * (1 + _CORRELATION_SLACK),
        "cov",
        cov,
        lambda i: (
            f"the two variances allow at most {scale.flat[i]:g} in size, so cov is not "
            "positive semidefinite; correct it, or pass std alone."
        ),
    )
    cov = (cov + cov.T) / 2
    least = np.linalg.eigvalsh(cov / np.where(scale > 0, scale, 1))[0]
    if least < -_CORRELATION_SLACK:
        raise InvalidSetError(
            f"cov is not positive semidefinite: its correlation matrix has the eigenvalue "
            f"{least:.3g}. Clip the negative eigenvalues to 0, or pass std alone."
        )
    return cov
