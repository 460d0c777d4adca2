"""Random small models against brute force: ``python -m tests.fuzz.cases FIRST COUNT``.

Names of families after ``COUNT`` keep only the seeds that draw one of them.
"""

import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from tests.fuzz.families import FAMILIES, event_wise, gelbrich, transport
from tests.fuzz.trees import Trees
from tests.oracles.core import measure

OPERATORS = ["sup_expectation"] * 3 + ["inf_expectation", "sup_cvar", "sup_cvar", "sup_quantile"]
OPERATORS += ["sup_probability", "inf_probability", "sup_value", "inf_value"]


@dataclass
class Place:
    """The data are ``centre + scale * u``, in an array of this shape."""

    shape: tuple
    centre: np.ndarray
    scale: np.ndarray
    setting: object = float
    """What a radius or a budget is passed through."""

    def shaped(self, flat):
        return np.reshape(flat, self.shape)

    def at(self, u):
        return self.shaped(self.centre + self.scale * u)

    def size(self, u):
        return self.shaped(self.scale * u)


def _family(rng):
    # From a stream of its own, so the other seeds keep theirs.
    if (draw := rng.spawn(1)[0].random()) < 0.1:
        return transport
    if draw < 0.2:
        return event_wise if draw < 0.15 else gelbrich
    return list(FAMILIES)[rng.choice([0, 0, 1, 1, 2, 2, 3, 4, 5, 5, 6, 7, 8, 8, 9, 10, 11, 12, 13])]


class Case:
    setting = float

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.seed, self.family = seed, _family(rng)
        n = int(rng.integers(1, FAMILIES[self.family] + 1))
        shape = [(n,), (n,), (n, 1), (1, n), () if n == 1 else (n,)][rng.integers(5)]
        self.plain = rng.random() < 0.5
        scale = (
            np.ones(n)
            if self.plain
            else 10.0 ** rng.integers(-6, 7, rng.choice([1, n])) * np.ones(n)
        )
        self.unit = 1.0 if self.plain else 10.0 ** rng.integers(-6, 7)
        self.place = Place(shape, scale * rng.choice([0, 1, -7, 100], n), scale, self.setting)
        own, self.search = self.family(rng, n, self.place)
        self.z = (
            cp.hstack([*map(dro.Uncertain, own)]) if isinstance(own, list) else dro.Uncertain(own)
        )
        self.operator, self.eps = rng.choice(OPERATORS), float(rng.choice([0.02, 0.25, 0.5, 0.9]))
        self.decision = rng.choice(["number", "parameter", "variable", "variable"])
        self.options = {"max_size": 2} if rng.random() < 0.15 else {}
        self.smooth, self.level = rng.random() < 0.4, rng.normal()

    def tree(self, points):
        self.variables = []

        def leaf(values):
            if self.decision == "number":
                return cp.Constant(values)
            own = (cp.Variable if self.decision == "variable" else cp.Parameter)(np.shape(values))
            own.value = values
            self.variables += [own] * (self.decision == "variable")
            return own

        u = (cp.vec(self.z, order="C") - self.place.centre) / self.place.scale
        return self.loss(u, points, leaf)

    def loss(self, u, points, leaf):
        return Trees(np.random.default_rng([self.seed, 1]), u, points, leaf, self.smooth).loss()

    def atom(self, expr):
        function, expr = getattr(dro, self.operator), self.unit * expr
        if "probability" in self.operator:
            return function(expr >= self.unit * self.level)
        return function(
            expr, *[self.eps] * (self.operator[4:] in ("cvar", "quantile")), **self.options
        )


def check(seed, kind=Case):
    """Assert the promise for one case, and say how far it could be checked."""
    try:
        case = kind(seed)
    except dro.InvalidSetError as error:
        assert "event" in str(error), error
        return "impossible event"
    if not len(case.search.points):
        return "unchecked"
    node = case.tree(case.search.points)
    try:
        atom = case.atom(node.expr)
        values, exact = np.ravel(atom.value), dro.explain(atom).exact
    except dro.DROError as error:
        assert type(error) is not dro.DROError, error
        return f"refused: {type(error).__name__}"
    assert atom.shape == node.shape and not np.isnan(values).any(), "malformed value"
    values = values / (1 if "probability" in case.operator else case.unit)
    if case.plain and case.variables and np.isfinite(values).all():
        _check_solve(case, atom, values)
    losses = node.values.reshape(len(node.values), -1)
    outcomes = [
        _check_entry(case, atom, i, values[i], losses[:, i], exact) for i in range(len(values))
    ]
    return max(outcomes)


