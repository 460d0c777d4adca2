"""Check a worst-case law: it reaches the value, and it lies in the set."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from tests.oracles.core import measure

LISTED = 1e-3
"""The error allowed to a discrete law, in standard units and relative to ``1 + |value|``."""
SAMPLED = 2e-2
"""The same for a law that can only be sampled."""
DRAWS = 40_000
EDGE = 1e-5
"""A point this close to the edge of an event counts on the side that the worst case wants."""


def worst_law(model):
    """The law of an exact result, or None if the package has none."""
    try:
        return dro.worst_case_distribution(model.atom) if dro.explain(model.atom).exact else None
    except (dro.UnsupportedError, dro.TooLargeError):
        return None


def assert_reaches(model, law):
    case = model.case
    losses, weights, tolerance = _outcomes(model, law)
    if "probability" in case.operator:
        reached = weights @ (losses <= case.sense * EDGE)
    elif case.operator in ("sup_quantile", "chance"):
        margin = tolerance * (1 + abs(model.value))
        assert weights @ (losses >= model.value - margin) >= case.eps - tolerance
        assert weights @ (losses > model.value + margin) <= case.eps + tolerance
        return
    else:
        reached = measure(losses, weights, case.eps)
    assert abs(reached - model.value) <= tolerance * (1 + abs(model.value)), (reached, model.value)


def assert_member(model, law):
    """The support and the moments, for the sets that state them as numbers."""
    for leaf, own in zip(model.leaves, model.case.sets, strict=True):
        if not _is_listed(law):
            return
        weights = law[leaf].weights
        points = np.reshape(law[leaf].points, (len(weights), -1)) / model.case.unit
        excesses = _excesses(own, points - model.case.shift, weights)
        for name, excess in excesses:
            assert np.max(excess) <= LISTED, f"the law breaks the {name} by {np.max(excess)}"


def _is_listed(law):
    try:
        return len(law.weights) > 0
    except dro.DROError:
        return False


def _outcomes(model, law):
    """Losses in standard units (of an event: its largest violation), weights, and a tolerance."""
    if _is_listed(law):
        points = np.reshape(law.points, (-1, *model.shape))
        losses = [_scalar(model.loss_of(cp.Constant(point))).value for point in points]
        return np.ravel(losses) / model.unit, law.weights, LISTED
    losses = dro.simulate(_scalar(model.loss), law, DRAWS, rng=0).values
    return np.ravel(losses) / model.unit, np.full(DRAWS, 1 / DRAWS), SAMPLED


def _scalar(loss):
    if isinstance(loss, cp.Expression):
        return loss
    rows = loss if isinstance(loss, list) else [loss]
    return cp.max(cp.hstack([cp.vec(row.expr, order="C") for row in rows]))


def _excesses(own, points, weights):
    """By how much the law breaks each condition of the set."""
    data, mean = own.arguments, weights @ points
    yield (
        "support",
        np.maximum(data.get("lower", -np.inf) - points, points - data.get("upper", np.inf)),
    )
    if own.kind is dro.Conditional:
        yield from list(_excesses(data["base"], points, weights))[:1]
        yield "event", [_scalar(data["event"](cp.Constant(p.squeeze()))).value for p in points]
    elif own.kind is dro.IntervalMAD:
        low, high = np.array(data["mean_lower"]), np.array(data["mean_upper"])
        yield "mean", np.maximum(low - mean, mean - high)
        yield "MAD", weights @ np.abs(points - data.get("center", (low + high) / 2)) - data["mad"]
    elif own.kind is dro.DelageYe:
        steps, cov = points - data["mean"], np.atleast_2d(data["cov"])
        yield "mean", weights @ steps @ np.linalg.solve(cov, weights @ steps) - data["gamma1"]
        yield "covariance", np.linalg.eigvalsh((steps.T * weights) @ steps - data["gamma2"] * cov)
    elif own.kind is dro.Gelbrich:
        cov, root = ((points - mean).T * weights) @ (points - mean), np.linalg.cholesky(data["cov"])
        between = np.sqrt(np.linalg.eigvalsh(root.T @ cov @ root)).sum()
        squared = np.sum((mean - data["mean"]) ** 2) + np.trace(cov + data["cov"]) - 2 * between
        yield "radius", squared - data["radius"] ** 2
    elif "mean" in data:
        steps = points - data["mean"]
        yield "mean", np.abs(weights @ steps)
        miss = np.positive if data.get("at_most") else np.abs
        if "mad" in data:
            yield "MAD", miss(weights @ np.abs(steps) - data["mad"])
        if "std" in data:
            yield "variance", miss(weights @ steps**2 - np.square(data["std"]))
        if "cov" in data:
            yield "covariance", miss(np.linalg.eigvalsh((steps.T * weights) @ steps - data["cov"]))
        if "dispersion" in data:
            spreads = [np.ravel(data["dispersion"](cp.Constant(p.squeeze())).value) for p in points]
            yield "dispersion", weights @ np.array(spreads) - data["bound"]
