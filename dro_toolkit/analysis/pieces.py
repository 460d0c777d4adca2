"""Write convex piecewise-linear rows as maxima of affine pieces."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Max
from dro_toolkit.analysis.indexing import combinations, owners, products, starts
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.arrays import Floats, Ints, Mask


class Pieces(NamedTuple):
    """Row ``i`` is the maximum of the next ``counts[i]`` rows of the affine ``form``."""

    form: Form
    counts: Ints

    @property
    def owner(self) -> Ints:
        """The row that each piece belongs to."""
        return owners(self.counts)

    @property
    def first(self) -> Ints:
        """The first piece of each row."""
        return starts(self.counts)[:-1]


def piece_counts(form: Form) -> Floats:
    """How many pieces each row has once sums of maxima are multiplied out; inf if it has none."""
    total = np.ones(form.size)
    for weights, term in form.terms:
        rows, entries, values = weights.entries
        counts = np.where(values.signs[0], _term_counts(term)[entries], np.inf)
        more = products(rows, counts, form.size)
        total = np.where(np.isinf(total) | np.isinf(more), np.inf, _capped(total) * _capped(more))
    return total


def multiplies_out(form: Form) -> Mask:
    """Which rows hold a sum of maxima, so that their pieces outnumber what the user wrote."""
    nested = ~form.every(lambda term: term.every(lambda arg: ~multiplies_out(arg)))
    return nested | (form.summand_counts > 1)


def pieces(form: Form) -> Pieces:
    """The pieces of rows that all have finitely many; check `piece_counts` first."""
    if not form.terms:
        return Pieces(form, np.ones(form.size, dtype=np.int64))
    guard((piece_counts(form) * (1 + form.dimension * multiplies_out(form))).sum())
    options, counts, rows = [], [], []
    for weights, term in form.terms:
        row, entries, values = weights.entries
        inner = pieces(term.take(entries).args[0])
        counts.append(inner.counts.reshape(len(entries), -1).sum(axis=1))
        options.append(inner.form.times(values.take(owners(counts[-1]))))
        rows.append(row)
    row, count = np.concatenate(rows), np.concatenate(counts)
    order = np.argsort(row, kind="stable")
    owner, piece, item, choice = combinations(row[order], count[order], form.size)
    chosen = Form.stack(options).take(starts(count)[order][item] + choice)
    total = chosen.add_up(piece, len(owner)) + form.affine_part.take(owner)
    return Pieces(total, np.bincount(owner, minlength=form.size))


def _term_counts(term: Term) -> Floats:
    if not isinstance(term.function, Max):
        return np.full(term.size, np.inf)
    return piece_counts(term.args[0]).reshape(term.size, -1).sum(axis=1)


def _capped(counts: Floats) -> Floats:
    return np.minimum(counts, 1e100)
