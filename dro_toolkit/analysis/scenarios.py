"""Evaluate a form at many points at once, as a few matrix expressions in the decisions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.curvature import argument_signs
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Function
from dro_toolkit.analysis.indexing import groups, owners, ranges, starts
from dro_toolkit.analysis.leaves import Named
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.analysis.text import shown
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.errors import TooLargeError, UnsupportedError

MAX_NONZEROS = 30_000_000
"""The most coefficients that one evaluation may write out."""

Points: TypeAlias = Floats | sp.csr_array


def at(form: Form, rows: Ints, points: Points, which: Ints | None = None) -> Vector:
    """Row ``rows[j]`` of the form at the point ``points[which[j]]``, by default at ``points[j]``.

    ``points`` has one column for each coordinate, and may be sparse.
    """
    which = np.arange(len(rows)) if which is None else which
    offset, origin = form.offset, _origin(form, rows)
    if origin is not None:
        every = np.arange(form.size)
        offset = offset + linear_at(form.linear, every, origin[None, :], np.zeros_like(every))
    guard(offset.counts[rows].sum())
    moved = linear_at(form.linear, rows, points, which, origin)
    parts = [_shortened(offset, rows).take(rows), moved]
    for weights, term in form.terms:
        uses = needed(weights, term, rows, which)
        if len(uses.request) and isinstance(term.function, Select):
            values = _selected(term, term.function, uses, points).take(uses.evaluation)
            parts.append(values.times(uses.weight).add_up(uses.request, len(rows)))
        elif len(uses.request):
            arguments = argument_rows(term, uses.entries, uses.points)
            args = [at(arg, arg_rows, points, where) for arg, arg_rows, where in arguments]
            values = call(term, uses.entries, args).take(uses.evaluation)
            parts.append(values.times(uses.weight).add_up(uses.request, len(rows)))
    return Vector.sum(parts)


def at_point(form: Form, point: Floats) -> Vector:
    """Every row at one point."""
    return at(form, np.arange(form.size), point[None, :], np.zeros(form.size, dtype=np.int64))


def values_at(form: Form, points: Floats) -> Floats:
    """The numbers that the rows take, one column each, at the present decision and each point."""
    frozen, batch = form.frozen(), max(1, 2_000_000 // int(1 + form.dimension.sum() + form.size))
    result = np.empty((len(points), form.size))
    for first in range(0, len(points), batch):
        chunk = points[first : first + batch]
        which, rows = np.divmod(np.arange(len(chunk) * form.size), form.size)
        result[first : first + batch] = at(frozen, rows, chunk, which).value.reshape(len(chunk), -1)
    return result


def linear_at(
    linear: Matrix, rows: Ints, points: Points, which: Ints, origin: Floats | None = None
) -> Vector:
    """``linear[rows[j]] @ (points[which[j]] - origin)`` for each ``j``."""
    entry_rows, cols, coefficients = linear.entries
    counts = np.bincount(entry_rows, minlength=linear.size)
    guard(counts[rows].sum())
    entry = ranges(starts(counts)[rows], counts[rows])
    if not len(entry):
        return Vector.zeros(len(rows))
    coordinates = np.ravel(points[np.repeat(which, counts[rows]), cols[entry]])
    if origin is not None:
        coordinates = coordinates - origin[cols[entry]]
    weights = sp.csr_array((coordinates, entry, starts(counts[rows])), (len(rows), len(cols)))
    coefficients = _shortened(coefficients, entry)
    guard(coefficients.counts[entry].sum())
    return coefficients.apply(weights)


class TermUses(NamedTuple):
    """Use ``k`` adds ``weight[k]`` times evaluation ``evaluation[k]`` to request ``request[k]``.

    Evaluation ``e`` is the term's entry ``entries[e]`` at the point ``points[e]``. They are
    distinct, so that an entry which several rows share is evaluated once at each point.
    """

    request: Ints
    entries: Ints
    points: Ints
    evaluation: Ints
    weight: Vector


def needed(weights: Matrix, term: Term, rows: Ints, which: Ints) -> TermUses:
    """What it takes to find row ``rows[j]`` of ``weights @ term`` at point ``which[j]``."""
    weight_rows, cols, values = weights.entries
    counts = np.bincount(weight_rows, minlength=weights.size)
    read = term.function.widths[:1] if isinstance(term.function, Select) else term.function.widths
    guard(counts[rows].sum() * sum(read))
    use, request = ranges(starts(counts)[rows], counts[rows]), owners(counts[rows])
    pairs, position = np.unique(which[request] * term.size + cols[use], return_inverse=True)
    return TermUses(request, pairs % term.size, pairs // term.size, position, values.take(use))


def argument_rows(term: Term, entries: Ints, which: Ints) -> list[tuple[Form, Ints, Ints]]:
    """Each argument of a term, with the rows that the entries read and the point for each."""
    return [
        (arg, (entries[:, None] * width + np.arange(width)).ravel(), np.repeat(which, width))
        for arg, width in zip(term.args, term.function.widths, strict=True)
    ]


def call(
    term: Term, entries: Ints, args: Sequence[Vector], function: Function | None = None
) -> Vector:
    """Apply a term's function, or another, to evaluated arguments. Numbers stay numbers."""
    function, size = function or term.function, len(entries)
    numeric, decided = np.full(size, not function.parameters), np.zeros(size, dtype=bool)
    for arg in args:
        numeric &= arg.numeric.reshape(size, -1).all(axis=1)
        decided |= arg.decided.reshape(size, -1).any(axis=1)
    # Entries share an atom only if the DCP rules treat them alike. To those, the sign of an
    # argument matters only if it is not affine.
    curved = np.any([~arg.affine.reshape(size, -1).all(axis=1) for arg in args], axis=0)
    signs = np.zeros((size, len(args)), dtype=np.int64)
    if curved.any():
        signs = argument_signs(term)[entries] * curved[:, None]
    kinds = 1 + decided + 2 * curved + 4 * ((signs + 1) @ 3 ** np.arange(len(args)))
    parts = []
    for kind, chosen in groups(np.where(numeric, 0, kinds)):
        chosen_args = [
            arg if len(chosen) == size else arg.take((chosen[:, None] * w + np.arange(w)).ravel())
            for arg, w in zip(args, function.widths, strict=True)
        ]
        if kind == 0:
            values = function.numbers([arg.constant for arg in chosen_args])
            outside = any((chosen_args[j].constant < 0).any() for j in function.nonneg_domain)
            faulty = outside or bool(np.isnan(values).any())
        else:
            values = function.applied(chosen_args, signs[chosen[0]].tolist())
            faulty = not all(np.isfinite(arg.vals).all() for arg in chosen_args)
        if faulty:
            raise UnsupportedError(
                f"{shown(term.sources[entries[chosen[0]]])} is not defined and finite on the whole "
                "support; narrow the support."
            )
        parts.append((chosen, Vector.of(values)))
    return Vector.scatter(size, parts)


