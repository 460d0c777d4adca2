"""Solve a two-stage linear programme at the mean, under its own law, and under mean-MAD data.

    python examples/two_stage.py [programme.npz] [--affine] [--confidence 0.99] [--seconds 60]

The file holds NumPy arrays. The programme minimises ``cost @ v`` for ``lower <= v <= upper``. Its
matrix has ``entry`` at (``row``, ``col``), and a row is ``>=``, ``==`` or ``<=`` its ``rhs`` as
``sense`` is 1, 0 or -1. The first ``first_columns`` columns and ``first_rows`` rows are the first
stage. The right-hand sides of ``random_rows`` are independent draws from the rows of ``values``,
with the rows of ``probabilities``.
"""

import argparse
import itertools
import math
import zipfile
import zlib
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import dro_toolkit as dro

MOST_SCENARIOS = 2_000
"""The most scenarios of the file's own law that are solved."""


class Programme(NamedTuple):
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row: np.ndarray
    col: np.ndarray
    entry: np.ndarray
    sense: np.ndarray
    rhs: np.ndarray
    first_columns: int
    first_rows: int
    random_rows: np.ndarray
    values: np.ndarray
    probabilities: np.ndarray

    @property
    def matrix(self):
        return sp.csr_array((self.entry, (self.row, self.col)), (len(self.rhs), len(self.cost)))

    @property
    def statistics(self):
        """The mean, the MAD and the two ends of each random right-hand side."""
        mean = (self.values * self.probabilities).sum(axis=1)
        mad = (np.abs(self.values - mean[:, None]) * self.probabilities).sum(axis=1)
        possible = np.where(self.probabilities > 0, self.values, np.nan)
        lower, upper = np.nanmin(possible, axis=1), np.nanmax(possible, axis=1)
        return np.clip(mean, lower, upper), mad * (lower < upper), lower, upper

    @property
    def mean_mad(self):
        return dro.MeanMAD(*self.statistics, independent=True)


def read(path):
    """The programme in a file. Anything wrong with it ends the run with the reason."""
    try:
        with open(path, "rb") as file:
            arrays = dict(np.lib.npyio.NpzFile(file))
    except OSError as error:
        raise SystemExit(f"{path} cannot be read: {error.strerror}.") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError):
        raise SystemExit(f"{path} is not an .npz file of numbers, as np.savez writes.") from None

    def require(holds, name, what):
        if not np.all(holds):
            raise SystemExit(f"{path}: {name} must {what}.")

    axes = {"first_columns": 0, "first_rows": 0, "values": 2, "probabilities": 2}
    for name in Programme._fields:
        require(name in arrays, name, "be one of its arrays")
        array, ndim = np.asarray(arrays[name]), axes.get(name, 1)
        numeric = array.dtype.kind in "iuf" and array.ndim == ndim
        require(numeric, name, f"be {('a number', 'a vector', 'a matrix')[ndim]} of real numbers")
        open_end = {"lower": -np.inf, "upper": np.inf}.get(name, 0)
        require(np.isfinite(array) | (array == open_end), name, "hold finite numbers")
        whole = name in ("row", "col", "sense", "random_rows") or not ndim
        require(not whole or array == np.round(array), name, "hold whole numbers")
        arrays[name] = array.astype(int if whole else float)[()]
    p = Programme(*(arrays[name] for name in Programme._fields))
    alike = {"lower": "cost", "upper": "cost", "row": "entry", "col": "entry", "sense": "rhs"}
    for name, other in {**alike, "probabilities": "values"}.items():
        require(arrays[name].shape == arrays[other].shape, name, f"have the shape of {other}")
    require(0 < len(p.random_rows) == len(p.values), "values", "have a row for each random row")
    for name, least, end in (
        ("row", 0, len(p.rhs)),
        ("col", 0, len(p.cost)),
        ("sense", -1, 2),
        ("first_columns", 1, len(p.cost)),
        ("first_rows", 0, len(p.rhs)),
        ("random_rows", p.first_rows, len(p.rhs)),
    ):
        inside = (least <= arrays[name]) & (arrays[name] < end)
        require(inside, name, f"lie from {least} to {end - 1}")
    require(len(set(p.random_rows)) == len(p.random_rows), "random_rows", "list no row twice")
    require(p.lower <= p.upper, "lower", "be at most upper")
    later = (p.row < p.first_rows) & (p.col >= p.first_columns) & (p.entry != 0)
    require(~later, "first_rows", "count only rows without a second-stage column")
    totals = p.probabilities.sum(axis=1, keepdims=True)
    sums_to_one = (p.probabilities >= 0) & (np.abs(totals - 1) < 1e-3)
    require(sums_to_one, "probabilities", "be nonnegative and sum to 1 in each row")
    return p._replace(probabilities=p.probabilities / totals)


