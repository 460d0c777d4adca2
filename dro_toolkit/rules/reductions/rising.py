"""The quantile of a rising function of one random quantity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit._cvxpy import AtomKind
from dro_toolkit.analysis.curvature import argument_signs
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Entrywise, Max, Norm, Square
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.scenarios import at_point, call
from dro_toolkit.arrays import Ints, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task, Tier


class RisingQuantile(Rule):
    """A quantile of ``g(y)`` is ``g`` of that of ``y``, for a continuous nondecreasing ``g``.

    So this is exact whenever the rule for ``y`` is. Here ``g`` is convex, which keeps the
    counterpart convex. A sum of squares rises with a norm, and a Huber function with ``abs(y)``.

    With a ``tier`` it is safe, and lets ``y`` take the safe rules up to that tier. That beats the
    CVaR of the whole row, since ``g(CVaR y) <= CVaR g(y)`` by Jensen's inequality.
    """

    name = "rising"
    reference = "a quantile commutes with a rising function"
    needs = "a rising convex function of one uncertain quantity, or a sum of squares"

    def __init__(self, tier: Tier | None = None) -> None:
        self.tier, self.exact = tier, tier is None

    def applies(self, task: Task) -> Rows:
        form = task.form
        rows = (form.linear.counts == 0) & (form.dimension > 0) & (not task.options.joint)
        for weights, _ in form.terms:
            rows &= weights.numeric & ~weights.rows_with(weights.vals < 0)
        single = (form.summand_counts == 1) & form.every(_rises)
        return rows.any() and rows & (single | form.every(_is_square_of_affine))

    def build(self, task: Task) -> Counterpart:
        task = task.with_options(integers=task.has_integers)
        task = task.exactly() if self.tier is None else task.up_to(self.tier)
        counterparts = []
        for weights, whole in _as_rising(task.form).terms:
            rows, term = weights.rows, whole.take(weights.cols)
            (arg,), each = term.args, np.arange(term.size)
            random = np.flatnonzero(arg.dimension)
            inner = task.on(arg.take(random), rows).counterpart()
            certain = at_point(arg * (arg.dimension == 0), np.zeros(task.space.size))
            values = call(term, each, [certain + inner.value.add_up(random, arg.size)])
            outer = Counterpart.of(values * weights.vals)
            inner = replace(inner, value=outer.value, infinite=inner.endless | outer.endless)
            counterparts.append((rows, inner))
        return Counterpart.gather(task.size, counterparts) + task.form.offset

    def law(self, task: Task) -> Law:
        ((weights, term),) = _as_rising(task.form).terms
        (arg,) = term.take(weights.cols).args
        return task.on(arg.take(np.flatnonzero(arg.dimension))).law()


def _rises(term: Term) -> Mask:
    """Which entries are convex and nondecreasing in their uncertain argument, or in its size."""
    function = term.function
    if isinstance(function, Max):
        return np.count_nonzero(term.args[0].dimension.reshape(term.size, -1), axis=1) == 1
    if not isinstance(function, Entrywise | Square) or function.widths != (1,):
        return np.zeros(term.size, dtype=bool)
    return term.traits.convex & (_is_increasing(term) | _is_even(term))


def _is_increasing(term: Term) -> Mask:
    by_sign = [term.function.traits([sign]).increasing[0] for sign in (-1, 0, 1)]
    return np.array(by_sign)[argument_signs(term)[:, 0] + 1]


def _is_even(term: Term) -> Mask:
    even = isinstance(term.function, Square) or term.function.kind is AtomKind.HUBER
    return term.every(lambda arg: arg.is_affine) & even


def _is_square_of_affine(term: Term) -> Mask:
    return term.every(lambda arg: arg.is_affine) & isinstance(term.function, Square)


def _as_rising(form: Form) -> Form:
    """The rows less their offsets, each as one function that rises with its uncertain argument."""
    parts = []
    for weights, whole in form.terms:
        term, counts = whole.take(weights.cols), weights.counts[weights.rows]
        as_it_is = np.ones(term.size, dtype=bool)
        if not isinstance(term.function, Max):
            as_it_is = (counts == 1) & _is_increasing(term)
        parts.append(
            (Form.of_term(term) * (weights.vals * as_it_is)).add_up(weights.rows, form.size)
        )
        for width, at in groups(counts * ~as_it_is):
            if width:
                sized = _of_size(term, at, weights.vals[at], int(width))
                parts.append(sized.add_up(weights.rows[at[::width]], form.size))
    return Form.sum(parts)


def _of_size(term: Term, entries: Ints, weights: np.ndarray, width: int) -> Form:
    """Runs of ``width`` weighted entries of an even function, as that function of a norm."""
    legs, source = term.args[0].take(entries), term.sources[entries[0]]
    if width > 1:
        return Form.call(
            Square(), [Form.call(Norm(width), [legs * np.sqrt(weights)], source)], source
        )
    both = legs.take(np.arange(legs.size).repeat(2)) * np.tile([1.0, -1.0], legs.size)
    return (
        Form.call(term.function, [Form.call(Max(2, nonneg=True), [both], source)], source) * weights
    )
