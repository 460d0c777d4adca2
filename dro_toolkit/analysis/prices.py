"""Rows that are affine in some coordinates of a box, the *prices*, with slopes that vary."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Product, Square
from dro_toolkit.analysis.indexing import groups, incidence, pairs
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.simplify import signed_squares
from dro_toolkit.analysis.supports import boxed
from dro_toolkit.arrays import Ints, Mask

_CANCELLED = 1e-10
"""Relative to its terms, an entry of a sum of outer products that is this small is zero."""


class Priced(NamedTuple):
    """Row ``i`` is ``rest[i]`` plus ``z[price[k]] * amounts[k]`` for each ``k`` of that ``row``.

    That is so for the rows in ``holds``. Neither the rest nor an amount depends on their prices.
    """

    holds: Mask
    rest: Form
    amounts: Form
    row: Ints
    price: Ints


def has_products(form: Form) -> Mask:
    """Which rows have a summand that is a product of two functions of z."""
    return ~form.every(lambda term: np.full(term.size, not isinstance(term.function, Product)))


def priced(form: Form) -> Priced:
    """Take one factor of each product for a price, in the way that serves the most rows."""
    weights, term = next((w, t) for w, t in form.terms if isinstance(t.function, Product))
    row, entry, weight = weights.entries
    factors, count = Form.stack(term.take(entry).args), len(row)
    others = tuple(pair for pair in form.terms if pair[1] is not term)
    without = Form(form.space, form.offset, form.linear, others)
    ranged = boxed(form.space) & np.isfinite(form.space.upper - form.space.lower)
    usable = factors.is_affine & ~factors.touching(~ranged)
    # A price is more likely the factor without variables, and then the one with fewer coordinates.
    rank = np.where(usable, factors.dimension + form.space.size * factors.linear.decided, np.inf)
    best = None
    for side in (1 * (rank[count:] < rank[:count]), 0, 1):
        price, amount = (np.arange(count) + count * k for k in (side, 1 - side))
        kept = np.bincount(row[~usable[price]], minlength=form.size) == 0
        prices = factors.take(price).affine_part
        choice = _collected(without, prices, factors.take(amount).times(weight), row)
        choice = choice._replace(holds=choice.holds & kept & has_products(form))
        if best is None or choice.holds.sum() > best.holds.sum():
            best = choice
        if best.holds[row].all():
            break
    assert best is not None
    return best


def _collected(without: Form, prices: Form, amounts: Form, row: Ints) -> Priced:
    """``without`` plus the products ``prices * amounts``, each in its ``row``, sorted by price."""
    space, size = without.space, without.size
    product, coordinate, slope = prices.linear.entries
    owner, price, place = pairs(row[product], coordinate)
    cells = owner * space.size + price
    is_price = incidence(owner, price, (size, space.size))
    without, crossed = _squares_as_products(without, cells)
    rows, cols, values = without.linear.entries
    hit = np.isin(rows * space.size + cols, cells)
    at = np.flatnonzero(hit)
    alone = values.take(at).add_up(
        np.searchsorted(cells, (rows * space.size + cols)[at]), len(cells)
    )
    linear = Matrix.of((size, space.size), rows, cols, values * ~hit)
    rest = Form(space, without.offset, linear, without.terms)
    rest += amounts.times(prices.offset).add_up(row, size)
    total = amounts.take(product).times(slope).add_up(place, len(cells)) + alone + crossed
    touched = (
        rest.touches + incidence(owner, np.arange(len(cells)), (size, len(cells))) @ total.touches
    )
    return Priced(touched.multiply(is_price).sum(axis=1) == 0, rest, total, owner, price)


def _squares_as_products(form: Form, cells: Ints) -> tuple[Form, Form]:
    """Undo the reading of known products as squares, where they are affine in the prices.

    ``cells`` are ``row * coordinates + price``. Returns what is left, and the amount for each.
    """
    space, (summands, owner) = form.space, form.summands()
    crossed, left = Form.free(space, np.zeros(len(cells))), [form.affine_part]
    squares = summands.numeric & summands.every(
        lambda term: (
            term.every(lambda arg: arg.is_affine & (arg.offset.counts == 0))
            & isinstance(term.function, Square)
        )
    )
    undone = np.zeros(summands.size, dtype=bool)
    for row, at in groups(owner[squares]):
        chosen = np.flatnonzero(squares)[at]
        ((weights, term),) = summands.take(chosen).terms
        roots = term.take(weights.cols).args[0].linear.value
        used = np.unique(roots.indices).astype(np.int64)
        roots, price = roots[:, used].toarray(), np.isin(row * space.size + used, cells)
        matrix = roots.T * weights.vals @ roots
        lengths = np.sqrt(np.abs(weights.vals) @ roots**2)
        matrix[np.abs(matrix) <= _CANCELLED * np.outer(lengths, lengths)] = 0
        if not price.any() or matrix[np.ix_(price, price)].any():
            continue
        z = Form(space, Vector.zeros(len(used)), Matrix.selector(used, space.size))
        place = np.searchsorted(cells, row * space.size + used[price])
        crossed += z.apply(sp.csr_array(2 * matrix[price])).add_up(place, len(cells))
        others = signed_squares(z, matrix * np.outer(~price, ~price), term.sources[0])
        left.append(others.add_up(np.array([row]), form.size))
        undone[chosen] = True
    return Form.sum([*left, (summands * ~undone).add_up(owner, form.size)]), crossed