def generated(markets=3, seed=0):
    """Build plants; then serve random markets from them, or buy in at a high price."""
    rng, eye, ones = np.random.default_rng(seed), sp.eye_array(markets), np.ones((1, markets))
    blocks = [[-eye, sp.kron(eye, ones), None], [None, sp.kron(ones, eye), eye]]
    matrix = sp.coo_array(sp.block_array(blocks).toarray())
    prices = rng.uniform(3, 5, markets), rng.uniform(1, 6, markets**2), np.full(markets, 20.0)
    cost = np.concatenate(prices)
    return Programme(
        cost,
        0 * cost,
        cost + np.inf,
        matrix.row,
        matrix.col,
        matrix.data,
        sense=np.repeat([-1, 1], markets),
        rhs=np.zeros(2 * markets),
        first_columns=markets,
        first_rows=0,
        random_rows=markets + np.arange(markets),
        values=np.sort(rng.uniform(10, 50, (markets, 5))),
        probabilities=np.tile([0.1, 0.2, 0.4, 0.2, 0.1], (markets, 1)),
    )


def rows(excess, sense):
    """``excess`` against zero, each entry in its sense."""
    relations = {1: lambda e: e >= 0, 0: lambda e: e == 0, -1: lambda e: e <= 0}
    return [relations[s](excess[np.flatnonzero(sense == s)]) for s in np.unique(sense)]


def model(p, ambiguity, affine=False):
    """The least worst-case expected cost, with true recourse or with an affine rule."""
    n, m, matrix, z = p.first_columns, p.first_rows, p.matrix, dro.Uncertain(ambiguity)
    x = cp.Variable(n, bounds=[p.lower[:n], p.upper[:n]])
    first = rows(matrix[:m, :n] @ x - p.rhs[:m], p.sense[:m]) if m else []

    lower, upper = p.lower[n:], p.upper[n:]
    y = dro.DecisionRule(len(lower), z) if affine else cp.Variable(len(lower))
    placed = sp.eye_array(len(p.rhs), format="csc")[:, p.random_rows]
    rhs = (p.rhs * (placed.sum(axis=1) == 0))[m:] + placed[m:] @ z
    second = rows(matrix[m:, :n] @ x + matrix[m:, n:] @ y - rhs, p.sense[m:])
    for sign, ends in ((1, lower), (-1, upper)):
        if (at := np.flatnonzero(np.isfinite(ends))).size:
            second.append(sign * y[at] >= sign * ends[at])

    if affine:
        later, first = p.cost[n:] @ y, first + [dro.robust(row) for row in second]
    else:
        later = dro.recourse(cp.Minimize(p.cost[n:] @ y), second, [y])
    return cp.Problem(cp.Minimize(p.cost[:n] @ x + dro.sup_expectation(later)), first)


def own_law(p):
    """The product of the file's marginals; None if it has too many scenarios."""
    if math.prod(np.count_nonzero(p.probabilities, axis=1).tolist()) > MOST_SCENARIOS:
        return None
    choices = np.array(list(itertools.product(*map(np.flatnonzero, p.probabilities))))
    drawn = np.arange(len(p.values)), choices
    return dro.Scenarios(p.values[drawn], p.probabilities[drawn].prod(axis=1))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", help="default: a generated instance")
    parser.add_argument("--affine", action="store_true", help="also solve with an affine rule")
    parser.add_argument("--confidence", type=float, default=0.99, help="for a sampled bracket")
    parser.add_argument("--seconds", type=float, default=60, help="the time limit of the bracket")
    arguments = parser.parse_args()
    p = generated() if arguments.path is None else read(arguments.path)
    print(arguments.path or "No file was given, so this is a generated instance.")
    print(f"uncertain: {len(p.values)}")
    print(f"at the mean: {dro.solve(model(p, dro.Scenarios(p.statistics[0][None]))):.10g}")
    law = own_law(p)
    print("own law:", "too many scenarios" if law is None else f"{dro.solve(model(p, law)):.10g}")
    result = dro.bracket(
        model(p, p.mean_mad),
        tolerance=1e-7,
        confidence=arguments.confidence,
        time_limit=arguments.seconds,
    )
    closed = result.status == "converged" and result.confidence is None
    print("mean-MAD:", f"{result.upper:.10g}" if closed else result, flush=True)
    if arguments.affine:
        print(f"affine rule: {dro.solve(model(p, p.mean_mad, affine=True)):.10g}")


if __name__ == "__main__":
    try:
        main()
    except dro.DROError as error:
        raise SystemExit(str(error)) from None
