"""The size of the data in an expression, against which an error in its value is judged."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import Atom, AtomKind, Elementwise, atom_kind
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Floats
from dro_toolkit.atoms.atom import Operator
from dro_toolkit.sets.base import data_of

_STEP = 1e-6
"""The relative step of the differences that give the slope of a nonlinear atom."""
_SPREADS, _SHIFT = 100.0, 1e-2
"""Data far from zero count with this many of their spreads, and this share of their size."""


class _Sizes(NamedTuple):
    """Of each entry of an expression, with the uncertain data at their centre."""

    value: Any
    terms: Any
    """What it changes by, to first order, if every number in it changes by its own size."""
    spread: Any
    """What it changes by if the uncertain data move by their spread."""


class Scales:
    """Measures expressions at the present decision.

    ``floors`` adds to the size of the variables, by their ids: one at zero has no size of its own.
    """

    def __init__(self, floors: Mapping[int, Floats] | None = None) -> None:
        self._floors = floors or {}
        self._known: dict[int, tuple[cp.Expression, _Sizes]] = {}

    def __call__(self, expr: cp.Expression) -> Floats:
        """The scale of each entry: the sum of the sizes of its terms.

        A demand of a million, give or take one, must not excuse an error of ten. So the scale of
        an uncertain expression is also held to a multiple of its spread.
        """
        with np.errstate(all="ignore"):
            _, terms, spread = self._sizes(expr)
        terms, spread = dense(terms), dense(spread)
        held = np.minimum(terms, _SPREADS * spread + _SHIFT * terms)
        sizes = np.where(spread > 0, held, terms)
        # CVXPY gives the quad_form of a column no axes, but its value two.
        return np.broadcast_to(sizes if expr.ndim else sizes.reshape(()), expr.shape)

    def _sizes(self, node: cp.Expression) -> _Sizes:
        if id(node) not in self._known:
            self._known[id(node)] = node, self._measured(node)
        return self._known[id(node)][1]

    def _measured(self, node: cp.Expression) -> _Sizes:
        if isinstance(node, Uncertain):
            data = data_of(node.set)
            centre = data.center.reshape(node.shape)
            spread = np.where(data.lower < data.upper, data.spread, 0.0).reshape(node.shape)
            return _Sizes(centre, np.abs(centre), spread)
        if isinstance(node, Operator):
            return self._of_operator(node)
        if not isinstance(node, Atom) or atom_kind(node) is AtomKind.PERSPECTIVE:
            return self._of_leaf(node)
        args = [self._sizes(arg) for arg in node.args]
        values = [arg.value for arg in args]
        try:
            value = node.numeric(values)
            terms = _change(node, values, value, [_STEP * arg.terms for arg in args]) / _STEP
            spreads = [arg.spread for arg in args]
            if not any(abs(spread).sum() for spread in spreads):
                spread = _zeros_like(value)
            elif not node.is_atom_affine() and _is_piecewise_linear(node):
                # A piece that is idle at the centre may be the one that counts in the worst case.
                spread = _change(node, [0 * s for s in spreads], 0 * value, spreads)
            else:
                spread = _change(node, values, value, spreads)
        except (np.linalg.LinAlgError, ValueError):  # The centre is outside the atom's domain.
            return _Sizes(*np.zeros((3, *node.shape)))
        if not node.is_atom_affine():
            terms = np.maximum(terms, _finite(value))
        return _Sizes(value, terms, spread)

    def _of_leaf(self, node: cp.Expression) -> _Sizes:
        # An expression that holds a whole problem has no value while it holds uncertain data.
        uncertain = node.args and any(isinstance(p, Uncertain) for p in node.parameters())
        value = None if uncertain else node.value
        value = np.zeros(node.shape) if value is None else value
        if sp.issparse(value) and isinstance(node, cp.Constant):
            return _Sizes(value, abs(value), _zeros_like(value))
        floor = self._floors.get(node.id, 0.0) if isinstance(node, cp.Variable) else 0.0
        return _Sizes(dense(value), _finite(value) + floor, np.zeros(node.shape))

    def _of_operator(self, node: Operator) -> _Sizes:
        request, value = node.plan.request, np.asarray(node.value, dtype=float)
        if request.operator == "probability":
            return _Sizes(value, np.ones(node.shape), np.zeros(node.shape))
        centre, terms, spread = map(dense, self._sizes(request.expr))
        if request.expr.shape != node.shape:  # A joint constraint, on its largest row.
            scaling = getattr(request, "scaling", None)
            factors = 1.0 if scaling is None else scaling
            centre, terms, spread = (np.max(factors * a.ravel()) for a in (centre, terms, spread))
        spread = spread + _finite(value - centre)
        return _Sizes(value, terms + spread, spread)


def _change(atom: Atom, values: list[Any], value: Any, steps: list[Any]) -> Any:
    """About the most that the atom changes by if each argument moves by its steps."""
    kind = atom_kind(atom)
    if kind is AtomKind.DIVIDE:
        return _finite(dense(steps[0]) / values[1]) + _finite(dense(value) * steps[1] / values[1])
    if kind in (AtomKind.MULTIPLY, AtomKind.MATMUL, AtomKind.KRON, AtomKind.CONVOLVE):
        left, right = map(abs, values)
        return _finite(atom.numeric([steps[0], right])) + _finite(atom.numeric([left, steps[1]]))
    if atom.is_atom_affine():
        turn = 1 + 1j if any(map(np.iscomplexobj, values)) else 1
        return _finite(atom.numeric([turn * step for step in steps]))
    pairs = [(dense(v), dense(step)) for v, step in zip(values, steps, strict=True)]
    moves = [[v + step for v, step in pairs], [v - step for v, step in pairs]]
    if not isinstance(atom, Elementwise):
        moves.append([v + np.sign(np.real(v)) * step for v, step in pairs])
    return np.max([_finite(atom.numeric(moved) - value) for moved in moves], axis=0)


def _is_piecewise_linear(atom: Atom) -> bool:
    return atom_kind(atom).name in (
        *("ABS", "MAXIMUM", "MINIMUM", "MAX", "MIN", "CUMMAX"),
        *("NORM1", "NORM_INF", "SUM_LARGEST"),
    )


def dense(value: Any) -> Any:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def _zeros_like(value: Any) -> Any:
    return sp.csc_array(value.shape) if sp.issparse(value) else np.zeros(np.shape(value))


def _finite(value: Any) -> Floats:
    """The absolute values, with 0 for those that are not finite."""
    sizes = np.abs(dense(value)).astype(float)
    return np.where(np.isfinite(sizes), sizes, 0.0)
