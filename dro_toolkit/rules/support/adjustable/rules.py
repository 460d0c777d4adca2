"""The safe rules for a convex row, one for each kind of decision rule."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import LogSumExp, Max, Norm
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.errors import TooLargeError, UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.adjustable import finiteness
from dro_toolkit.rules.support.adjustable.certificate import (
    Certificate,
    Policy,
    is_gentle,
    is_homogeneous,
)
from dro_toolkit.rules.support.adjustable.elimination import eliminated
from dro_toolkit.rules.support.adjustable.rewrites import SumOfSquares, pivoted, with_squares_joined
from dro_toolkit.rules.support.adjustable.roots import Root, roots
from dro_toolkit.rules.support.adjustable.slacks import Slacks, slacks_of
from dro_toolkit.units.atoms import standard_rows

WIDEST_AUTOMATIC = 12
"""The longest norm for which ``method="auto"`` takes the quadratic rule."""
WIDEST = 60
"""The longest norm that the quadratic rule takes at all."""


class Adjustable(Rule):
    """Base class: Theorem 3.1 of Roos (2021) with one `Policy`; see `certificate`.

    ``f`` may be any convex function that CVXPY can write with cones. Over a set that is not a
    polyhedron, the multipliers of the curved constraints stay static (Section 3.4).
    """

    exact = False
    needs = "an expression that is convex in the uncertain data"
    limit = SizeLimit(2_000_000, "coefficients")
    policy: ClassVar[Policy]
    affordable: ClassVar[float]
    """Up to this size ``method="auto"`` prefers the rule to a looser one."""

    def gains(self, task: Task) -> Mask:
        """The convex rows on which the rule can be tighter than the next one."""
        return np.ones(task.size, dtype=bool)

    def is_last(self, form: Form) -> Mask:
        """The rows for which the looser rules may have no finite bound."""
        return np.zeros(form.size, dtype=bool)

    def applies(self, task: Task) -> Rows:
        form = task.form
        if task.method == self.name:
            return form.convex
        rows = np.flatnonzero(form.convex & ~form.is_affine)
        result = np.zeros(task.size, dtype=bool)
        try:
            if rows.size and (rows := rows[self.gains(task.take(rows))]).size:
                candidates = task.take(rows)
                cheap = self.size(candidates).sum() <= (task.options.max_size or self.affordable)
                result[rows] = cheap or self.is_last(candidates.form)
        except (UnsupportedError, TooLargeError):
            result[rows] = True  # `build` raises it again, where the planner records it.
        return result

    def is_exact(self, task: Task) -> Rows:
        return task.form.is_affine

    def size(self, task: Task) -> Floats:
        result = np.zeros(task.size)
        if not task.form.is_affine.all():
            with suppress(UnsupportedError, TooLargeError):
                for rows, form, _ in self._groups(task.form):
                    result[rows] = Certificate(form, _slacks(task, self.policy), self.policy).sizes
        return result

    def build(self, task: Task) -> Counterpart:
        if task.form.is_affine.all():
            return task.counterpart()
        return finiteness.checked(self._counterpart, task, self.policy)

    def _counterpart(self, task: Task) -> Counterpart:
        slacks, counterparts = _slacks(task, self.policy), []
        for rows, form, root in self._groups(task.form):
            form, units = standard_rows(form)
            certificate, note = Certificate(form, slacks, self.policy), ""
            if root is None:
                value = certificate.bound() * units
            else:
                bound = certificate.programme.affine(certificate.bound(), np.ones(len(rows)))
                value = root.restored(bound, units) + task.form.offset.take(rows)
                note = "Applied to a root or logarithm of the expression (Theorem 3.4)."
            counterparts.append(
                (rows, Counterpart.of(value, certificate.programme.constraints, note=note))
            )
        whole = Counterpart.gather(task.size, counterparts)
        if count := task.options.eliminate:
            return replace(
                whole, note=f"{whole.note} Up to {count} multipliers eliminated.".strip()
            )
        return whole

    def _groups(self, form: Form) -> Iterator[tuple[Ints, Form, Root | None]]:
        """Groups of rows, each with the form to bound, which may be a root of the rows."""
        pending = np.arange(form.size)
        for root in roots(form, squares_only=self.policy in (Policy.STATIC, Policy.LINEAR)):
            yield root.rows, self.prepared(root.inner), root
            pending = np.setdiff1d(pending, root.rows)
        if pending.size:
            yield pending, self.prepared(form.take(pending)), None

    def prepared(self, form: Form) -> Form:
        """The same rows, written as the rule needs them."""
        return pivoted(form, Max if self.policy is not Policy.LINEAR else (Max, LogSumExp))


class QuadraticPolicy(Adjustable):
    """Multipliers that are quadratic in the slope of each Euclidean norm or sum of squares. Safe.

    One semidefinite cone for each norm and facet (Roos 2021, (2.32)). Other terms are treated as
    by `LiftedCone`, which is never tighter.
    """

    name = "quadratic"
    reference = "Roos (2021), Theorem 2.1 with the quadratic rule (2.32)"
    policy = Policy.QUADRATIC
    affordable = 3000
    limit = SizeLimit(300_000, "coefficients")

    def gains(self, task: Task) -> Mask:
        # Open solvers do not take integers beside semidefinite cones.
        widths = _longest_norm(with_squares_joined(task.form))
        return (widths > 1) & (widths <= WIDEST_AUTOMATIC) & (not task.has_integers)

    def prepared(self, form: Form) -> Form:
        joined = with_squares_joined(form)
        if (width := _longest_norm(joined).max()) > WIDEST:
            raise TooLargeError(
                f"The rule 'quadratic' takes norms of at most {WIDEST} entries, but this one has "
                f"{width}. Use method='lifted-cone'."
            )
        return super().prepared(joined)


class LiftedCone(Adjustable):
    """Multipliers that also see the square of each entry of a norm's slope. Safe.

    This is (2.11) in Roos (2021), after de Ruiter and Ben-Tal (2017): one three-dimensional cone
    for each entry of a norm and each facet. Every other term of a sum is lifted on its own, so
    `Lifted` is never tighter.
    """

    name = "lifted-cone"
    reference = "Roos (2021), Theorem 2.1 with the lifted rule (2.11)"
    policy = Policy.CONE
    affordable = 20_000

    def gains(self, task: Task) -> Mask:
        summands, owner = task.form.summands()
        curved = np.bincount(owner[~summands.every(is_homogeneous)], minlength=task.size)
        return (curved > 1) | (_longest_norm(task.form) > 1)


class Lifted(Adjustable):
    """Multipliers that are affine in the slope ``w`` and in ``f*(w)``. Safe.

    One copy of the perspective of ``f`` for each facet (Roos 2021, Theorem 3.3), of a root or the
    logarithm of the row where that is convex (Theorem 3.4). `Linear` is never tighter, and is the
    same for a positively homogeneous ``f``.
    """

    name = "lifted"
    reference = "Roos (2021), Theorem 3.3"
    policy = Policy.LIFTED
    affordable = 100_000

    def gains(self, task: Task) -> Mask:
        return ~task.form.every(is_homogeneous)

    def is_last(self, form: Form) -> Mask:
        return ~_has_finite_slopes(form)


class Linear(Adjustable):
    """Multipliers that are affine in the slope of ``f``. Safe.

    One copy of ``f``, and one of its recession function for each facet (Roos 2021, Theorem 3.2;
    Lemma 2.2 for a norm and Lemma 2.3 for a matrix inequality). `Static` is never tighter.
    """

    name = "ldr"
    reference = "Roos (2021), Theorem 3.2"
    policy = Policy.LINEAR
    affordable = 200_000

    def gains(self, task: Task) -> Mask:
        return _has_finite_slopes(task.form) | task.form.every(is_homogeneous)

    def is_last(self, form: Form) -> Mask:
        return ~_has_finite_slopes(form)


class Static(Adjustable):
    """Constant multipliers: ``f(b) + sup sum of abs(u_i) * f_inf(sign(u_i) * A_i)``. Safe.

    ``f_inf`` is the recession function, and ``u`` the deviation from the centre of the set, or
    from 0 in a nonnegative `Polyhedron` or `ConvexSet` (Roos 2021, Theorem 3.7; Bertsimas and Sim
    2006 for a homogeneous ``f``).
    """

    name = "static"
    reference = "Roos (2021), Theorem 3.7"
    policy = Policy.STATIC
    affordable = np.inf
    limit = SizeLimit(10_000_000, "coefficients")

    def gains(self, task: Task) -> Mask:
        return _has_finite_slopes(task.form)


_SLACKS: WeakKeyDictionary[Space, dict[Hashable, Slacks]] = WeakKeyDictionary()


def _slacks(task: Task, policy: Policy) -> Slacks:
    """The support of the coordinates that the rows touch; cached, as each rule's size needs it."""
    count, static = task.options.eliminate, policy is Policy.STATIC
    if static and count:
        raise UnsupportedError(
            "The rule 'static' has no adjustable multipliers to eliminate. Leave eliminate out, "
            "or use method='ldr'."
        )
    coordinates = np.unique(task.form.touches.indices).astype(np.int64)
    known, key = _SLACKS.setdefault(task.space, {}), (coordinates.tobytes(), static, count)
    if key not in known:
        slacks = slacks_of(task.space, coordinates, static)
        known[key] = eliminated(slacks, count) if count else slacks
    return known[key]


def _has_finite_slopes(form: Form) -> Mask:
    """Which rows, or their square roots, have a finite recession function."""
    result = form.every(is_gentle)
    for root in roots(form, squares_only=True):
        result[root.rows] = True
    return result


def _longest_norm(form: Form) -> Ints:
    """The most entries of a Euclidean norm or a sum of squares in each row, at any depth."""
    result = np.zeros(form.size, dtype=np.int64)
    for weights, term in form.terms:
        np.maximum.at(result, weights.rows, _longest_in(term)[weights.cols])
    return result


def _longest_in(term: Term) -> Ints:
    inner = [_longest_norm(arg).reshape(term.size, -1).max(axis=1) for arg in term.args]
    outer = term.function.widths[0] * isinstance(term.function, Norm | SumOfSquares)
    return np.maximum(np.max(inner, axis=0), outer)
