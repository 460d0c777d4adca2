"""Random sets, each with a brute-force search over some of its laws.

Everything is in standard units ``u``; the set itself is built for ``centre + scale * u``. A search
looks at finitely many points only, so its result is never above the true supremum.
"""

from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import dro_toolkit as dro
from tests.oracles.balls import least_transport
from tests.oracles.core import measure, mesh

FAR = 2000.0
FINENESS = 1
"""Each step of the grids is divided into so many."""


@dataclass
class Search:
    """Mixtures of the rows of ``laws`` (by default, of single points) under linear conditions."""

    points: np.ndarray
    moments: object = None
    """From points to (functions with given means, these means, bounded functions, the bounds)."""
    laws: object = None
    separate: bool = False
    """Only the rows of ``laws`` themselves are in the set, not their mixtures."""
    conditions: tuple = ()
    """What ``moments`` would give, but for the rows of ``laws``."""
    coarse: bool = False
    """The grid may be far from the supremum, so a gap to it shows nothing."""
    slack: float = 0
    """How far a probability may be off because the laws are discretised."""

    def largest(self, values, eps=None):
        laws = sp.eye_array(len(values), format="csr") if self.laws is None else self.laws
        if self.separate:
            return max(measure(values, law, eps) for law in laws)
        equal, targets, below, caps = self.conditions or self.moments(self.points)
        if not self.conditions:
            equal, below = [laws @ f for f in equal], [laws @ f for f in below]
        count, size = laws.shape
        equal = sp.csr_array(np.vstack([laws @ np.ones(size), *equal]))
        below, targets = sp.csr_array(np.vstack([np.zeros(count), *below])), [1, *targets]
        cost, caps = -(laws @ values), [0, *caps]
        if eps is not None:  # Further variables: the part of each point's weight in the tail.
            equal, targets = sp.block_diag([equal, np.ones((1, size))]), [*targets, eps]
            below = sp.block_array([[below, None], [-sp.csr_array(laws).T, sp.eye_array(size)]])
            cost, caps = np.append(np.zeros(count), -values / eps), [*caps, *np.zeros(size)]
        tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        result = linprog(cost, below, caps, equal, targets, options=tight)
        return -result.fun if result.status == 0 else None

    def holds(self, points, weights):
        """Whether a discrete law meets the conditions; None if that cannot be told."""
        if self.moments is None or self.laws is not None:
            return None
        equal, targets, below, caps = self.moments(points)
        errors = [abs(weights @ f - t) for f, t in zip(equal, targets, strict=True)]
        errors += [weights @ f - cap for f, cap in zip(below, caps, strict=True)]
        return max(errors, default=0) < 2e-3


def _ranges(rng, n, infinite):
    ends = rng.choice([0.5, 1, 2, rng.uniform(0.3, 3)], (2, n))
    ends[rng.random((2, n)) < infinite] = np.inf
    return -ends[0], ends[1]


def _steps(count):
    return (count - 1) * FINENESS + 1


def _axis(low, high, steps):
    near = np.sinh(np.linspace(-1, 1, _steps(steps)) * (5 if steps > 100 else 2.5))
    return np.unique(np.clip([*near, 0, -1e-6, -FAR, -30, 30, FAR], low, high))


def mean_mad(rng, n, place, independent=False):
    lower, upper = _ranges(rng, n, rng.choice([0, 0, 0.4]))
    bounded = np.isfinite(upper - lower)
    most = 2 / np.maximum(1 / upper - 1 / lower, 0.5)
    mad = most * rng.choice(
        [0, 0.05, 0.5, rng.uniform(0.1, 0.9), 1], n, p=[0.08, 0.1, 0.2, 0.52, 0.1]
    )
    mad = np.where(bounded, mad, 0.8 * mad)
    kind = rng.choice(["plain", "plain", "at_most", "beta"])
    beta = mad / 2 / upper + rng.uniform(0.1, 0.9, n) * (1 + mad / 2 / lower - mad / 2 / upper)
    beta = np.where(mad > 0, beta, 1)

    def moments(u, i=slice(None)):
        spread = [*np.abs(u.T)], [*np.atleast_1d(mad[i])]
        if kind == "at_most":
            return [*u.T], [0] * u.shape[1], *spread
        signs = ([*(u.T >= -1e-9) * 1.0], [*np.atleast_1d(beta[i])]) if kind == "beta" else ([], [])
        return [*u.T, *spread[0], *signs[0]], [0] * u.shape[1] + spread[1] + signs[1], [], []

    data = place.at(0), place.size(mad), place.at(lower), place.at(upper)
    if kind == "beta":
        own = dro.MeanMADBeta(*data[:2], place.shaped(beta), *data[2:], independent=independent)
    else:
        own = dro.MeanMAD(*data, independent=independent, at_most=kind == "at_most")
    steps = {1: 301, 2: 13, 3: 3}[n]
    axes = [
        _axis(a, b, steps) if d else np.zeros(1) for a, b, d in zip(lower, upper, mad, strict=True)
    ]
    if not independent or n == 1:
        return own, Search(mesh(axes), moments)
    return own, _products(rng, axes, moments)