def _check_solve(case, atom, values):
    sense = cp.Minimize if case.operator.startswith("sup") else cp.Maximize
    held = [v.value.copy() for v in case.variables]
    problem = cp.Problem(sense(cp.sum(atom)), [v == v.value for v in case.variables])
    try:
        optimum = problem.solve(cp.CLARABEL) if problem.is_dcp() else None
    except (dro.UnsupportedError, cp.SolverError):
        optimum = None
    if optimum is not None and problem.status == cp.OPTIMAL:
        assert abs(optimum - values.sum()) <= 2e-4 * (1 + abs(optimum)), (
            f"solved {optimum}, value {values.sum()}"
        )
    for variable, value in zip(case.variables, held, strict=True):
        variable.value = value


def _check_entry(case, atom, index, value, losses, exact):
    search, kind = case.search, case.operator[4:]
    sign = 1 if case.operator.startswith("sup") else -1
    near = np.abs(search.points).max(axis=1) <= max(3, np.abs(search.points).max(axis=1).min())
    slack = search.slack
    tolerance = (2e-5 + slack / 30) * (1 + np.abs(losses[near]).max() + min(abs(value), 1e6))
    if kind == "probability":
        clear = losses >= case.level + sign * 1e-6
        found, tolerance = search.largest(sign * clear * 1.0), 1e-5 + slack
    elif kind == "quantile":
        found = search.largest((losses > value + tolerance) * 1.0)
        assert found is None or found <= case.eps + 1e-5 + slack, (
            f"unsafe: tail {found} > {case.eps}"
        )
        fine = search.points.shape[1] == 1 and not search.coarse
        if exact and fine and found is not None and np.isfinite(value):
            reached = search.largest((losses >= value - 0.1 * (1 + abs(value)) - tolerance) * 1.0)
            assert reached >= case.eps - 0.04, f"not exact: tail {reached} < {case.eps}"
        return "safe"
    elif kind == "value":
        found = (sign * losses[_reachable(search)]).max()
    else:
        found = search.largest(sign * losses, case.eps if kind == "cvar" else None)
    if found is None:
        return "unchecked"
    assert sign * value >= found - tolerance, f"unsafe: {sign * value} < {found}"
    if not exact or (search.coarse and sign * value > found + tolerance):
        return "safe"
    if sign * value <= found + tolerance:
        return "exact"
    return _check_gap(case, atom, index, sign * value, found, sign, tolerance)


def _reachable(search):
    """A Wasserstein ball of radius 0 has only its samples."""
    if search.conditions and list(search.conditions[3]) == [0] and not search.coarse:
        return (search.conditions[2][0].reshape(-1, len(search.points)) == 0).any(axis=0)
    return np.ones(len(search.points), dtype=bool)


def _check_gap(case, atom, index, value, found, sign, tolerance):
    """The search fell short of an exact value: a law of the set has to make up the difference."""
    kind = case.operator[4:]
    if np.isinf(value):
        assert np.abs(case.search.points).max() > 4, f"not exact: inf, found {found}"
        assert kind == "value" or found > 0, f"not exact: inf, found {found}"
        return "infinite"
    try:
        law = dro.worst_case_distribution(atom, np.unravel_index(index, atom.shape))
        points = (law.points.reshape(len(law.weights), -1) - case.place.centre) / case.place.scale
    except dro.DROError:
        n = case.search.points.shape[1]
        if kind == "probability" and n > 1:  # A thin event can pass between the points.
            return "safe"
        unbounded = np.abs(case.search.points).max() > 4
        coarse = 0.25 if n > 1 or kind == "probability" or unbounded else 0.05
        assert value <= found + coarse * (1 + abs(value)), f"not exact: {value}, found {found}"
        return "near"
    assert case.search.holds(points, law.weights) is not False, "the law is not in the set"
    losses = case.tree(points).values.reshape(len(points), -1)[:, index]
    if kind == "probability":
        reached = sign * law.weights @ (losses >= case.level - sign * 1e-5)
    else:
        reached = measure(sign * losses, law.weights, case.eps if kind == "cvar" else None)
    assert reached >= value - 100 * tolerance, f"not exact: {value}, but the law gives {reached}"
    return "exact"


def _described(seed):
    try:
        case = Case(seed)
    except dro.DROError:
        return "the set"
    return f"{case.family.__name__} {case.operator} {case.decision} {case.unit:g}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, count = map(int, sys.argv[1:3])
    tally = Counter()
    for seed in range(first, first + count):
        if sys.argv[3:] and _family(np.random.default_rng(seed)).__name__ not in sys.argv[3:]:
            continue
        start = time.process_time()
        try:
            tally[check(seed)] += 1
            assert time.process_time() - start < 20, "slow"
        except Exception as error:
            tally["FAILED"] += 1
            print(seed, _described(seed), repr(error)[:150], flush=True)
    print(dict(tally))
    sys.exit(tally["FAILED"] > 0)
