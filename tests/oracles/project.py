"""Brute force for projects: every path in every scenario."""

import itertools

import numpy as np


def random_table(rng, size, density=0.35, whole=False):
    """Columns of a project with skewed ranges, some certain activities and shuffled rows."""
    predecessors = [[i for i in range(j) if rng.random() < density] for j in range(size)]
    draw = rng.integers if whole else rng.uniform
    lower = draw(0, 4, size) * 1.0
    varies = rng.random(size) < 0.9
    below, above = draw(1, 3, size) * varies, draw(1, 6, size) * varies
    mean, upper = lower + below, lower + below + above
    width = np.where(varies, below + above, 1)
    share = rng.choice([0.3, 0.7, 1], size)
    least, most = share * below / width, 1 - share * above / width
    columns = {
        "activity": range(size),
        "predecessors": predecessors,
        "lower": lower,
        "mean": mean,
        "upper": upper,
        "mad": share * 2 * below * above / width,
        "beta": np.where(varies, least + rng.random(size) * (most - least), 0.5),
    }
    order = rng.permutation(size)
    return {name: [column[j] for j in order] for name, column in columns.items()}


def all_paths(table):
    """A row of zeros and ones for each path from a first to a last activity."""
    names = list(table["activity"])
    before = [[names.index(p) for p in cell] for cell in table["predecessors"]]

    def ending_at(j):
        return [[*path, j] for p in before[j] for path in ending_at(p)] or [[j]]

    last = set(range(len(names))) - set(itertools.chain(*before))
    paths = [path for j in last for path in ending_at(j)]
    return np.array([np.isin(range(len(names)), path) for path in paths], dtype=float)


def expectation(table, laws):
    """The expected longest path; each law is a list of (point, weight)."""
    lengths, weights = np.zeros((1, len(paths := all_paths(table)))), np.ones(1)
    for column, law in zip(paths.T, laws, strict=True):
        lengths = np.vstack([lengths + point * column for point, _ in law])
        weights = np.concatenate([weights * weight for _, weight in law])
    return weights @ lengths.max(axis=1)


def figures(table):
    """The four expected durations, by enumeration."""
    laws = {"pert": [], "best": [], "worst": [], "worst_without_mad": []}
    columns = (table[name] for name in ("lower", "mean", "upper", "mad", "beta"))
    for a, m, b, d, beta in zip(*columns, strict=True):
        if a == b:
            for found in laws.values():
                found.append([(m, 1)])
            continue
        p, q = d / (2 * (m - a)), d / (2 * (b - m))
        laws["pert"].append([(m, 1)])
        laws["best"].append([(m - d / (2 - 2 * beta), 1 - beta), (m + d / (2 * beta), beta)])
        laws["worst"].append([(a, p), (m, 1 - p - q), (b, q)])
        laws["worst_without_mad"].append([(a, (b - m) / (b - a)), (b, (m - a) / (b - a))])
    return {name: expectation(table, found) for name, found in laws.items()}


def critical_paths(table):
    """The rows of `all_paths` that are longest at some corner of the ranges."""
    paths = all_paths(table)
    corners = np.array(list(itertools.product(*zip(table["lower"], table["upper"], strict=True))))
    lengths = corners @ paths.T
    return paths[(lengths >= lengths.max(axis=1, keepdims=True) - 1e-9).any(axis=0)]
