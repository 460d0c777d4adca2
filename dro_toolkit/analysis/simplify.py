"""Rewrites that give different spellings of one function the same form."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Max, Product, Square
from dro_toolkit.analysis.indexing import groups, pairs
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.tolerances import RANK, ROUNDING


def substituted(form: Form, term: Term, entries: np.ndarray, replacement: Form) -> Form:
    """The form with the listed entries of one of its terms replaced by rows of another form."""
    position = np.full(term.size, -1)
    position[entries] = np.arange(len(entries))
    weights = next(w for w, held in form.terms if held is term)
    rows, cols, values = weights.entries
    hit = position[cols] >= 0
    at = np.flatnonzero(hit)
    added = replacement.take(position[cols[at]]).times(values.take(at)).add_up(rows[at], form.size)
    kept = tuple((w, held) for w, held in form.terms if held is not term)
    if not hit.all():
        kept += ((Matrix.of((form.size, term.size), rows, cols, values * ~hit), term),)
    return Form(form.space, form.offset, form.linear, kept) + added


def without_constant_entries(form: Form) -> Form:
    """Move the summands that do not depend on z into the offset."""
    if not form.terms or form.every(lambda term: term.dimension > 0).all():
        return form
    summands, owner = form.summands()
    constant = summands.dimension == 0
    values = at_point(summands * constant, np.zeros(form.space.size))
    return form.affine_part + (summands * ~constant + values).add_up(owner, form.size)


def merged_hinges(form: Form) -> Form:
    """Write maxima of two affine pieces that bend at the same place through one of them.

    ``h * pos(u) + p * pos(-u)`` becomes ``(h + p) * pos(u) - p * u``. That halves the counterpart,
    and shows the curvature of a sum in which convex and concave terms cancel.
    """
    hinges = _hinges(form)
    if not hinges or form.summand_counts.max() < 2:
        return form
    if len(hinges) > 1:
        plain = ((w, Term(Max(2), t.args, t.sources) if t in hinges else t) for w, t in form.terms)
        return merged_hinges(Form.sum([Form(form.space, form.offset, form.linear, tuple(plain))]))
    (term,) = hinges
    usable = np.flatnonzero(term.every(_is_bilinear))
    left, right = term.args[0].take(2 * usable), term.args[0].take(2 * usable + 1)
    gap = left - right
    first, factor = gap.linear.beside(gap.offset).representatives()
    repeats = np.flatnonzero(first != np.arange(len(usable)))
    if not repeats.size:
        return form
    first, factor = first[repeats], factor[repeats]
    base = right.take(first) * (factor > 0) + left.take(first) * (factor < 0)
    hinge = Form.of_term(term).take(usable[first])
    return substituted(
        form, term, usable[repeats], right.take(repeats) + (hinge - base) * abs(factor)
    )


def one_sided_hinges(form: Form) -> Form:
    """Write each ``max(a, b)`` of affine pieces as ``b + pos(a - b)``, with ``b`` the rising one.

    A scenario then has one dense row instead of two. What is left outside rises with the
    variables, so a simplex method starts dual feasible if they are nonnegative.
    """
    for term in _hinges(form):
        weights = next(w for w, held in form.terms if held is term)
        _, cols, values = weights.entries
        usable = np.setdiff1d(cols, cols[values.decided])
        usable = usable[(term.every(_is_bilinear) & ~term.every(lambda arg: arg.fixed))[usable]]
        if usable.size:
            pieces, offset = term.args[0], term.args[0].offset
            slope = np.bincount(
                offset.rows, offset.vals * (offset.keys != 0), minlength=offset.size
            )
            second = slope[2 * usable + 1] >= slope[2 * usable]
            rising, other = pieces.take(2 * usable + second), pieces.take(2 * usable + ~second)
            return substituted(form, term, usable, rising + (other - rising).positive_part())
    return form


def merged_half_squares(form: Form) -> Form:
    """Write ``pos(u)^2 + neg(u)^2`` as ``u^2``."""
    term = next((t for _, t in form.terms if isinstance(t.function, Square)), None)
    if term is None or not _hinges(term.args[0]) or form.summand_counts.max() < 2:
        return form
    weights = next(w for w, held in form.terms if held is term)
    usable = np.flatnonzero(weights.numeric[weights.rows] & _is_half(term.args[0])[weights.cols])
    if not usable.size:
        return form
    halves, gaps = term.args[0].take(weights.cols[usable]), []
    for scale, hinge in halves.terms:
        both = hinge.args[0].take(2 * scale.cols) + hinge.args[0].take(2 * scale.cols + 1)
        gaps.append((both * scale.vals).add_up(scale.rows, halves.size))
    gap = Form.sum(gaps)
    first, factor = gap.linear.beside(gap.offset).representatives()
    row, kink, group = pairs(weights.rows[usable], first)
    sizes = weights.vals[usable] * factor**2
    right, left = (np.bincount(group, sizes * side) for side in (factor > 0, factor < 0))
    whole = np.abs(right - left) <= ROUNDING * np.abs(right)
    if not whole.any():
        return form
    kept = np.ones(len(weights.vals), dtype=bool)
    kept[usable[whole[group]]] = False
    rest = Matrix.collect(
        (form.size, term.size),
        weights.rows,
        weights.cols,
        weights.keys,
        weights.vals * kept,
        weights.leaves,
    )
    terms = tuple((rest if held is term else w, held) for w, held in form.terms)
    squares = Form.call(Square(), [gap.take(kink[whole])], term.sources[weights.cols[usable[0]]])
    merged = (squares * right[whole]).add_up(row[whole], form.size)
    # Rebuilding drops the entries that no row uses any more.
    return (Form(form.space, form.offset, form.linear, terms) + merged).rebuilt(form.space)


def collinear_norms(legs: Form, width: int) -> tuple[Form, Floats] | None:
    """For runs of ``width`` affine rows that are multiples of their first: that, and the length.

    The norm of a run is then its length times the absolute value of its first row.
    """
    if not legs.is_affine.all():
        return None
    first = np.arange(legs.size) // width * width
    ratios = legs.linear.beside(legs.offset).multiples(first)
    if np.isnan(ratios).any():
        return None
    return legs.take(first[::width]), np.linalg.norm(ratios.reshape(-1, width), axis=1)


def products_as_squares(form: Form) -> Form:
    """Write sums of products of affine rows with known coefficients as signed sums of squares."""
    term = next((t for _, t in form.terms if isinstance(t.function, Product)), None)
    if term is None:
        return form
    summands, owner = form.summands()
    chosen = summands.every(_has_known_factors)
    for weights, _ in summands.terms:
        chosen &= weights.numeric
    if not chosen.any():
        return form
    parts = [form.affine_part, (summands * ~chosen).add_up(owner, form.size)]
    ((weights, _),) = (summands * chosen).terms
    row, (left, right) = owner[weights.rows], term.take(weights.cols).args
    left = left * weights.vals
    cross = right.times(left.offset) + Form(left.space, Vector.zeros(left.size), left.linear).times(
        right.offset
    )
    parts.append(cross.add_up(row, form.size))

    # A product of proportional rows is a square as it stands; the rest take an eigendecomposition.
    ratio = Matrix.stack([left.linear, right.linear]).multiples(
        np.tile(np.arange(left.size), 2) + left.size
    )[: left.size]
    easy = np.bincount(row[np.isnan(ratio)], minlength=form.size)[row] == 0
    source = term.sources[weights.cols[0]]
    if (at := np.flatnonzero(easy)).size:
        base = Form(form.space, Vector.zeros(len(at)), right.linear.take(at))
        parts.append((Form.call(Square(), [base], source) * ratio[at]).add_up(row[at], form.size))
    hard = np.flatnonzero(~easy)
    for index, at in groups(row[hard]):
        first, second = left.linear.take(hard[at]).value, right.linear.take(hard[at]).value
        used = np.union1d(first.indices, second.indices).astype(np.int64)
        z = Form(form.space, Vector.zeros(len(used)), Matrix.selector(used, form.space.size))
        squares = signed_squares(z, (first[:, used].T @ second[:, used]).toarray(), source)
        parts.append(squares.add_up(np.array([index]), form.size))
    return Form.sum(parts)


def signed_squares(form: Form, matrix: Floats, source: Any) -> Form:
    """The single row ``form @ matrix @ form``, as a weighted sum of squares."""
    matrix = (matrix + matrix.T) / 2
    weights, basis = np.diag(matrix), sp.eye_array(len(matrix), format="csr")
    if np.count_nonzero(matrix) > np.count_nonzero(weights):
        # Equilibrate, so that rows on different scales keep their small eigenvalues.
        scale = np.sqrt(np.where(weights != 0, np.abs(weights), np.abs(matrix).max()))
        weights, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        weights = np.where(np.abs(weights) > RANK * np.abs(weights).max(), weights, 0)
        basis = sp.csr_array(vectors.T * scale)
    squares = Form.call(Square(), [form.apply(basis)], source) * weights
    return squares.add_up(np.zeros(len(weights), dtype=np.int64), 1)


def _hinges(form: Form) -> list[Term]:
    return [t for _, t in form.terms if type(t.function) is Max and t.function.widths == (2,)]


def _is_half(form: Form) -> Mask:
    """Which rows are a positive multiple of the positive part of an affine row."""

    def is_positive_part(term: Term) -> Mask:
        if type(term.function) is not Max or term.function.widths != (2,):
            return np.zeros(term.size, dtype=bool)
        zero = (term.args[0].offset.counts == 0) & (term.args[0].dimension == 0)
        return zero.reshape(-1, 2).any(axis=1) & term.every(_is_bilinear)

    rows = (form.summand_counts == 1) & (form.linear.counts == 0) & (form.offset.counts == 0)
    for weights, _ in form.terms:
        rows &= weights.numeric & ~weights.rows_with(weights.vals < 0)
    return rows & form.every(is_positive_part)


def _is_bilinear(form: Form) -> Mask:
    """Which rows are affine in z, with coefficients that are affine in the variables."""
    return form.is_affine & form.offset.affine & form.linear.affine


def _has_known_factors(term: Term) -> Mask:
    is_product = isinstance(term.function, Product)
    # A product with labels is affine wherever they are known, which squares would hide.
    moving = term.every(lambda arg: arg.touching(~arg.space.labels))
    return term.every(lambda arg: arg.is_affine & arg.linear.numeric) & moving & is_product
