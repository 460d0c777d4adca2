"""Run solvers on rescalings of a problem until an answer holds up."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import CompiledProblem, SolverResult
from dro_toolkit.conic.rescaling import Rescaling
from dro_toolkit.solving.candidates import Candidate, Settings, has_deadline
from dro_toolkit.solving.optimality import Gap
from dro_toolkit.solving.programme import Programme, Refusal, Run
from dro_toolkit.solving.verify import Verification, check_decision, floors_from

_ACCURATE = 2e-6
"""An answer whose relative errors are all below this ends the search."""
_ACCEPTABLE = 2e-5
"""Failing that, the best answer below this is taken."""
_PATIENCE = 2
"""After an acceptable answer, this many more attempts look for an accurate one."""
_ZERO_COST = 1e-7
"""Beside the largest cost of one unit, an error this small may hide an optimum of zero."""
_SAME_COST = 1e-3
"""Once two runs agree on the cost to this share, the units of a third would be no better."""


class Answer(NamedTuple):
    """A result that may be returned, and the largest of its relative errors."""

    compiled: CompiledProblem
    result: SolverResult
    error: float = 0.0
    gap: Gap = Gap(0.0, 0.0, 0.0)


class Search:
    """Looks for a verified answer. ``log`` says how each attempt ended."""

    def __init__(self, problem: cp.Problem, verbose: bool, options: dict[str, Any]) -> None:
        self.problem, self.verbose, self.options = problem, verbose, options
        self.log: list[str] = []
        self.limited = False
        """Whether a solver ran out of time or of iterations."""
        self.incumbent: Answer | None = None
        """A verified decision with integers, at which a solver stopped short of a proof."""
        self._optima: list[Answer] = []
        self._unchecked: list[tuple[Programme, Run]] = []
        """The points that were dropped for their gap, and may well be feasible."""

    def run(self, candidates: Iterator[Candidate]) -> Answer | None:
        """The first accurate answer, else the best acceptable one, else None."""
        waited = 0
        for answer in (a for candidate in candidates for a in self._answers(candidate)):
            if answer is not None and answer.error <= _ACCURATE:
                return answer
            self._optima += [] if answer is None else [answer]
            waited += bool(self._optima)
            if waited > _PATIENCE:
                break
        standing = [answer for answer in self._optima if not self._is_beaten(answer.gap)]
        return min(standing, key=lambda answer: (answer.error, answer.gap.error), default=None)

    def _answers(self, candidate: Candidate) -> Iterator[Answer | None]:
        """One item for each attempt with this solver; None where it gave nothing acceptable."""
        try:
            programme = Programme(self.problem, candidate.solver, **self.options)
        except cp.SolverError:
            self._note(f"{candidate.solver}: does not take this kind of problem")
            return
        name = programme.compiled.solver
        starts = {"rescaled": programme.balanced, "as written": programme.rescaler.identity()}
        try:
            for k, settings in enumerate(candidate.settings):
                for how, start in starts.items():
                    label = f"{name}, {how}{', other settings' if k else ''}"
                    yield from self._follow(programme, start, settings, label)
        except Refusal as refusal:
            self._note(f"{name}: {refusal}")

    def _follow(
        self, programme: Programme, start: Rescaling, settings: Settings, label: str
    ) -> Iterator[Answer | None]:
        """Solve, and then again in the units that the answer suggests."""
        rescaling, earlier = start, None
        for again in ("", ", refined", ", refined twice"):
            run = programme.run(rescaling, settings, self.verbose)
            repeated = earlier is not None and run.verdict and run.verdict == earlier.verdict
            answer, outcome = None, run.result.status
            if run.gap is not None:
                answer, outcome = self._optimum(programme, run, run.gap)
            elif earlier and repeated and start is programme.balanced:
                answer, outcome = self._verdict(programme, earlier, settings)
            self._note(f"{label}{again}: {outcome}")
            yield answer
            if answer is None:
                self._stop_at_limit(programme, run, settings)
            if run.units is None or repeated or (earlier and _is_last(earlier, run)):
                return
            earlier, rescaling = run, programme.rescaler.with_units(run.units)

    def _stop_at_limit(self, programme: Programme, run: Run, settings: Settings) -> None:
        """Give up a solver that has used the time it was given. Keep a feasible integer point."""
        status, integer = run.result.status, programme.compiled.integer.any()
        self.limited |= status == cp.USER_LIMIT
        if status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE) and (integer or has_deadline(settings)):
            if integer and run.result.x is not None and self._checked(programme, run).ok:
                self.incumbent = Answer(programme.compiled, run.result)
            raise Refusal("stopped at its limit")

    def _optimum(self, programme: Programme, run: Run, gap: Gap) -> tuple[Answer | None, str]:
        """Judge a point by its duality gap, and then by the operators."""
        error = gap.relative
        if abs(gap.cost) / 10 <= gap.error <= _ZERO_COST / programme.balanced.cost:
            # An optimum of zero has no scale. It stands unless finer units show another.
            error = min(error, _ACCEPTABLE)
        if not error <= _ACCEPTABLE:
            self._unchecked.append((programme, run))
            return None, f"{run.result.status}, but the relative duality gap is {error:.1e}"
        report = self._checked(programme, run)
        if not report.ok:
            return None, f"{run.result.status}, but {report.findings[0]}"
        if self._is_beaten(gap):
            return None, f"{run.result.status}, but an earlier attempt found a better decision"
        error, result = max(error, report.worst), run.result._replace(status=cp.OPTIMAL)
        return Answer(programme.compiled, result, error, gap), f"verified to {error:.1e}"

    def _verdict(
        self, programme: Programme, run: Run, settings: Settings
    ) -> tuple[Answer | None, str]:
        """Judge a verdict that was given twice. Unbounded needs a feasible decision."""
        if self._optima:
            return None, f"{run.verdict}, but an earlier attempt found an optimum"
        if run.verdict == cp.UNBOUNDED:
            run, ray = programme.run(programme.balanced, settings, self.verbose, True), run.result
            if run.result.x is not None and self._checked(programme, run).ok:
                result = ray._replace(status=cp.UNBOUNDED, prices=None)
                return Answer(programme.compiled, result), cp.UNBOUNDED
            if run.verdict != cp.INFEASIBLE:
                return None, f"{ray.status}, but no feasible decision was found"
        if any(self._checked(*point).ok for point in self._unchecked):
            return None, "infeasible, but an earlier attempt found a feasible decision"
        return Answer(programme.compiled, run.result._replace(status=cp.INFEASIBLE)), cp.INFEASIBLE

    def _checked(self, programme: Programme, run: Run) -> Verification:
        compiled, units = programme.compiled, programme.balanced.units
        with np.errstate(all="ignore"):
            compiled.unpack(run.result._replace(status=cp.OPTIMAL))
        return check_decision(
            self.problem, _ACCEPTABLE, lambda: floors_from(compiled, units), _ACCURATE
        )

    def _is_beaten(self, gap: Gap) -> bool:
        """Whether a verified decision costs clearly less."""
        least = gap.cost - gap.error - 10 * _ACCEPTABLE * gap.scale
        return any(other.gap.cost + other.gap.error < least for other in self._optima)

    def _note(self, line: str) -> None:
        self.log.append(line)
        if self.verbose:
            print(f"(dro_toolkit) {line}")


def _is_last(earlier: Run, run: Run) -> bool:
    """Whether two points in a row show that a third would not have better units."""
    if earlier.gap is None or run.gap is None:
        return False
    stalled = run.result.status != cp.OPTIMAL and run.gap.relative > earlier.gap.relative
    return stalled or abs(earlier.gap.cost - run.gap.cost) < _SAME_COST * run.gap.scale