def _products(rng, axes, moments):
    """Some laws of independent coordinates; ``moments(u, i)`` gives the conditions on the i-th."""
    laws = []
    for k in range(6):  # The most and the least spread marginals, then other extreme ones.
        law = np.ones(1)
        for i, axis in enumerate(axes):
            equal, targets, below, caps = moments(axis[:, None], i)
            cost = [-(axis**2), axis**2][k] if k < 2 else rng.normal(size=len(axis))
            found = linprog(
                cost, below or None, caps or None, [1 + 0 * axis, *equal], [1, *targets]
            )
            law = np.kron(law, found.x)
        laws.append(law)
    return Search(mesh(axes), laws=np.array(laws), separate=True)


def independent(rng, n, place):
    return mean_mad(rng, n, place, independent=True)


def chebyshev(rng, n, place):
    lower, upper = _ranges(rng, n, rng.choice([1, 1, 0.5, 0]))
    std = np.minimum(np.sqrt(-lower * upper), 1.5) * rng.choice(
        [0, 0.3, 0.6], n, p=[0.08, 0.42, 0.5]
    )
    rho = rng.choice([0, 0.3, -0.3, None]) if n > 1 else 0
    at_most, cov = bool(rng.random() < 0.2), np.outer(std, std) * np.where(np.eye(n), 1, rho or 0)

    def moments(u):
        if at_most:  # A smaller set: the covariance shrinks by one factor.
            return [*u.T, *second(u)], [0] * (n + len(second(u))), [*u.T**2], [*std**2]
        cross = [] if rho is None or n == 1 else [u[:, 0] * u[:, 1]]
        return [*u.T, *u.T**2, *cross], [0] * n + [*std**2] + [cov[0, -1]] * len(cross), [], []

    def second(u):
        if rho is None or n == 1 or not std.all():
            return []
        w = u / std
        return [w[:, 0] ** 2 - w[:, 1] ** 2, w[:, 0] * w[:, 1] - rho * w[:, 0] ** 2]

    given = (
        {"std": place.size(std)}
        if rho is None
        else {"cov": cov * np.outer(place.scale, place.scale)}
    )
    own = dro.Chebyshev(
        place.at(0), **given, lower=place.at(lower), upper=place.at(upper), at_most=at_most
    )
    near = np.sinh(np.linspace(-3.5, 3.5, _steps(801 if n == 1 else 29)))
    axes = [np.unique(np.clip(s * near, a, b)) for s, a, b in zip(std, lower, upper, strict=True)]
    search = Search(mesh(axes), moments)
    if at_most:
        search.holds = lambda points, weights: None
    return own, search


def mean_dispersion(rng, n, place):
    lower, upper = _ranges(rng, n, rng.choice([0, 0, 0.5, 1]))
    mix = np.vstack([np.eye(n), rng.choice([1, -1, 0.5], (rng.integers(2), n))])
    symbolic, numeric = [
        (lambda u: cp.abs(mix @ u), lambda u: np.abs(mix @ u)),
        (lambda u: cp.square(mix @ u), lambda u: (mix @ u) ** 2),
        (lambda u: cp.square(cp.pos(u)), lambda u: np.maximum(u, 0) ** 2),
        (lambda u: cp.pos(mix @ u - 0.25), lambda u: np.maximum(mix @ u - 0.25, 0)),
        (lambda u: cp.norm(u, 2), lambda u: np.linalg.norm(u, axis=0, keepdims=True)),
        (lambda u: cp.norm(u, 1), lambda u: np.abs(u).sum(axis=0, keepdims=True)),
    ][rng.integers(6)]
    bound = rng.choice([0.05, 0.3, rng.uniform(0.1, 1.5)], len(numeric(np.zeros((n, 1)))))
    own = dro.MeanDispersion(
        place.at(0),
        lambda z: cp.vec(symbolic((cp.vec(z, order="C") - place.centre) / place.scale), order="C"),
        bound,
        lower=place.at(lower),
        upper=place.at(upper),
    )
    axes = [_axis(a, b, 301 if n == 1 else 25) for a, b in zip(lower, upper, strict=True)]
    return own, Search(mesh(axes), lambda u: ([*u.T], [0] * n, [*numeric(u.T)], [*bound]))


