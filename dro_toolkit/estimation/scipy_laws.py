"""Read scipy.stats laws: their moments, their supports, and draws from them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import integrate, stats

from dro_toolkit.arrays import Floats, Layout, labels_of
from dro_toolkit.errors import DROError, InvalidSetError, TooLargeError
from dro_toolkit.estimation.random_variables import frozen_entries, is_random_variable
from dro_toolkit.extras import optional

MAX_LATTICE = 10_000_000
"""The most points of a discrete law that are summed for its MAD."""
_NEGLIGIBLE_MASS = 1e-18
"""The lower tail of a discrete law that is left out of its MAD."""
_QUADRATURE = 1e-9
"""The relative error that the quadrature of a MAD aims for."""
_TRUSTED = 1e-6
"""The largest estimate of that error with which the MAD is accepted."""


@dataclass(frozen=True, eq=False)
class ScipyLaw:
    """The frozen scalar law of each entry, flat, and the joint law if one was given."""

    layout: Layout
    marginals: tuple[Any, ...]
    joint: Any = None
    name: str = "law"

    def _each(self, method: str) -> Floats:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return np.array([getattr(law, method)() for law in self.marginals], dtype=float)

    def _finite(self, method: str, what: str) -> Floats:
        values = self._each(method)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise InvalidSetError(
                f"{self.layout.entry(self.name, bad[0])} has no finite {what}; use a law with "
                "lighter tails, or a set that does not need it."
            )
        return values

    @cached_property
    def mean(self) -> Floats:
        return self._finite("mean", "mean")

    @cached_property
    def std(self) -> Floats:
        return self._finite("std", "variance")

    @cached_property
    def cov(self) -> Floats | None:
        """None if only the marginals were given."""
        if self.joint is None:
            return None
        std, matrix = self.std, getattr(self.joint, "cov", None)
        matrix = self.joint.shape if matrix is None else matrix() if callable(matrix) else matrix
        matrix_std = np.sqrt(np.diag(matrix))
        scale = np.divide(std, matrix_std, out=np.zeros(len(std)), where=matrix_std > 0)
        return matrix * np.outer(scale, scale)

    def support(self, lower: Any = None, upper: Any = None) -> tuple[Floats, Floats]:
        """The law's own ends, but for those that are given."""
        ends = self._each("support").T
        low, high = (
            end.copy() if given is None else self.layout.align(name, given, InvalidSetError)
            for name, given, end in zip(("lower", "upper"), (lower, upper), ends, strict=True)
        )
        return low, high

    @cached_property
    def mad(self) -> Floats:
        by_law: dict[int, float] = {}
        for j, (law, mean) in enumerate(zip(self.marginals, self.mean, strict=True)):
            if id(law) not in by_law:
                by_law[id(law)] = _mad(law, mean, self.layout.entry(self.name, j))
        return np.array([by_law[id(law)] for law in self.marginals])

    @cached_property
    def beta(self) -> Floats:
        """``P(z >= mean)``."""
        return np.array([_beta(law, m) for law, m in zip(self.marginals, self.mean, strict=True)])

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """``n`` draws, one a row; independent by entry unless a joint law was given."""
        if self.joint is not None:
            return np.reshape(self.joint.rvs(size=n, random_state=rng), (n, self.layout.size))
        if all(law is self.marginals[0] for law in self.marginals):
            return self.marginals[0].rvs(size=(n, self.layout.size), random_state=rng)
        return np.array([law.rvs(size=n, random_state=rng) for law in self.marginals]).T


def is_law(source: Any) -> bool:
    """Whether ``source`` is a scipy.stats law, or a collection that starts with one."""
    if isinstance(source, Mapping):
        source = next(iter(source.values()), None)
    elif labels_of(source) is not None:
        source = source.iloc[0] if source.ndim == 1 and len(source) else None
    while isinstance(source, list | tuple) and source:
        source = source[0]
    return labels_of(source) is None and (hasattr(source, "rvs") or is_random_variable(source))


