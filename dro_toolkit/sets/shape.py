"""Sets given by a mean, second moments, and a shape about a mode."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats, as_floats
from dro_toolkit.bounds.shape.generators import Beta, Gamma, Generator, read_generator
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.set_data.second_moments import ChebyshevData, covariance_factor
from dro_toolkit.set_data.shape import ShapeData
from dro_toolkit.sets.checks import read_second_moments
from dro_toolkit.sets.fitting import SecondMomentFit
from dro_toolkit.sets.views import WithSecondMoments
from dro_toolkit.tolerances import EDGE_OF_POSSIBLE, ROUNDING

_LEAST_SHAPE, _MOST_SHAPE = 0.01, 1e6
_OFF_RANGE = 1e-7
"""In standard deviations, how far ``mean - mode`` may lie outside the range of ``cov``."""
_MODE_SLACK = 1e-8
"""The share by which the mode may lie further from the mean than the shape allows."""


class _Stated(NamedTuple):
    """The flat moments and mode that the user gave."""

    mean: Floats
    mode: Floats
    std: Floats
    cov: Floats | None


class Shaped(SecondMomentFit, WithSecondMoments):
    """The laws of ``mode + T * Z`` with given moments, where ``T`` is independent of ``Z``.

    With ``E T = 1``, ``Z`` has the mean ``d = mean - mode`` and the covariance
    ``(cov - var(T) d d') / (1 + var(T))`` (Van Parys, Goulart and Morari 2017, Theorem 1).
    """

    _way_out: ClassVar[str]
    _data: ShapeData

    def _read(self, mean: Any, cov: Any, std: Any, mode: Any) -> _Stated:
        others = {} if mode is None else {"mode": mode}
        layout, cov, (mean, std, *given) = read_second_moments(mean, cov, std, **others)
        mode = given[0] if given else mean
        layout.require(np.isfinite(mean), "mean", mean, "must be finite.")
        layout.require(np.isfinite(mode), "mode", mode, "must be finite.")
        self._freeze(_layout=layout)
        at_mean = np.abs(mean - mode) <= 4 * np.spacing(np.abs(mean))
        return _Stated(mean, np.where(at_mean, mean, mode), std, cov)

    def _generate(self, stated: _Stated, generator: Generator, alpha: float | None = None) -> None:
        """Find the moments of ``Z``, and refuse those that no law has."""
        mean, mode, std, cov = stated
        shift, variance = mean - mode, generator.variance
        most = std / np.sqrt(variance)
        self._layout.require(
            np.abs(shift) <= most * (1 + EDGE_OF_POSSIBLE),
            "mode",
            mode,
            lambda i: (
                f"a law of this shape with mean {mean[i]:g} and standard deviation "
                f"{std[i]:g} has its mode within {most[i]:g} of the mean. Move the mode "
                f"towards the mean, or {self._way_out}."
            ),
        )
        if cov is None or self.size == 1:
            left = std**2 - variance * shift**2
            left = np.where(left > ROUNDING * std**2, left, 0)
            steps = ChebyshevData.of(shift, std=np.sqrt(left / (1 + variance)))
        else:
            left = self._without(cov, shift * np.sqrt(variance))
            steps = ChebyshevData.of(shift, left / (1 + variance))
        data = ShapeData(
            name=type(self).__name__,
            mean=mean,
            center=mean,
            mode=mode,
            std=std,
            cov=cov,
            lower=np.where(std > 0, -np.inf, mean),
            upper=np.where(std > 0, np.inf, mean),
            generator=generator,
            steps=steps,
            alpha=alpha,
        )
        self._freeze(_data=data)

    def _without(self, cov: Floats, vector: Floats) -> Floats:
        """``cov - vector vector'``, which has to be positive semidefinite."""
        if not vector.any():
            return cov
        std = np.sqrt(np.diag(cov))
        unit = np.where(std > 0, std, 1)
        factor, vector = covariance_factor(cov) / unit[:, None], vector / unit
        white = np.linalg.lstsq(factor, vector)[0]
        length = np.linalg.norm(white)
        if np.abs(factor @ white - vector).max() > _OFF_RANGE:
            raise InvalidSetError(
                "mode differs from mean in a direction in which cov allows no variation. "
                "Give the mode the same linear relations as the data, or leave it out."
            )
        if length > 1 + _MODE_SLACK:
            raise InvalidSetError(
                f"mode is {length:.6g} times as far from mean as a law of this shape with this cov "
                f"allows (in the Mahalanobis distance). Move the mode towards the mean, or "
                f"{self._way_out}."
            )
        if length > 0:
            stretch = np.sqrt(max(1 - length**2, 0))
            factor = factor - (1 - stretch) * np.outer(factor @ white, white) / length**2
        factor = factor * unit[:, None]
        return factor @ factor.T

    @property
    def mode(self) -> Any:
        """The point that the shape is centred on."""
        return self._layout.wrap(self._data.mode)


class Unimodal(Shaped):
    """All alpha-unimodal laws with a given mode, mean and covariance.

    Along each ray from the mode, a density in ``n`` dimensions grows no faster than
    ``distance ** (alpha - n)``. At ``alpha = n`` it never grows: the usual (star) unimodality.
    These are the laws of ``mode + U ** (1 / alpha) * Z``, with ``U`` uniform on [0, 1] and
    independent of ``Z`` (Dharmadhikari and Joag-Dev 1988). A larger ``alpha`` assumes less.

    Parameters
    ----------
    mean, cov, std
        As for `Chebyshev`: ``std`` alone leaves the correlations unknown.
    mode
        The mean by default. It lies within ``sqrt(alpha * (alpha + 2))`` standard deviations of
        the mean, in every direction.
    alpha
        A number from 0.01 to 1e6; by default the number of entries.
    """

    _shown = ("mean", "cov", "std", "mode", "alpha")
    _way_out = "raise alpha"
    alpha: float

    def __init__(
        self,
        mean: Any,
        cov: Any = None,
        *,
        std: Any = None,
        mode: Any = None,
        alpha: float | None = None,
    ) -> None:
        stated = self._read(mean, cov, std, mode)
        number = float(self.size) if alpha is None else _number("alpha", alpha)
        if alpha is not None and not _LEAST_SHAPE <= number <= _MOST_SHAPE:
            raise InvalidSetError(
                f"alpha is {number:g}, but must lie between {_LEAST_SHAPE:g} and {_MOST_SHAPE:g}. "
                "For laws of any shape use Chebyshev."
            )
        self._freeze(alpha=number)
        self._generate(stated, Beta(number, 1.0), alpha=number)


class Monotone(Shaped):
    """All gamma-monotone laws with a given mode, mean and covariance.

    Along each ray from the mode the first ``gamma`` derivatives of the density alternate in sign:
    it falls, is convex, and so on. These are the laws of ``mode + T * Z`` with ``T`` of law
    ``Beta(n, gamma)`` in ``n`` dimensions (Van Parys, Goulart and Morari 2017, Theorem 3).
    A larger ``gamma`` assumes more.

    Parameters
    ----------
    mean, cov, std, mode
        As for `Unimodal`.
    gamma
        A number from 1, which is `Unimodal`, to 1e6; or ``inf`` for completely monotone laws.
    """

    _shown = ("mean", "cov", "std", "mode", "gamma")
    _way_out = "lower gamma, or use Unimodal with a larger alpha"
    gamma: float

    def __init__(
        self, mean: Any, cov: Any = None, *, std: Any = None, mode: Any = None, gamma: float = 1
    ) -> None:
        stated = self._read(mean, cov, std, mode)
        number, n = _number("gamma", gamma), float(self.size)
        if not (1 <= number <= _MOST_SHAPE or number == np.inf):
            raise InvalidSetError(
                f"gamma is {number:g}, but must lie between 1 and {_MOST_SHAPE:g}, or be inf. "
                "To assume less than gamma=1, use Unimodal with a larger alpha."
            )
        self._freeze(gamma=number)
        self._generate(stated, Gamma(n) if number == np.inf else Beta(n, number))


class ChoquetStar(Shaped):
    """All laws of ``mode + T * Z`` with a given mean and covariance, for a given law of ``T``.

    ``Z`` is any random array that is independent of the scalar ``T`` (Van Parys, Goulart and
    Morari 2017, Section 2). `Unimodal` and `Monotone` are the cases of beta and gamma laws.

    Parameters
    ----------
    mean, cov, std, mode
        As for `Unimodal`.
    generator
        The law of ``T``: a frozen continuous law of ``scipy.stats`` on ``[0, inf)`` with a finite
        variance. Its scale does not matter.
    """

    _shown = ("mean", "cov", "std", "mode", "generator")
    _way_out = "use a generator with less variance for its mean"
    generator: Any

    def __init__(
        self, mean: Any, cov: Any = None, *, std: Any = None, mode: Any = None, generator: Any
    ) -> None:
        stated = self._read(mean, cov, std, mode)
        self._freeze(generator=generator)
        self._generate(stated, read_generator(generator))


def _number(name: str, value: Any) -> float:
    number = as_floats(name, value, InvalidSetError)
    if number.shape or isinstance(value, bool):
        raise InvalidSetError(f"{name} is {value!r}, but must be one number for the whole array.")
    return float(number)