def interval_mad(rng, n, place, independence=0.25):
    """Deviations are measured from 0, which may be anywhere in the interval of the mean."""
    lower, upper = _ranges(rng, n, rng.choice([0, 0, 0.4]))
    low, high = rng.choice([0, 0.1, 0.25], (2, n)) * [[-1], [1]]
    mad = rng.choice([0, 0.05, 0.5, rng.uniform(0.1, 0.9), 3], n, p=[0.08, 0.1, 0.2, 0.52, 0.1])
    independent = bool(rng.random() < independence)

    def moments(u, i=slice(None)):
        caps = np.hstack([high[i], -low[i], mad[i]])
        return [], [], [*u.T, *-u.T, *np.abs(u.T)], [*caps]

    own = dro.IntervalMAD(
        place.at(low),
        place.at(high),
        place.size(mad),
        place.at(lower),
        place.at(upper),
        center=place.at(0),
        independent=independent,
    )
    steps = {1: 301, 2: 13, 3: 3}[n]
    axes = [
        _axis(a, b, steps) if d else np.zeros(1) for a, b, d in zip(lower, upper, mad, strict=True)
    ]
    if independent and n > 1:
        return own, _products(rng, axes, moments)
    return own, Search(mesh(axes), moments)


def delage_ye(rng, n, place):
    """In the plane both conditions are discs, and the search keeps to a polygon inside each."""
    lower, upper = _ranges(rng, n, rng.choice([1, 1, 0.5, 0]))
    std = rng.choice([0, 0.3, 0.8], n, p=[0.08, 0.42, 0.5])
    cov = np.outer(std, std) * np.where(np.eye(n), 1, rng.choice([0, 0.3, -0.6]))
    gamma1, gamma2 = rng.choice([0, 0.05, 0.5, 2]), rng.choice([0.6, 1, 1.5])
    varies = std > 0
    whiten = np.linalg.inv(np.linalg.cholesky(cov[varies][:, varies]))
    angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
    normals = np.column_stack([np.cos(angles), np.sin(angles)]) / np.cos(np.pi / len(angles))

    def moments(u):
        w = whiten @ u.T[varies]
        if len(w) < 2:
            means, squares = [*w, *-w], [*w**2]
        else:  # The larger eigenvalue of [[a, b], [b, c]] is (a + c) / 2 + |((a - c) / 2, b)|.
            means = [*normals @ w]
            squares = [*(w**2).mean(axis=0) + normals @ [(w[0] ** 2 - w[1] ** 2) / 2, w[0] * w[1]]]
        return [], [], means + squares, [np.sqrt(gamma1)] * len(means) + [gamma2] * len(squares)

    scaled = cov * np.outer(place.scale, place.scale)
    own = dro.DelageYe(
        place.at(0), scaled, gamma1, gamma2, lower=place.at(lower), upper=place.at(upper)
    )
    near = np.sinh(np.linspace(-3.5, 3.5, _steps(801 if n == 1 else 29)))
    axes = [np.unique(np.clip(s * near, a, b)) for s, a, b in zip(std, lower, upper, strict=True)]
    return own, Search(mesh(axes), moments)


