"""Closed forms of recession functions, ``lim f(t y) / t``, at copies that are variables."""

from __future__ import annotations

import numpy as np

from dro_toolkit._cvxpy import AtomKind, atom_kind
from dro_toolkit.analysis.form import Term
from dro_toolkit.analysis.functions import Entrywise, Function, LogSumExp, Square
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Ints
from dro_toolkit.rules.support.adjustable.programme import Programme


def kind_of(function: Function) -> AtomKind:
    """The kind of CVXPY's atom, for a function that acts entry by entry."""
    return atom_kind(function.atom) if isinstance(function, Entrywise) else AtomKind.OTHER


def exponent(function: Function) -> float | None:
    """The exponent, if the function is a power."""
    if isinstance(function, Entrywise) and kind_of(function) is AtomKind.POWER:
        return float(function.atom.p.value)
    return 2.0 if type(function) is Square else None


def is_known(function: Function) -> bool:
    """Whether `slopes` has a closed form for the function."""
    is_soft_maximum = isinstance(function, LogSumExp) or kind_of(function) is AtomKind.LOGISTIC
    return is_soft_maximum or any(_steep(function))


def slopes(programme: Programme, term: Term, entry: Ints, y: Vector) -> Vector:
    """Bounds on the recession function at each run of ``y``, for these entries of the term."""
    function = term.function
    if isinstance(function, LogSumExp):
        return programme.largest(y, function.widths[0])
    if kind_of(function) is AtomKind.LOGISTIC:
        return programme.largest(y.add_up(2 * np.arange(y.size), 2 * y.size), 2)
    # The rest are 0 or infinite. A function is monotone in an argument that is not affine, and
    # the copies bound such an argument from one side, so only that side binds.
    traits, (left, right) = term.args[0].traits, _steep(function)
    below, above = traits.concave[entry] & left, traits.convex[entry] & right
    programme.zero(y * (below & above))
    programme.nonneg(y * (1.0 * below - above))
    return Vector.zeros(y.size)


def _steep(function: Function) -> tuple[bool, bool]:
    """Whether the slope is infinite, or the domain ends, towards minus and plus infinity."""
    if (power := exponent(function)) is not None:
        return True, power > 1
    kind = kind_of(function)
    both = kind in (AtomKind.ENTR, AtomKind.XEXP)
    return both or kind in (AtomKind.LOG, AtomKind.LOG1P), both or kind is AtomKind.EXP
