"""The band in which the tail of every law of a set lies."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.read import uncertains_in
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Floats, as_floats
from dro_toolkit.atoms.expectation import sup_cvar
from dro_toolkit.atoms.explain import explain
from dro_toolkit.atoms.probability import inf_probability, sup_probability
from dro_toolkit.errors import DROError, InvalidArgumentError
from dro_toolkit.evaluation.simulate import simulate
from dro_toolkit.plot._axes import axes, legend, plain
from dro_toolkit.sets.base import UncertaintySet

_THRESHOLDS, _STEPS, _TAIL = 81, 2000, 0.05


def tail_bounds(
    expr: Any,
    data: Any = None,
    *,
    thresholds: Any = None,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """The smallest and largest ``P(expr >= t)`` against ``t``, with the tail of the data over it.

    Parameters
    ----------
    expr
        A scalar set, or a scalar expression of `Uncertain` data at the present decision.
    data
        Observations of the uncertain data, or any other source that `simulate` takes.
    thresholds
        The values of ``t``. By default they span the data and the worst 5% tails.
    label
        Names the band; by default the type of the set. A band that is only safe says so.
    """
    expr = Uncertain(expr, name="z") if isinstance(expr, UncertaintySet) else expr
    if not isinstance(expr, cp.Expression) or expr.size != 1 or not uncertains_in(expr):
        raise InvalidArgumentError(
            "expr must be a scalar set, or a scalar expression of an Uncertain such as z[0] or "
            "z @ x."
        )
    names = " and ".join(dict.fromkeys(type(z.set).__name__ for z in uncertains_in(expr)))
    quantity = expr.name() if isinstance(expr, Uncertain) else "value"
    scalar = cp.sum(expr) if expr.shape else expr
    seen = None if data is None else np.sort(np.ravel(simulate(scalar, data, rng=0).values))
    levels = _levels(scalar, seen) if thresholds is None else as_floats("thresholds", thresholds)
    levels = np.unique(levels)
    atoms = inf_probability(scalar >= levels), sup_probability(scalar >= levels)
    least, most = (_value(atom) for atom in atoms)

    ax, name = axes(ax), plain(label or names) + ("" if explain(atoms).exact else " (safe bounds)")
    (line,) = ax.plot(levels, most, lw=1.2)
    ax.plot(levels, least, lw=1.2, color=line.get_color())
    ax.fill_between(levels, least, most, color=line.get_color(), alpha=0.2, lw=0, label=name)
    if seen is not None:
        steps = seen[:: -(-len(seen) // _STEPS)]
        steps = np.union1d(steps[(levels[0] < steps) & (steps < levels[-1])], levels[[0, -1]])
        shares = 1 - np.searchsorted(seen, steps) / len(seen)
        ax.step(steps, shares, where="pre", color="black", lw=1.2, label="data")
    ax.set(xlabel="threshold t", ylabel=f"P({plain(quantity)} ≥ t)", ylim=(-0.02, 1.02))
    legend(ax, loc="upper right")
    return ax


def _value(atom: cp.Expression) -> Any:
    value = atom.value
    if value is None:
        raise DROError("A variable of expr has no value; solve the problem first.")
    return value


def _levels(expr: cp.Expression, seen: Floats | None) -> Floats:
    ends = [] if seen is None else list(np.quantile(seen, [0.001, 0.999]))
    for sign in (-1, 1):
        try:
            ends.append(sign * _value(sup_cvar(sign * expr, _TAIL)))
        except DROError:
            if seen is None:
                raise
    ends = [end for end in ends if np.isfinite(end)]
    if len(ends) < 2:
        raise InvalidArgumentError("The tails of expr have no finite range; pass thresholds.")
    room = 0.04 * (np.ptp(ends) or abs(ends[0]) or 1)
    return np.linspace(min(ends) - room, max(ends) + room, _THRESHOLDS)
