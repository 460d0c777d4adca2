"""Find and replace the terms of a form at every depth, and put a form into given scenarios."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Function, Product
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.nonlinear_atoms import multiply
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.analysis.scenarios import Points, argument_rows, linear_at, needed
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
    embedded = None
    if points is not None:
        embedded = sp.csr_array(points) @ sp.eye_array(len(coordinates), format="csr")[coordinates]
    return _in_scenarios(form, rows, scenario, coordinates, embedded)


def selects_on(term: Term, coordinates: Mask) -> bool:
    """Whether a term is a choice by the events of the set of these coordinates."""
    return isinstance(term.function, Select) and bool(coordinates[term.args[0].linear.cols].all())


def _in_scenarios(
    form: Form, rows: Ints, scenario: Ints, coordinates: Mask, points: Points | None
) -> Form:
    offset, linear = form.offset.take(rows), form.linear
    if points is not None:
        offset = offset + linear_at(columns(linear, coordinates), rows, points, scenario)
        linear = columns(linear, ~coordinates)
    summands = [Form(form.space, Vector.of(offset), linear.take(rows))]
    for weights, term in form.terms:
        uses, function = needed(weights, term, rows, scenario), term.function
        if not len(uses.request):
            continue
        if isinstance(function, Select) and selects_on(term, coordinates):
            chosen = uses.entries * function.widths[1] + function.partition.event[uses.points]
            values = _in_scenarios(term.args[1], chosen, uses.points, coordinates, points)
        else:
            arguments = argument_rows(term, uses.entries, uses.points)
            args = tuple(_in_scenarios(*arg, coordinates, points) for arg in arguments)
            sources = term.sources[uses.entries]
            if isinstance(function, Product):
                values = multiply(args[0], args[1], sources[0])
            else:
                values = without_constant_entries(Form.of_term(Term(function, args, sources)))
        weighted = values.take(uses.evaluation).times(uses.weight)
        summands.append(weighted.add_up(uses.request, len(rows)))
    return Form.sum(summands)