def read_law(source: Any, name: str = "law", error: type[DROError] = InvalidSetError) -> ScipyLaw:
    """Read a frozen law or random variable, whose parameters may be arrays, or several of them."""
    if isinstance(source, Mapping):
        source = optional("pandas", "data", "Named laws").Series(dict(source), dtype=object)
    if isinstance(source, list | tuple) or labels_of(source) is not None:
        laws = np.array(source, dtype=object)
        layout = Layout(laws.shape, labels_of(source))
        if not laws.size:
            raise error(f"{name} is empty; give at least one law.")
        scalars = [read_law(law, layout.entry(name, j), error) for j, law in enumerate(laws.flat)]
        for scalar in scalars:
            if scalar.layout.size != 1:
                raise error(
                    f"{scalar.name} has shape {scalar.layout.shape}, but must be a scalar law."
                )
        return ScipyLaw(layout, tuple(scalar.marginals[0] for scalar in scalars), None, name)
    if is_random_variable(source):
        if np.isnan(source.support()[0]).any():
            raise error(f"{name} has parameters that scipy.stats rejects.")
        shape, entries = frozen_entries(source)
        return ScipyLaw(Layout(shape), tuple(entries), None, name)
    if marginals := _joint_marginals(source):
        return ScipyLaw(Layout((len(marginals),)), tuple(marginals), source, name)
    if isinstance(source, stats.rv_continuous | stats.rv_discrete) and not source.shapes:
        source = source()
    if not isinstance(getattr(source, "dist", None), stats.rv_continuous | stats.rv_discrete):
        raise error(
            f"{name} is of type {type(source).__name__}, but must be a frozen scipy.stats law "
            "such as gamma(2, scale=3) or multivariate_normal(mean, cov), or a list of scalar ones."
        )
    given, split = [*source.args, *source.kwds.values()], len(source.args)
    labels = next(filter(None, map(labels_of, given)), None)
    for other in filter(None, map(labels_of, given)):
        if labels and not other[-1].equals(labels[-1]):
            raise error(
                f"The parameters of {name} differ in their labels or their order, and scipy.stats "
                "pairs them by position; reindex them alike."
            )
    arrays = np.broadcast_arrays(*given, 0)[:-1]
    shape = arrays[0].shape if arrays else ()
    layout = Layout(shape, labels if labels and tuple(map(len, labels)) == shape else None)
    if (bad := np.flatnonzero(np.isnan(source.support()[0]))).size:
        raise error(f"{layout.entry(name, bad[0])} has parameters that scipy.stats rejects.")
    if not shape:
        return ScipyLaw(layout, (source,), None, name)
    marginals = [
        source.dist(*values[:split], **dict(zip(source.kwds, values[split:], strict=True)))
        for values in zip(*(a.ravel() for a in arrays), strict=True)
    ]
    return ScipyLaw(layout, tuple(marginals), None, name)


def _joint_marginals(law: Any) -> list[Any]:
    """The marginals of the multivariate laws for which they are known."""
    kind = type(law).__name__
    if kind == "multivariate_normal_frozen":
        pairs = zip(law.mean, np.sqrt(np.diag(law.cov)), strict=True)
        return [stats.norm(m, s) if s > 0 else stats.randint(0, 1, loc=m) for m, s in pairs]
    if kind == "multivariate_t_frozen":
        pairs = zip(law.loc, np.sqrt(np.diag(law.shape)), strict=True)
        return [stats.t(law.df, m, s) for m, s in pairs]
    if kind == "dirichlet_frozen":
        return [stats.beta(a, law.alpha.sum() - a) for a in law.alpha]
    if kind == "multinomial_frozen":
        return [stats.binom(law.n, p) for p in law.p]
    return []


def _atoms_below(law: Any, mean: float, name: str) -> tuple[Floats, Floats]:
    """The points of a discrete law that lie below its mean, with their probabilities."""
    if hasattr(law.dist, "xk"):
        points, weights = law.dist.xk + (law.support()[0] - law.dist.xk[0]), law.dist.pk
    else:
        first = law.ppf(_NEGLIGIBLE_MASS)
        if not mean - first <= MAX_LATTICE:
            raise TooLargeError(
                f"{name} has more than {MAX_LATTICE:,} points below its mean; use a continuous law."
            )
        points = first + np.arange(np.ceil(mean - first) + 1)
        weights = law.pmf(points)
    below = points < mean - 8 * np.spacing(abs(mean))
    return points[below], weights[below]


def _beta(law: Any, mean: float) -> float:
    if isinstance(law.dist, stats.rv_discrete):
        return float(1 - _atoms_below(law, mean, "law")[1].sum())
    return float(law.sf(mean))


def _mad(law: Any, mean: float, name: str) -> float:
    """Twice the expected shortfall below the mean, or twice the excess above it."""
    if isinstance(law.dist, stats.rv_discrete):
        points, weights = _atoms_below(law, mean, name)
        return float(2 * weights @ (mean - points))
    sides = [(law.ppf, law.cdf(mean)), (law.isf, law.sf(mean))]
    for quantile, mass in sides if np.isinf(law.support()[1]) else sides[::-1]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            half, doubt = integrate.quad(
                lambda u, q=quantile: abs(q(u) - mean),
                0,
                mass,
                epsabs=0,
                epsrel=_QUADRATURE,
                limit=200,
            )
        if doubt <= _TRUSTED * half:
            return float(2 * half)
    raise InvalidSetError(
        f"The MAD of {name} could not be integrated accurately; state it, or fit draws of the law "
        "with from_samples."
    )