def gelbrich(rng, n, place):
    """The search keeps to the moments of a few affine images of the nominal laws."""
    place.scale[:] = place.scale[0]
    std, radius = rng.choice([0, 0.3, 0.8], n, p=[0.08, 0.42, 0.5]), rng.choice([0, 0.05, 0.5])
    cov = np.outer(std, std) * np.where(np.eye(n), 1, rng.choice([0, 0.3, -0.6]))
    own = dro.Gelbrich(place.at(0), cov * place.scale[0] ** 2, radius * place.scale[0])
    near = np.sinh(np.linspace(-3.5, 3.5, 401 if n == 1 else 25))
    points = mesh([np.unique((s + radius) * near) for s in std])
    values, vectors = np.linalg.eigh(cov)
    root, cells = vectors * np.sqrt(values.clip(0)), np.triu_indices(n)
    searches = []
    for move in rng.normal(size=(4, n, n + 1)):
        mean, factor = np.split(radius * move / np.linalg.norm(move), [1], axis=1)
        second = (root + factor) @ (root + factor).T + mean @ mean.T
        equal = [*points.T, *(points[:, cells[0]] * points[:, cells[1]]).T]
        searches.append(Search(points, conditions=(equal, [*mean[:, 0], *second[cells]], [], [])))

    def largest(values, eps=None):
        found = [search.largest(values, eps) for search in searches]
        return max((value for value in found if value is not None), default=None)

    def holds(points, weights):
        mean = weights @ points
        spread = ((points - mean).T * weights) @ (points - mean)
        between = np.sqrt(np.linalg.eigvalsh(root.T @ spread @ root).clip(0)).sum()
        return bool(mean @ mean + np.trace(spread + cov) - 2 * between <= radius**2 + 2e-3)

    search = Search(points, coarse=True)
    search.largest, search.holds = largest, holds
    return own, search


def wasserstein(rng, n, place):
    lower, upper = _ranges(rng, n, rng.choice([1, 0.5, 0]))
    samples = np.clip(rng.normal(size=(int(rng.integers(1, 4)), n)), lower, upper)
    radius, norm = rng.choice([0, 0.05, 0.5, 3]), rng.choice([1, 2, np.inf])
    place.scale[:] = place.scale[0]
    own = dro.Wasserstein(
        np.array([place.at(s) for s in samples]),
        place.setting(radius * place.scale[0]),
        norm=norm,
        lower=place.at(lower),
        upper=place.at(upper),
    )
    points = mesh(
        [
            np.union1d(_axis(a, b, 5 if n > 1 else 201), c)
            for a, b, c in zip(lower, upper, samples.T, strict=True)
        ]
    )
    source = np.kron(np.eye(len(samples)), np.ones(len(points)))
    cost = np.linalg.norm(samples[:, None] - points, norm, axis=2).ravel()
    conditions = [*source], [1 / len(samples)] * len(samples), [cost], [radius]
    laws = sp.vstack([sp.eye_array(len(points))] * len(samples)).tocsr()
    return own, Search(points, laws=laws, conditions=conditions)


def transport(rng, n, place):
    """Wasserstein balls of every order, with scales, labels and weights."""
    lower, upper = _ranges(rng, n, rng.choice([1, 1, 0.5, 0]))
    samples = np.clip(rng.normal(size=(int(rng.integers(1, 4)), n)), lower, upper)
    radius, norm, order = rng.choice([0.05, 0.5, 2]), *rng.choice([1, 2, np.inf], 2)
    scale, weights = rng.choice([0.5, 1, 2], n), rng.dirichlet(np.full(len(samples), 3))
    scale[1:] *= rng.random() < 0.6
    own = dro.Wasserstein(
        np.array([place.at(s) for s in samples]),
        place.setting(radius),
        norm=norm,
        order=order,
        scale=place.size(scale),
        weights=weights,
        lower=place.at(lower),
        upper=place.at(upper),
    )
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])[:, :n] * (scale > 0)
    ring = ring[np.abs(ring).sum(1) > 1e-9]
    ring = np.unique(np.round(ring / np.linalg.norm(ring, norm, axis=1)[:, None], 12), axis=0)
    steps = np.linspace(0, 1, 6 if len(ring) > 2 else 60)
    if order < np.inf:
        steps = [*steps, *np.geomspace(1.1, 40, len(steps)), FAR / radius]
    moves = np.concatenate([radius * step * scale * ring for step in steps])
    points = np.clip(samples[:, None] + moves, lower, upper)
    lengths = np.linalg.norm((points - samples[:, None]) / (scale + (scale == 0)), norm, axis=2)
    source = np.kron(np.eye(len(samples)), np.ones(len(moves)))
    budget = ([(lengths.ravel() / radius) ** order], [1]) if order < np.inf else ([], [])
    search = Search(points.reshape(-1, n), conditions=([*source], [*weights], *budget))
    search.holds = lambda points, shares: (
        least_transport(samples, weights, points, shares, norm, order, scale) <= radius * 1.01
    )
    return own, search


