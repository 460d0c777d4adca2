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


def move_lengths(samples, points, norm, scale):
    """From each sample to each point; inf if a column of scale 0 would change."""
    gaps = np.abs(samples[:, None] - points)
    lengths = np.linalg.norm(gaps * (scale > 0) / np.where(scale > 0, scale, 1), norm, axis=2)
    return np.where((gaps[:, :, scale == 0] > 1e-7).any(axis=2), np.inf, lengths)


def least_transport(samples, weights, points, shares, norm, order, scale):
    """The Wasserstein distance of a discrete law from the weighted samples."""
    lengths, (n, m) = move_lengths(samples, points, norm, scale), (len(samples), len(points))
    equal = sp.vstack(
        [sp.kron(sp.eye_array(n), shares[None]), sp.kron(np.ones((1, n)), sp.eye_array(m))]
    )

    def cheapest(costs, allowed):
        bounds = np.column_stack([np.zeros(n * m), allowed.ravel()])
        margins = np.append(weights, np.ones(m))
        rows = sp.vstack([equal, -equal]), np.append(margins, -margins) + 1e-7
        return linprog((np.where(allowed, costs, 0) * shares).ravel(), *rows, bounds=bounds).fun

    if order < np.inf:
        cost = cheapest(lengths**order, np.isfinite(lengths))
        return np.inf if cost is None else cost ** (1 / order)
    levels = np.unique(lengths[lengths >= lengths.min(axis=0).max()])
    return next((r for r in levels if cheapest(0 * lengths**0, lengths <= r) is not None), np.inf)


def on_grid(loss, samples, weights, radius, norm, order, scale, axes, eps=None):
    """The largest mean, or CVaR, of laws that move the samples to a grid."""
    points = mesh([np.union1d(axis, column) for axis, column in zip(axes, samples.T, strict=True)])
    lengths = move_lengths(samples, points, norm, scale) / radius
    sample, point = np.nonzero(lengths <= (1 + 1e-9 if order == np.inf else 1e9))
    cost = lengths[sample, point] ** order if order < np.inf else np.zeros(len(point))
    gain, source = loss(points)[point], 1.0 * (sample == np.arange(len(samples))[:, None])
    if eps is not None:
        source = np.block([[source, source], [np.ones(len(gain)), np.zeros(len(gain))]])
        gain, cost, weights = np.append(gain / eps, 0 * gain), np.tile(cost, 2), [*weights, eps]
    return -linprog(-gain, cost[None], [1], source, weights).fun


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
