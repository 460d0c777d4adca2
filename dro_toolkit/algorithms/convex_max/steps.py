"""The nonlinear steps of an objective: each maps one flat input to one flat output."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import AffAtom, Atom, AtomKind, Inequality, atom_kind, store_value
from dro_toolkit.algorithms.convex_max import slopes
from dro_toolkit.algorithms.variables import dense, split
from dro_toolkit.arrays import Floats
from dro_toolkit.tolerances import SOLVER_NOISE

_INSIDE = 1e-14
"""Slopes are taken this far inside the domain, at whose edge they may be infinite."""
_WITH_INNER_MODEL = (AtomKind.PERSPECTIVE, AtomKind.SUPPORT_FUNCTION)


def step_for(node: cp.Expression) -> AtomStep | OpaqueStep:
    plain = isinstance(node, Atom) and atom_kind(node) not in _WITH_INNER_MODEL
    return AtomStep(node) if plain and not _has_complex_argument(node) else OpaqueStep(node)


def is_plain_affine(node: cp.Expression) -> bool:
    """Whether CVXPY compiles the atom to a real matrix; a cumulative sum takes new variables."""
    affine = isinstance(node, AffAtom) and not isinstance(node, cp.cumsum)
    return affine and not _has_complex_argument(node)


def _has_complex_argument(node: Any) -> bool:
    return isinstance(node, Atom) and any(arg.is_complex() for arg in node.args)


class AtomStep:
    """One atom, as a function of those of its arguments that are not constant."""

    def __init__(self, atom: Any) -> None:
        self._free = [i for i, arg in enumerate(atom.args) if not arg.is_constant()]
        self.inputs = [atom.args[i] for i in self._free]
        self._ends = np.cumsum([0] + [arg.size for arg in self.inputs])
        self._stand_ins = [cp.Variable(arg.shape) for arg in self.inputs]
        args = list(atom.args)
        for i, stand_in in zip(self._free, self._stand_ins, strict=True):
            args[i] = stand_in
        self._atom = atom.copy(args)
        self._formula = slopes.formula_for(atom)
        keeps_sparse = isinstance(atom, cp.QuadForm)
        values = [arg.value for arg in args]
        self._values = [v if keeps_sparse and sp.issparse(v) else dense(v) for v in values]
        # Inputs that must be nonnegative are clipped at 0, and refused below their floor.
        nonneg = np.array([self._must_be_nonneg(stand_in) for stand_in in self._stand_ins])
        # CVXPY reads power(g, 3) with a convex g as power(pos(g), 3), which has no floor.
        refused = nonneg & np.array([arg.is_concave() for arg in self.inputs])
        self._nonneg = np.repeat(nonneg, np.diff(self._ends))
        self._floor = np.repeat(np.where(refused, -SOLVER_NOISE, -np.inf), np.diff(self._ends))

    def value(self, flat: Floats) -> Floats:
        """The entries of the atom; NaN outside its domain."""
        if np.all(flat >= self._floor):
            try:
                return dense(self._atom.numeric(self._arguments(flat, 0.0))).ravel()
            except (ValueError, np.linalg.LinAlgError):
                pass
        return np.full(self._atom.size, np.nan)

    def slope(self, flat: Floats, weights: Floats) -> Floats:
        """A subgradient of ``weights @ value(flat)``."""
        args, shaped = self._arguments(flat, _INSIDE), weights.reshape(self._atom.shape)
        if self._formula is not None:
            each = self._formula(self._atom, args, shaped)
            return np.concatenate([np.ravel(each[i]) for i in self._free])
        for i, stand_in in zip(self._free, self._stand_ins, strict=True):
            store_value(stand_in, args[i])
        gradients = slopes.cvxpy_slopes(self._atom, self._stand_ins, shaped)
        if gradients is None:
            return slopes.differences(lambda at: float(weights @ self.value(at)), flat)
        return np.concatenate([slope.ravel() for slope in gradients])

    def _arguments(self, flat: Floats, least: float) -> list[Any]:
        flat = np.where(self._nonneg, np.maximum(flat, least), flat)
        args = list(self._values)
        for k, i in enumerate(self._free):
            args[i] = flat[self._ends[k] : self._ends[k + 1]].reshape(self.inputs[k].shape)
        return args

    def _must_be_nonneg(self, stand_in: cp.Variable) -> bool:
        return any(
            isinstance(condition, Inequality)
            and condition.args[1] is stand_in
            and condition.args[0].is_zero()
            for condition in self._atom.domain
        )


class OpaqueStep:
    """An expression that cannot be taken apart, as a function of its own variables."""

    def __init__(self, expr: cp.Expression) -> None:
        self._expr = expr
        self.inputs = expr.variables()

    def value(self, flat: Floats) -> Floats:
        for variable, value in split(flat, self.inputs).items():
            store_value(variable, value)
        try:
            return dense(self._expr.value).astype(float).ravel()
        except (ValueError, cp.SolverError):
            return np.full(self._expr.size, np.nan)

    def slope(self, flat: Floats, weights: Floats) -> Floats:
        return slopes.differences(lambda at: float(weights @ self.value(at)), flat)
