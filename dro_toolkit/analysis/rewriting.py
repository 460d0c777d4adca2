"""Find and replace the terms of a form at every depth, and put a form into given scenarios."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Function, Product
from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.analysis.nonlinear_atoms import multiply
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.analysis.scenarios import argument_rows, guard, linear_at, needed
from dro_toolkit.analysis.simplify import without_constant_entries
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints, Mask


def terms_of(form: Form, kind: type[Function]) -> Iterator[Term]:
    """The terms of this kind of function, outermost first."""
    for _, term in form.terms:
        if isinstance(term.function, kind):
            yield term
        for arg in term.args:
            yield from terms_of(arg, kind)


def holding(form: Form, kind: type[Function]) -> Mask:
    """Which rows hold this kind of function, at any depth."""
    if next(terms_of(form, kind), None) is None:
        return np.zeros(form.size, dtype=bool)
    return ~form.every(
        lambda term: (
            term.every(lambda arg: ~holding(arg, kind)) & (not isinstance(term.function, kind))
        )
    )


def widened(form: Form, space: Space, replacement: Callable[[Term], Form | None]) -> Form:
    """The form over a space with more coordinates at the end, with some terms replaced.

    ``replacement`` gives a row over that space for each entry of a term, or None to keep it.
    """
    linear = form.linear.moved(np.arange(form.space.size), space.size)
    summands, kept = [], []
    for weights, term in form.terms:
        if (rows := replacement(term)) is None:
            args = tuple(widened(arg, space, replacement) for arg in term.args)
            kept.append((weights, Term(term.function, args, term.sources)))
        else:
            row, entry, weight = weights.entries
            summands.append(rows.take(entry).times(weight).add_up(row, form.size))
    return Form.sum([Form(space, form.offset, linear, tuple(kept)), *summands])


def columns(linear: Matrix, kept: Mask) -> Matrix:
    """The matrix with zeros in all other columns."""
    rows, cols, values = linear.entries
    return Matrix.of((linear.size, linear.width), rows, cols, values * kept[cols])


def in_scenarios(
    form: Form, rows: Ints, scenario: Ints, coordinates: Mask, points: Floats | None = None
) -> Form:
    """Row ``rows[j]`` when the set of these ``coordinates`` is in its scenario ``scenario[j]``.

    Each rule with events on that set becomes the rule of the event. With ``points``, one for each
    scenario, the coordinates take their values too, and the result no longer depends on them.
    """
    if points is None:
        return _in_scenarios(
            form, rows, scenario, coordinates, lambda f, at, _: f.affine_part.take(at)
        )
    embedded = sp.csr_array(points) @ sp.eye_array(len(coordinates), format="csr")[coordinates]

    def at_points(inner: Form, rows: Ints, scenario: Ints) -> Form:
        moved = linear_at(columns(inner.linear, coordinates), rows, embedded, scenario)
        others = columns(inner.linear, ~coordinates).take(rows)
        return Form(inner.space, inner.offset.take(rows) + moved, others)

    return _in_scenarios(form, rows, scenario, coordinates, at_points)


class Places(NamedTuple):
    """In scenario ``s``, coordinate ``j`` is ``position[j] + first[s] * moves[j]`` of ``space``."""

    space: Space
    moves: Mask
    position: Ints
    first: Ints

    def of(self, scenario: Ints, coordinates: Ints) -> Ints:
        return self.position[coordinates] + self.first[scenario] * self.moves[coordinates]

    def in_scenario(self, scenario: int) -> Ints:
        """Where all the coordinates are in one scenario."""
        return self.position + self.first[scenario] * self.moves


def in_places(form: Form, rows: Ints, scenario: Ints, places: Places) -> Form:
    """As `in_scenarios`, but each scenario has that set's coordinates in its own place."""
    space = places.space
    certain = np.where(space.lower == space.upper, space.lower, np.nan)

    def placed(inner: Form, rows: Ints, scenario: Ints) -> Form:
        guard(inner.linear.counts[rows].sum() + inner.offset.counts[rows].sum())
        row, cols, values = inner.linear.take(rows).entries
        cols = places.of(scenario[row], cols)
        # A choice by the events of another set needs its point, even where that is certain.
        varies = np.isnan(certain[cols]) | ~moved[cols]
        offset = (values * np.where(varies, 0, certain[cols])).add_up(row, len(rows))
        linear = Matrix.of((len(rows), space.size), row, cols, values * varies)
        return Form(space, inner.offset.take(rows) + offset, linear)

    moved = ~np.isin(np.arange(space.size), places.position[~places.moves])
    return _in_scenarios(form, rows, scenario, places.moves, placed)


def selects_on(term: Term, coordinates: Mask) -> bool:
    """Whether a term is a choice by the events of the set of these coordinates."""
    return isinstance(term.function, Select) and bool(coordinates[term.args[0].linear.cols].all())


def _in_scenarios(
    form: Form,
    rows: Ints,
    scenario: Ints,
    coordinates: Mask,
    affine: Callable[[Form, Ints, Ints], Form],
) -> Form:
    """``affine`` gives the affine part of the listed rows of a form, in the listed scenarios."""
    summands = [affine(form, rows, scenario)]
    for weights, term in form.terms:
        uses, function = needed(weights, term, rows, scenario), term.function
        if not len(uses.request):
            continue
        if isinstance(function, Select) and selects_on(term, coordinates):
            chosen = uses.entries * function.widths[1] + function.partition.event[uses.points]
            values = _in_scenarios(term.args[1], chosen, uses.points, coordinates, affine)
        else:
            arguments = argument_rows(term, uses.entries, uses.points)
            args = tuple(_in_scenarios(*arg, coordinates, affine) for arg in arguments)
            sources = term.sources[uses.entries]
            if isinstance(function, Product):
                values = multiply(args[0], args[1], sources[0])
            else:
                values = without_constant_entries(Form.of_term(Term(function, args, sources)))
        weighted = values.take(uses.evaluation).times(uses.weight)
        summands.append(weighted.add_up(uses.request, len(rows)))
    return Form.sum(summands)