def divergence(rng, n, place):
    samples, radius = rng.normal(size=(3, n)), rng.choice([0, 0.05, 0.3, 2])
    kind, q = rng.choice(["kl", "chi2", "tv"]), mesh([np.arange(31)] * 2) / 30
    q = np.column_stack([q, 1 - q.sum(1)])[q.sum(1) <= 1 + 1e-9].clip(0)
    distance = {
        "kl": (q * np.log(3 * q + 1e-300)).sum(1),
        "chi2": ((3 * q - 1) ** 2).mean(1),
        "tv": np.abs(q - 1 / 3).sum(1) / 2,
    }[kind]
    own = dro.Divergence(np.array([place.at(s) for s in samples]), place.setting(radius), kind=kind)
    return own, Search(samples, laws=q[distance <= radius + 1e-12], conditions=([], [], [], []))


def scenarios(rng, n, place):
    points = rng.normal(size=(4, n))[rng.integers(4, size=int(rng.integers(1, 6)))]
    weights = rng.dirichlet(np.ones(len(points)))
    own = dro.Scenarios(np.array([place.at(s) for s in points]), weights)
    return own, Search(points, laws=weights[None], conditions=([], [], [], []))


def event_wise(rng, n, place):
    """Boxes, points and diamonds, perhaps without ends; the search has a copy of the grid each."""
    count = int(rng.integers(1, 4))
    kinds = rng.choice(["box", "box", "point", "diamond", "open"], count)
    middles, radii = rng.integers(-2, 3, (count, n)) / 2, rng.choice([0.5, 1], (count, 1))
    steps = mesh([np.linspace(-1, 1, 101 if n == 1 else 9)] * n)
    far = mesh([[-1, 0, 1, 3, 30, FAR]] * n)
    inside = {"box": steps, "point": 0 * steps[:1], "open": np.vstack([steps, far])}
    inside["diamond"] = steps[np.abs(steps).sum(1) <= 1 + 1e-9]
    grids = [m + r * inside[k] for k, m, r in zip(kinds, middles, radii, strict=True)]

    def standard(z):
        return (cp.vec(z, order="C") - place.centre) / place.scale

    def within(z, k):
        u = (standard(z) - middles[k]) / radii[k]
        stated = {"box": [u >= -1, u <= 1], "point": [u == 0], "open": [u >= -1]}
        return stated.get(kinds[k], [cp.norm1(u) <= 1])

    points, owner = np.vstack(grids), np.repeat(range(count), [len(grid) for grid in grids])
    shares, room = rng.dirichlet(np.full(count, 3)), rng.choice([0, 0, 0.1, 1])
    member = [(owner == k) * 1.0 for k in range(count)]
    below, caps, expectations = [*member], [*shares + room], []
    for _ in range(rng.integers(3)):
        event = np.flatnonzero(rng.random(count) < 0.6) if count > 1 else [0]
        if len(event):
            mean, width = np.average(middles[event], 0, shares[event]), rng.choice([0, 0.2])
            gaps = (points - mean).T * np.isin(owner, event)
            below += [*gaps - width * np.isin(owner, event), *-gaps - width * np.isin(owner, event)]
            caps += [0] * 2 * n
            expectations.append((event, lambda m, c=mean, w=width: cp.abs(standard(m) - c) <= w))
    own = dro.EventWise(
        place.shape,
        [partial(within, k=k) for k in range(count)],
        expectations=expectations,
        probabilities=(lambda p: p <= shares + room) if room else shares,
    )
    return own, Search(points, conditions=([], [], below, caps))


def support(rng, n, place):
    kind, corners = (
        rng.choice(["box", "budget", "ellipsoid", "polyhedron"]),
        mesh([[-1.0, 0, 1]] * n),
    )
    points = np.vstack([corners, rng.uniform(-1, 1, (300, n))])
    if kind == "box":
        width = rng.choice([0, 1, 2.0], n, p=[0.1, 0.5, 0.4])
        own, points = dro.Box(place.at(-width), place.at(width)), points * width
    elif kind == "budget":
        gamma = int(rng.integers(n + 1))
        own = dro.Budget(place.at(0), place.size(np.ones(n)), place.setting(gamma))
        points = points[np.abs(points).sum(1) <= gamma]
    elif kind == "polyhedron":  # The cube, cut by a plane through some of its corners.
        A, b = (
            np.vstack([np.eye(n), -np.eye(n), np.ones(n)]),
            np.append(np.ones(2 * n), n - 2 if n > 1 else 0),
        )
        own = dro.Polyhedron(A / place.scale, b + A / place.scale @ place.centre)
        points = points[points.sum(1) <= b[-1]]
    else:
        matrix, sphere = rng.normal(size=(n, n)), rng.normal(size=(600, n))
        sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
        own = dro.Ellipsoid(np.ravel(place.at(0)), place.scale[:, None] * matrix)
        points = np.vstack([sphere, sphere * rng.random((600, 1))]) @ matrix.T
    return own, Search(points, conditions=([], [], [], []))


