"""`bracket`: check the arguments, run the search, and leave the best decision behind."""

from __future__ import annotations

from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import cvxpy as cp

from dro_toolkit import arrays
from dro_toolkit.algorithms.bracket.display import Display
from dro_toolkit.algorithms.bracket.progressive import Search, Settings
from dro_toolkit.algorithms.bracket.result import Bracket
from dro_toolkit.algorithms.bracket.sampling import checked_confidence
from dro_toolkit.algorithms.clock import Clock, seconds
from dro_toolkit.algorithms.solving import Solver, checked_tolerance
from dro_toolkit.algorithms.substitution import checked_problem
from dro_toolkit.algorithms.workers import checked_executor
from dro_toolkit.errors import InvalidArgumentError


def bracket(
    problem: cp.Problem,
    *,
    tolerance: float = 1e-4,
    time_limit: float | None = 60.0,
    confidence: float | None = None,
    rng: Any = 0,
    executor: Executor | None = None,
    progress: bool = False,
    solver: str | None = None,
    **settings: Any,
) -> Bracket:
    """Solve a model that has safe atoms, and enclose its true optimum.

    The model as written gives one side. For the other, each safe atom is replaced by its worst
    case over a part of its set, which grows by the worst scenarios of each new decision (Roos 2021,
    sections 2.4.2 and 3.2.4). Where the true worst case of a decision can be computed, the safe
    side improves too.

    With `recourse` the gap closes over a polytope, by column-and-constraint generation (Zeng and
    Zhao 2013), and over a few independent mean-MAD entries, by a partition of their worst law. A
    large model is then solved as written only if that fails. If no decision keeps the second
    stage feasible, the result names scenarios that show it.

    Afterwards the variables hold the best decision that is known to be safe. It can be better
    than ``problem.value``, which is the optimum of the model as written if that was solved.

    Parameters
    ----------
    tolerance
        The relative gap at which to stop.
    time_limit
        In seconds; None for no limit. Without `recourse`, the first solve always ends.
    confidence
        A level such as 0.99, which allows sampling. It is used if each safe atom is a term of the
        objective, and an expectation or CVaR of a convex function of independent mean-MAD entries,
        since one law is then worst for every decision. Both ends hold together at this level, by
        Student's approximation, and feasibility is checked on the samples only. Otherwise the
        result is certain.
    rng
        A seed or a NumPy generator for the search for scenarios, and for the samples.
    executor
        As in `sweep`. It gets the sampled problems and the batches of second stages.
    progress
        Whether to show the rounds and the two ends.
    solver, settings
        A CVXPY solver and its options. Every solve of a whole model is verified, as by `solve`.
    """
    clock = Clock(seconds(time_limit))
    chosen = Settings(
        checked_tolerance(tolerance),
        checked_confidence(confidence),
        arrays.generator(rng),
        checked_executor(executor),
        Solver(solver, settings),
    )
    problem = checked_problem(problem)
    with closing(Display(arrays.flag("progress", progress, InvalidArgumentError))) as display:
        search = Search(problem, chosen, clock, display)
        try:
            return search.run()
        finally:
            search.best.restore()
