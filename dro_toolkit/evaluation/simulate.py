"""Evaluate a solved model on held-out rows or on draws from a law."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Layout, generator
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.estimation.confidence import read_confidence
from dro_toolkit.evaluation.evaluator import Evaluator
from dro_toolkit.evaluation.simulation import Simulation, Tally
from dro_toolkit.evaluation.sources import Draws
from dro_toolkit.evaluation.subject import Subject, read_subject

BATCH = 500_000
"""About how many numbers are in work at a time."""

_OF_SPREAD, _OF_TERMS = 1e-6, 1e-8
"""The default tolerance, as shares of the mean size of the values and of their terms."""


def simulate(
    expr: Any,
    source: Any,
    n: int | None = None,
    *,
    rng: Any = None,
    confidence: float = 0.95,
    tolerance: Any = None,
    missing: str = "error",
) -> Simulation:
    """The distribution of an uncertain expression or constraint at the present decision.

    Parameters
    ----------
    expr
        Any expression that CVXPY can evaluate, a constraint, or a list of constraints. For a
        constraint the values are by how much it fails (``lhs - rhs`` for ``<=``). An operator,
        an objective or a `chance` constraint stands for what is inside it.
    source
        Held-out rows (an array or a DataFrame, aligned by label); a frozen scipy.stats law, or a
        list of them; a law from `worst_case_distribution`, `hit_and_run` or `gaussian_copula`;
        `Scenarios`; or a function ``(n, rng)`` that returns rows. A scalar law is drawn
        independently for each entry. For several `Uncertain` arrays, their joint worst-case law or
        a dict by `Uncertain`.
    n
        The number of draws from a law, by default 100,000. All held-out rows are used.
    rng
        A NumPy generator or a seed.
    confidence
        The level of the intervals, which take the draws as independent.
    tolerance
        By how much a constraint must fail to count as violated. By default this is about the
        accuracy of a solver: 1e-6 of the mean size of the values, or 1e-8 of that of the terms.
    missing
        ``"drop"`` leaves out rows with a missing value, which are otherwise an error.
    """
    subject, level, rng = read_subject(expr), read_confidence(confidence), generator(rng)
    if tolerance is not None and subject.terms is None:
        raise InvalidArgumentError("tolerance is for constraints, but expr is an expression.")
    draws, layout = Draws(source, subject.uncertains, n, missing), subject.layout
    evaluate = Evaluator(subject.expr, subject.uncertains)
    tally = None
    for start, batches in draws.batches(BATCH, evaluate.width, rng):
        values = evaluate(batches)
        if not np.isfinite(values).all():
            draws.verify()
            draw, entry = np.argwhere(~np.isfinite(values))[0]
            row = start + draw if draws.index is None else draws.index[start + draw]
            raise InvalidArgumentError(
                f"{layout.entry('expr', entry)} is {values[draw, entry]} at draw {row}, which lies "
                "outside its domain; restrict the source, or guard the expression."
            )
        if tally is None:
            slack = _tolerance(subject, layout, tolerance, batches, values)
            tally = Tally(draws.n, values.mean(axis=0), slack)
        tally.add(values)
    assert tally is not None
    return Simulation(tally, layout, level, draws.index)


def _tolerance(
    subject: Subject, layout: Layout, given: Any, batches: list[Floats], values: Floats
) -> Floats | None:
    """A solver leaves a tight constraint a hair off, and a worst-case law sits right on it."""
    if subject.terms is None:
        return None
    if given is not None:
        slack = layout.align("tolerance", given)
        layout.require(slack >= 0, "tolerance", slack, "must be >= 0.", InvalidArgumentError)
        return slack
    terms = Evaluator(subject.terms, subject.uncertains)([batch[:200] for batch in batches])
    return np.maximum(_OF_SPREAD * np.abs(values).mean(axis=0), _OF_TERMS * terms.mean(axis=0))