def guard(nonzeros: Any) -> None:
    """Refuse to write out more than `MAX_NONZEROS` coefficients."""
    if nonzeros > MAX_NONZEROS:
        raise TooLargeError(
            f"The scenarios would take {int(nonzeros):,} coefficients, past the limit of "
            f"{MAX_NONZEROS:,}. Use fewer uncertain coordinates in each term."
        )


def _selected(term: Term, select: Select, uses: TermUses, points: Points) -> Vector:
    """A choice by event, for which only the rule of each point's event is evaluated."""
    size, count = select.widths
    rows = (uses.entries[:, None] * size + np.arange(size)).ravel()
    events = select.chosen(at(term.args[0], rows, points, np.repeat(uses.points, size)).constant)
    return at(term.args[1], uses.entries * count + events, points, uses.points)


def _origin(form: Form, rows: Ints) -> Floats | None:
    """The mean, if measuring from it pays: a coordinate that sits there then drops out of a row."""
    if len(rows) < 27 * form.size or form.linear.numeric.all() or not form.linear.affine.all():
        return None
    mean = form.space.mean
    return mean if np.isfinite(mean).all() and mean.any() else None


def _shortened(vector: Vector, uses: Ints) -> Vector:
    """Make each long affine entry that ``uses`` lists many times one `Named` variable."""
    if len(uses) < 9 or vector.counts.max(initial=0) < 4:
        return vector
    often = np.bincount(uses, minlength=vector.size) >= 9
    chosen = often & (vector.counts >= 4) & vector.decided & vector.affine
    if not chosen.any():
        return vector
    rows = np.flatnonzero(chosen)
    return vector * ~chosen + Vector.of(Named(vector.take(rows).expr())).add_up(rows, vector.size)
