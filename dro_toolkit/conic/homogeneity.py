"""Rescale the atoms of an expression, so that their cones hold numbers of order 1."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats

_ENTRYWISE = {"abs", "maximum", "minimum"}
_OVERALL = {"Pnorm", "PnormApprox", "norm1", "norm_inf", "max", "min", "sum_largest", "lambda_max"}


def balanced(expr: cp.Expression, u: cp.Variable) -> cp.Expression:
    """The same function of ``u``, with each homogeneous atom applied to an argument of order 1.

    CVXPY writes ``square(x) <= t`` as a cone in ``(t + 1, t - 1, 2 x)``, which loses all accuracy
    if ``x`` is a million or a millionth.
    """
    probes = np.random.default_rng(0).uniform(-1, 1, (4, u.size))

    def sizes(node: cp.Expression) -> Floats:
        found = []
        for u.value in (*probes, *-probes):
            with np.errstate(all="ignore"):
                found.append(np.nan_to_num(np.abs(node.value), posinf=0))
        return np.max(found, axis=0)

    def rebuilt(node: cp.Expression) -> cp.Expression:
        if not node.args or node.is_constant():
            return node
        args, name = [rebuilt(arg) for arg in node.args], type(node).__name__
        if node.is_atom_affine():
            return node.copy(args)
        size = sizes(args[0])
        if name in _ENTRYWISE:
            size = np.max(np.broadcast_arrays(*map(sizes, args)), axis=0)
        largest = float(size.max()) or 1.0
        size = np.where(size > 0, size, largest)
        if name in _ENTRYWISE:
            return cp.multiply(size, node.copy([cp.multiply(1 / size, arg) for arg in args]))
        if name.startswith("Power"):
            scaled = node.copy([cp.multiply(1 / size, args[0])])
            return cp.multiply(size ** float(node.p.value), scaled)
        if name in _OVERALL:
            return largest * node.copy([args[0] / largest])
        if name == "huber" and len(args) == 1:
            return largest**2 * cp.huber(args[0] / largest, node.M.value / largest)
        if name == "quad_over_lin":
            below = float(sizes(args[1])) or 1.0
            return largest**2 / below * node.copy([args[0] / largest, args[1] / below])
        if name == "QuadForm":
            matrix = cp.multiply(args[1], np.outer(size, size)).value
            unit = abs(matrix).max() or 1.0
            return unit * cp.quad_form(cp.multiply(1 / size, args[0]), matrix / unit)
        return node.copy(args)

    return rebuilt(expr)
