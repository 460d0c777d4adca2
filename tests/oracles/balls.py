"""Primal problems for balls around data, without the package."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from tests.oracles.core import mesh


def wasserstein(loss, samples, radius, norm, lower, upper, eps=None, steps=9):
    """Transport each sample to a grid that holds the samples' coordinates and the ends."""
    points = mesh(
        [
            np.union1d(np.linspace(a, b, steps), c)
            for a, b, c in zip(lower, upper, samples.T, strict=True)
        ]
    )
    n = len(samples)
    cost = np.linalg.norm(samples[:, None] - points, norm, axis=2).ravel()
    gain, source = np.tile(loss(points), n), sp.kron(sp.eye_array(n), np.ones((1, len(points))))
    masses = np.full(n, 1 / n)
    if eps is not None:
        tail = np.append(np.ones(len(gain)), np.zeros(len(gain)))
        source, masses = sp.vstack([sp.hstack([source, source]), tail]), np.append(masses, eps)
        gain, cost = np.append(gain / eps, 0 * gain), np.tile(cost, 2)
    return -linprog(-gain, cost[None], [radius], source, masses).fun


def transport_distance(samples, points, weights, norm):
    n, m = len(samples), len(points)
    cost = np.linalg.norm(samples[:, None] - points, norm, axis=2) * weights
    equal = sp.vstack(
        [sp.kron(sp.eye_array(n), weights[None]), sp.kron(np.ones((1, n)), sp.eye_array(m))]
    )
    return linprog(cost.ravel(), None, None, equal, np.append(np.full(n, 1 / n), np.ones(m))).fun


def divergence(losses, radius, kind, eps=None):
    n = len(losses)
    q, tail = cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)
    distance = {
        "kl": cp.sum(cp.rel_entr(q, 1 / n)),
        "chi2": cp.sum_squares(n * q - 1) / n,
        "tv": cp.norm1(q - 1 / n) / 2,
    }[kind]
    constraints = [cp.sum(q) == 1, distance <= radius, cp.sum(tail) == 1, tail <= q / (eps or 1)]
    return cp.Problem(cp.Maximize(losses @ (tail if eps else q)), constraints).solve(cp.CLARABEL)


def event_probability(slopes, offsets, samples, radius, norm, lower, upper):
    """The most mass that can be sent into some half-space ``slopes[k] @ z + offsets[k] >= 0``."""
    n, d = samples.shape
    shares, costs, constraints = [], [], []
    for slope, offset in zip(slopes, offsets, strict=True):
        share, move = cp.Variable((n, 1), nonneg=True), cp.Variable((n, d))
        constraints.append(cp.multiply(share[:, 0], samples @ slope + offset) + move @ slope >= 0)
        for j in range(d):
            for sign, end in ((1, upper[j]), (-1, lower[j])):
                if np.isfinite(end):
                    room = cp.multiply(share[:, 0], end - samples[:, j])
                    constraints.append(sign * move[:, j] <= sign * room)
        shares.append(share)
        costs.append(cp.sum(cp.norm(move, "inf" if np.isinf(norm) else norm, axis=1)))
    constraints += [sum(shares) <= 1, sum(costs) <= n * radius]
    return cp.Problem(cp.Maximize(cp.sum(sum(shares)) / n), constraints).solve(cp.CLARABEL)
