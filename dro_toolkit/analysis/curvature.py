"""The DCP rules in z, row by row, with the signs that the support gives."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dro_toolkit.analysis.functions import Max
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.leaves import leaves_in
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.text import is_hidden, shown
from dro_toolkit.arrays import Ints, Mask

if TYPE_CHECKING:
    from dro_toolkit.analysis.form import Form, Term


class RowTraits(NamedTuple):
    """What is known of each row as a function of z on the support."""

    convex: Mask
    concave: Mask
    nonneg: Mask
    nonpos: Mask


def of_form(form: Form) -> RowTraits:
    """Combine the traits of the terms by the signs of their weights."""
    convex, concave = np.ones((2, form.size), dtype=bool)
    nonneg, nonpos = _affine_is_nonneg(form, 1.0), _affine_is_nonneg(form, -1.0)
    for weights, term in form.terms:
        rows, entries, values = weights.entries
        plus, minus = values.signs
        inner = RowTraits(*(trait[entries] for trait in term.traits))
        flat = inner.convex & inner.concave
        convex[rows[~(flat | plus & inner.convex | minus & inner.concave)]] = False
        concave[rows[~(flat | plus & inner.concave | minus & inner.convex)]] = False
        nonneg[rows[~(plus & inner.nonneg | minus & inner.nonpos)]] = False
        nonpos[rows[~(plus & inner.nonpos | minus & inner.nonneg)]] = False
    return RowTraits(convex, concave, nonneg, nonpos)


def of_term(term: Term) -> RowTraits:
    """Compose the function with its arguments."""
    args = [
        RowTraits(*(np.asarray(t.reshape(term.size, -1).all(axis=1)) for t in arg.traits))
        for arg in term.args
    ]
    result, signs = RowTraits(*np.zeros((4, term.size), dtype=bool)), argument_signs(term)
    for _, at in groups((signs + 1) @ 3 ** np.arange(len(args))):
        outer = term.function.traits(signs[at[0]].tolist())
        result.convex[at], result.concave[at] = outer.convex, outer.concave
        result.nonneg[at], result.nonpos[at] = outer.nonneg, outer.nonpos
        for arg, up, down in zip(args, outer.increasing, outer.decreasing, strict=True):
            convex, concave = arg.convex[at], arg.concave[at]
            result.convex[at] &= convex & concave | convex & up | concave & down
            result.concave[at] &= convex & concave | concave & up | convex & down
    if isinstance(term.function, Max):
        result.nonneg[:] |= term.args[0].traits.nonneg.reshape(term.size, -1).any(axis=1)
    outside, constant = leaves_domain(term), term.every(lambda arg: arg.dimension == 0)
    for trait in (result.convex, result.concave):
        trait[:] = trait & ~outside | constant
    return result


def argument_signs(term: Term) -> Ints:
    """For each entry and argument: 1 if nonnegative, -1 if nonpositive, 0 if unknown."""
    columns = []
    for arg in term.args:
        nonneg, nonpos = (t.reshape(term.size, -1).all(axis=1) for t in arg.traits[2:])
        columns.append(np.where(nonneg, 1, np.where(nonpos, -1, 0)))
    return np.column_stack(columns)


def leaves_domain(term: Term) -> Mask:
    """Which entries have an argument that, whatever the decision, leaves the function's domain."""
    result = np.zeros(term.size, dtype=bool)
    for j in term.function.nonneg_domain:
        arg = term.args[j]
        outside = arg.is_affine & arg.numeric & ~arg.traits.nonneg
        result |= outside.reshape(term.size, -1).any(axis=1)
    return result


def culprit(form: Form) -> str | None:
    """Describe the innermost subterm that leaves a row neither convex nor concave in z."""
    for weights, term in form.terms:
        _, entries, values = weights.entries
        unusable = ~(term.traits.convex | term.traits.concave)[entries]
        if unusable.any():
            one = term.take(entries[unusable][:1])
            inner = next(filter(None, map(culprit, one.args)), None)
            if inner:
                return inner
            if one.sources[0] is None:
                return (
                    "The loss is not convex in the uncertain data, so its excess over a threshold "
                    "is neither convex nor concave in them. Use a convex loss, or bound this one "
                    "with sup_value."
                )
            if one.function.why_not_convex:
                return f"{shown(one.sources[0])} {one.function.why_not_convex}"
            if leaves_domain(one)[0]:
                return (
                    f"{shown(one.sources[0])} needs a nonnegative argument, but the support lets "
                    "it be negative; narrow the support."
                )
            return (
                f"{shown(one.sources[0])} is neither convex nor concave in the uncertain data by "
                "the DCP rules; rewrite it from convex or concave atoms of affine arguments."
            )
        unsigned = ~np.logical_or(*values.signs)
        if unsigned.any():
            first = np.flatnonzero(unsigned)[:1]
            return _unsigned_factor(term.sources[entries[first[0]]], values.take(first))
    return None


def _unsigned_factor(source: Any, factor: Vector) -> str:
    """Advise to declare a sign only where that would give the factor one."""
    leaves = leaves_in(*factor.used_leaves())
    fault = "so the product is neither convex nor concave in the uncertain data"
    if any(map(is_hidden, leaves)):
        return (
            f"{shown(source)} is multiplied by a coefficient of a DecisionRule, which can take "
            f"either sign, {fault}. Let the rule react to the data themselves, with breakpoints "
            "for a curve, and multiply it by nothing that is curved in them."
        )
    unsigned = [leaf for leaf in leaves if not (leaf.is_nonneg() or leaf.is_nonpos())]
    if len(unsigned) == 1 == len(leaves) and not factor.constant.any():
        way_out = f"declare {unsigned[0].name()} with nonneg=True or nonpos=True"
        if unsigned[0].attributes["bounds"] is not None:
            way_out = f"CVXPY reads no sign from bounds, so repeat that of {unsigned[0].name()} "
            way_out += "with nonneg=True or nonpos=True"
    else:
        way_out = "if it has one sign, use one variable or parameter of that sign in its place"
    return f"{shown(source)} is multiplied by a factor of unknown sign, {fault}; {way_out}."


def _affine_is_nonneg(form: Form, sign: float) -> Mask:
    """Whether ``sign * (offset + linear @ z) >= 0`` on the box, judged leaf by leaf."""
    if not len(form.linear.vals):
        return form.offset.signs[sign < 0].copy()
    offset, linear, space = form.offset * sign, form.linear * sign, form.space
    plus, minus = linear.entries[2].leaf_signs()
    # Each nonzero is least at the end of the range that its sign and its leaf's sign select.
    end = np.where((linear.vals > 0) == plus, space.lower[linear.cols], space.upper[linear.cols])
    usable = (plus | minus) & np.isfinite(end)
    least = Vector.collect(
        (form.size, 1),
        linear.rows,
        np.zeros_like(linear.cols),
        linear.keys,
        linear.vals * np.where(usable, end, 0),
        linear.leaves,
    )
    return (offset + least).signs[0] & ~linear.rows_with(~usable)
