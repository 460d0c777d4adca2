"""Primal linear programmes over mixtures of laws on rays from the mode. Each is a lower bound."""

from itertools import product

import numpy as np
from scipy.optimize import linprog


def nodes(generator, count):
    """Midpoints and probabilities of cells of T that get finer towards both ends."""
    levels = np.sin(np.linspace(0, np.pi / 2, 2 * count + 1)) ** 2
    return generator.ppf(levels[1::2]), np.diff(levels[::2])


def worst_expectation(loss, generator, mean, cov, mode, correlated=False):
    """The largest E loss(z); ``loss`` takes points along the last axis."""
    t, weights = nodes(generator, 600 if np.size(mean) == 1 else 120)

    def average(steps):
        return loss(mode + t[:, None] * steps[:, None, :]) @ weights

    return _best_mixture(average, generator, mean, cov, mode, correlated)


def worst_probability(A, b, generator, mean, cov, mode, correlated=False, inside=False):
    """The largest probability that A z <= b fails, or that it holds."""

    def average(steps):
        holds = time_inside(A, b - A @ np.atleast_1d(mode), steps, generator)
        return holds if inside else 1 - holds

    return _best_mixture(average, generator, mean, cov, mode, correlated)


def time_inside(A, room, steps, generator):
    """P(A (T step) <= room) for each step."""
    rates = steps @ A.T
    with np.errstate(all="ignore"):
        times = room / rates
    enters = np.where(rates < 0, times, np.where((rates == 0) & (room < 0), np.inf, 0)).max(axis=1)
    leaves = np.where(rates > 0, times, np.inf).min(axis=1)
    return np.maximum(generator.cdf(leaves) - generator.cdf(enters), 0)


def _best_mixture(average, generator, mean, cov, mode, correlated):
    mean, mode, cov = np.atleast_1d(mean), np.atleast_1d(mode), np.atleast_2d(cov)
    n, shift, std = len(mean), mean - mode, np.sqrt(np.diag(cov))
    first, second = generator.mean(), generator.moment(2)
    pairs = [(i, j) for i in range(n) for j in range(i + 1) if i == j or not correlated]
    moments = (cov + np.outer(shift, shift)) / np.outer(std, std)
    target = [1, *(shift / std), *(moments[pair] for pair in pairs)]

    def gains(rays):
        return average(rays * std)

    axis = np.sinh(np.linspace(-4, 4, 201 if n == 1 else 31))
    rays = np.array(list(product(axis, repeat=n)))
    rays = np.vstack([rays, 300 * rays[np.abs(rays).max(axis=1) == axis[-1]][:: n**2]]) / first
    values, around = gains(rays), np.array(list(product(np.linspace(-1, 1, 5), repeat=n)))
    for width in 0.3 * 0.5 ** np.arange(8):
        rows = [np.ones(len(rays)), *(first * rays.T)]
        rows += [second * rays[:, i] * rays[:, j] for i, j in pairs]
        damping = 1 / (1 + second * (rays**2).sum(axis=1))
        result = linprog(-values * damping, A_eq=np.array(rows) * damping, b_eq=target)
        used = rays[result.x > 1e-10]
        sizes = np.maximum(np.linalg.norm(used, axis=1), 0.5 / first)[:, None, None]
        extra = (used[:, None, :] + width * sizes * around).reshape(-1, n)
        rays, values = np.vstack([rays, extra]), np.append(values, gains(extra))
    return -result.fun


def ray_expectation(law, loss, generator, count=4000):
    """E loss(z) under a worst-case law of the package, by quadrature along each of its rays."""
    rays, (t, weights) = law._law, nodes(generator, count)
    points = rays.mode + (t / generator.mean())[:, None] * rays.steps[:, None, :]
    return rays.weights @ (loss(points) @ weights)


def ray_moments(law, generator):
    """The mean and the covariance of such a law."""
    rays = law._law
    shift = rays.weights @ rays.steps
    second = (
        (rays.steps.T * rays.weights) @ rays.steps * generator.moment(2) / generator.mean() ** 2
    )
    return rays.mode + shift, second - np.outer(shift, shift)
