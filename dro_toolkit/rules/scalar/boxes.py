"""Unions and intersections of events in one coordinate each, such as a box or its outside."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups, pairs
from dro_toolkit.analysis.pieces import Pieces
from dro_toolkit.analysis.scenarios import values_at
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Discrete, Law, Product, comonotone
from dro_toolkit.planning.rule import Rows
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.reductions.faces import faces, is_intersection, is_union
from dro_toolkit.rules.scalar.numeric import NumericRule, solved
from dro_toolkit.rules.scalar.projection import is_correlated
from dro_toolkit.rules.scalar.reading import is_piecewise_linear


class BoxEvent(NumericRule):
    """Combine the sharp probabilities ``p_i`` of the events in each coordinate. Exact.

    Under independence, all hold with probability ``prod p_i``, and some with
    ``1 - prod (1 - p_i)``. Under unknown dependence those are ``min p_i`` and ``min(1, sum p_i)``.
    """

    name = "box"
    reference = "Frechet (1935); Roos et al. (2022), Theorem 14"
    needs = "constraints that each touch one coordinate"

    def applies(self, task: Task) -> Rows:
        form, result = task.form, np.zeros(task.size, dtype=bool)
        if is_correlated(task.set):
            return False
        for kind, rows in groups(_kinds(form) * (form.dimension > 1) * ~form.is_affine):
            if kind:
                members = _members(form.take(rows), kind)
                result[rows] = np.bincount(members.owner, members.form.dimension > 1) == 0
        return result

    def values(self, task: Task) -> Floats:
        values, independent = np.empty(task.size), task.set.independent
        for kind, rows in groups(_kinds(task.form)):
            (events, owner), union = _by_coordinate(task.form.take(rows), kind), kind > 0
            each, first = solved(task.on(events)), np.searchsorted(owner, np.arange(len(rows)))
            if union and independent:
                with np.errstate(divide="ignore"):
                    values[rows] = -np.expm1(np.add.reduceat(np.log1p(-each), first))
            elif union:
                values[rows] = np.minimum(np.add.reduceat(each, first), 1)
            else:
                values[rows] = (np.multiply if independent else np.minimum).reduceat(each, first)
        return values

    def law(self, task: Task) -> Law:
        """Dependent events all happen together, or one after the other."""
        kind = int(_kinds(task.form)[0])
        (events, _), union = _by_coordinate(task.form, kind), kind > 0
        singles = [events.take(np.array([i])) for i in np.flatnonzero(events.dimension)]
        laws = [task.on(event).law().listed() for event in singles]
        if task.set.independent:
            return Product(laws)
        ordered, start = [], 0.0
        for event, law in zip(singles, laws, strict=True):
            heights = values_at(event, law.embedded(task.space.size))[:, 0]
            order = np.argsort(-heights)
            turned = replace(law, points=law.points[order], weights=law.weights[order])
            ordered.append(_delayed(turned, start % 1))
            hit = heights > 0 if task.options.strict else heights >= 0
            start += union * law.weights[hit].sum()
        return comonotone(ordered).listed()


def _kinds(form: Form) -> Ints:
    """1 for a union of faces, 2 for one of other events; negative for intersections; else 0."""
    sign = np.zeros(form.size, dtype=np.int64)
    for weights, _ in form.terms:
        sign[weights.rows] = np.sign(weights.vals) * weights.numeric[weights.rows]
    lone = (form.summand_counts == 1) & (form.linear.counts == 0) & is_piecewise_linear(form)
    return np.select([is_union(form), is_intersection(form), lone], [1, -1, 2 * sign], 0)


def _members(form: Form, kind: int) -> Pieces:
    """The events that rows of one kind are unions or intersections of."""
    if abs(kind) == 1:
        return faces(form, kind > 0)
    events, owners = [], []
    for weights, term in form.terms:
        (width,) = term.function.widths
        events.append(term.take(weights.cols).args[0] * np.repeat(weights.vals, width))
        owners.append(np.repeat(weights.rows, width))
    owner = np.concatenate(owners)
    shifted = Form.stack(events) + form.offset.take(owner)
    return Pieces(shifted.take(np.argsort(owner, kind="stable")), np.bincount(owner))


def _by_coordinate(form: Form, kind: int) -> tuple[Form, Ints]:
    """The event of each row in each coordinate, and the row that it came from."""
    members = _members(form, kind)
    coordinate = (members.form.touches @ np.arange(1, form.space.size + 1)).astype(np.int64)
    owner, _, group = pairs(members.owner, coordinate)
    grouped, counts = members.form.take(np.argsort(group, kind="stable")), np.bincount(group)
    return (grouped.largest(counts) if kind > 0 else -(-grouped).largest(counts)), owner


def _delayed(law: Discrete, start: float) -> Discrete:
    """Rotate the order of the points, so that the first comes after a mass of ``start``."""
    before = np.clip(1 - start - (np.cumsum(law.weights) - law.weights), 0, law.weights)
    weights = np.append(law.weights - before, before)
    return replace(law, points=np.vstack([law.points, law.points]), weights=weights)