def unimodal(rng, n, place):
    """Mixtures of uniform laws that start at the mode, each as 60 of its conditional means."""
    mode, ends = rng.choice([0, 0, 0.4, -0.8]), np.sinh(np.linspace(-3.5, 3.5, 61))
    shape = dro.Unimodal if rng.random() < 0.5 else dro.Monotone
    own = shape(place.at(0), std=place.size(np.ones(1)), mode=place.at(mode))
    points = (mode + np.outer(ends, (np.arange(60) + 0.5) / 60)).reshape(-1, 1)
    laws = sp.kron(sp.eye_array(len(ends)), np.full((1, 60), 1 / 60), "csr")
    conditions = [ends / 2, ends**2 / 3], [-mode, 1 + mode**2], [], []
    return own, Search(points, laws=laws, conditions=conditions, slack=0.03)


def moments(rng, n, place):
    lower, upper = _ranges(rng, 1, rng.choice([1, 0.5, 0]))
    nodes = np.linspace(max(lower[0], -2), min(upper[0], 2), 9)[1:-1]
    weights, powers = rng.dirichlet(np.ones(7)), np.arange(1, rng.integers(1, 5) + 1)
    place.centre[:] = np.clip(place.centre, -place.scale, place.scale)
    raw = weights @ (place.centre + place.scale * nodes[:, None]) ** powers
    own = dro.Moments(raw, float(np.ravel(place.at(lower))[0]), float(np.ravel(place.at(upper))[0]))
    axis = np.union1d(np.clip(np.sinh(np.linspace(-3, 3, 401)), lower, upper), nodes)
    targets = [*(weights @ nodes[:, None] ** powers)]
    # On an unbounded range the worst law can meet its highest moments with mass beyond the grid.
    far = len(powers) > 2 and np.isinf(upper - lower)[0]
    return own, Search(axis[:, None], lambda u: ([*(u**powers).T], targets, [], []), coarse=far)


def conditional(rng, n, place):
    """The weights are those of the base law, divided by the probability of the event."""
    bases = mean_mad, chebyshev, mean_dispersion, partial(interval_mad, independence=0), delage_ye
    base, search = bases[rng.integers(len(bases))](rng, n, place)
    level, side = rng.choice([-0.45, -0.2, 0.1]), rng.choice([1, -1])
    edge = place.centre[0] + side * place.scale[0] * level
    own = dro.Conditional(base, lambda z: [side * cp.vec(z, order="C")[0] >= side * edge])
    inside = side * search.points[:, 0] >= level + 1e-9
    equal, targets, below, caps = search.moments(search.points)
    equal = [f - target for f, target in zip(equal, targets, strict=True)]
    below = [f - cap for f, cap in zip(below, caps, strict=True)]
    conditions = equal, [0] * len(equal), below, [0] * len(below)
    laws = sp.eye_array(len(inside), format="csr")[:, np.flatnonzero(inside)]
    return own, Search(search.points[inside], laws=laws, conditions=conditions, coarse=True)


def pair(rng, n, place):
    """Scalars from different sets, with unknown dependence."""
    parts = []
    for i in range(n):
        alone = type(place)((), place.centre[[i]], place.scale[[i]])
        parts.append((mean_mad if rng.random() < 0.6 else chebyshev)(rng, 1, alone))

    def moments(u):
        found = [search.moments(u[:, [i]]) for i, (_, search) in enumerate(parts)]
        return tuple([item for one in found for item in one[k]] for k in range(4))

    axes = [search.points[:, 0] for _, search in parts]
    kept = [np.union1d(a[:: 1 + len(a) // 20], [a[-1], *a[np.abs(a) < 2e-6]]) for a in axes]
    return [own for own, _ in parts], Search(mesh(kept if n > 1 else axes), moments)


FAMILIES = {
    mean_mad: 3,
    independent: 3,
    chebyshev: 2,
    wasserstein: 2,
    divergence: 3,
    support: 3,
    unimodal: 1,
    moments: 1,
    conditional: 2,
    pair: 2,
    mean_dispersion: 2,
    interval_mad: 3,
    delage_ye: 2,
    scenarios: 3,
    transport: 2,
    event_wise: 2,
    gelbrich: 2,
}
"""Each family with its largest dimension."""
