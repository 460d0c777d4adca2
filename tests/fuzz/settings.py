"""The sets of the random whole problems, each built in any unit from the same unit-free data."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import stats

import dro_toolkit as dro


@dataclass(frozen=True)
class Data:
    """What is known of a random vector. The range is a few standard deviations wide."""

    mean: np.ndarray
    std: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    samples: np.ndarray
    correlation: float

    @classmethod
    def draw(cls, rng, mean, std):
        n = len(mean)
        lower, upper = mean - rng.uniform(2, 3, n) * std, mean + rng.uniform(2, 5, n) * std
        samples = np.clip(mean + std * rng.normal(size=(20, n)), lower, upper)
        return cls(mean, std, lower, upper, samples, rng.choice([0, 0.3, -0.2]))

    def times(self, unit):
        arrays = self.mean, self.std, self.lower, self.upper, self.samples
        return Data(*(unit * array for array in arrays), self.correlation)

    @property
    def n(self):
        return len(self.mean)

    @property
    def mad(self):
        return 0.8 * self.std

    @property
    def cov(self):
        return np.outer(self.std, self.std) * np.where(np.eye(self.n), 1, self.correlation)

    @property
    def ends(self):
        return {"lower": self.lower, "upper": self.upper}

    @property
    def radius(self):
        return 2 * self.std.mean()


def _given_not_low(base, d):
    return dro.Conditional(base, lambda z: [z[0] >= d.mean[0] - d.std[0]])


def _polyhedron(d):
    faces = np.vstack([np.eye(d.n), -np.eye(d.n), np.ones(d.n)])
    return dro.Polyhedron(faces, np.hstack([d.upper, -d.lower, d.mean.sum() + d.radius]))


def _event_wise(d):
    """A calm ball inside the range, and the whole range with a known mean."""
    supports = [
        lambda z: [cp.norm((z - d.mean) / d.std) <= 1],
        lambda z: [z >= d.lower, z <= d.upper],
    ]
    means = [([0, 1], lambda mean: [mean == d.mean])]
    return dro.EventWise(d.n, supports, expectations=means, probabilities=lambda p: [p[1] <= 0.3])


def _moments(d):
    std = d.std[0]
    return dro.Moments([d.mean[0], std**2, 0.3 * std**3, 3 * std**4], central=True)


SETTINGS = {
    "mad": lambda d: dro.MeanMAD(d.mean, d.mad, **d.ends),
    "mad-independent": lambda d: dro.MeanMAD(d.mean, d.mad, **d.ends, independent=True),
    "mad-half-line": lambda d: dro.MeanMAD(d.mean, d.mad, lower=d.lower),
    "mad-beta": lambda d: dro.MeanMADBeta(d.mean, d.mad, 0.5, **d.ends, independent=True),
    "interval-mad": lambda d: dro.IntervalMAD(
        d.mean - d.std / 5, d.mean + d.std / 5, d.mad, **d.ends
    ),
    "covariance": lambda d: dro.Chebyshev(d.mean, d.cov),
    "covariance-range": lambda d: dro.Chebyshev(d.mean, d.cov, **d.ends),
    "variances": lambda d: dro.Chebyshev(d.mean, std=d.std, lower=d.lower),
    "delage-ye": lambda d: dro.DelageYe(d.mean, d.cov, 0.1, 1.2),
    "delage-ye-range": lambda d: dro.DelageYe(d.mean, d.cov, 0.1, 1.2, **d.ends),
    "gelbrich": lambda d: dro.Gelbrich(d.mean, d.cov, d.std.min() / 5),
    "moments": _moments,
    "dispersion-squares": lambda d: dro.MeanDispersion(
        d.mean, lambda z: cp.square(z - d.mean), d.std**2, **d.ends
    ),
    "dispersion-norm": lambda d: dro.MeanDispersion(
        d.mean, lambda z: cp.norm(z - d.mean), d.radius / 2, **d.ends
    ),
    "unimodal": lambda d: dro.Unimodal(d.mean, d.cov),
    "monotone": lambda d: dro.Monotone(d.mean, d.cov, gamma=2),
    "choquet": lambda d: dro.ChoquetStar(d.mean, d.cov, generator=stats.beta(3, 2)),
    "conditional-covariance": lambda d: _given_not_low(dro.Chebyshev(d.mean, d.cov), d),
    "conditional-mad": lambda d: _given_not_low(dro.MeanMAD(d.mean, d.mad, **d.ends), d),
    "wasserstein-1": lambda d: dro.Wasserstein(d.samples, d.radius / 20, **d.ends),
    "wasserstein-2": lambda d: dro.Wasserstein(d.samples, d.radius / 20, norm=2, lower=d.lower),
    "order-2": lambda d: dro.Wasserstein(d.samples, d.radius / 20, norm=2, order=2),
    "order-inf": lambda d: dro.Wasserstein(d.samples, 0.2, order=np.inf, scale=d.std, **d.ends),
    "kl": lambda d: dro.Divergence(d.samples, 0.05),
    "chi2": lambda d: dro.Divergence(d.samples, 0.1, kind="chi2"),
    "tv": lambda d: dro.Divergence(d.samples, 0.05, kind="tv"),
    "scenarios": lambda d: dro.Scenarios(d.samples),
    "event-wise": _event_wise,
    "box": lambda d: dro.Box(d.lower, d.upper),
    "budget": lambda d: dro.Budget(d.mean, 2 * d.std, 1.5),
    "ellipsoid": lambda d: dro.Ellipsoid(d.mean, 2 * np.linalg.cholesky(d.cov)),
    "polyhedron": _polyhedron,
    "squared-ball": lambda d: dro.ConvexSet(
        d.n, lambda z: [cp.sum_squares(z - d.mean) <= d.radius**2, z >= d.lower]
    ),
    "squares": lambda d: dro.ConvexSet(
        d.n, lambda z: [cp.sum(cp.square(z - d.mean)) <= d.radius**2]
    ),
}

SCALAR = {"moments"}
"""The settings that have one coordinate only."""
