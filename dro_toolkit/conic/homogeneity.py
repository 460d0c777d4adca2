"""How each of CVXPY's atoms responds to a change of units, and expressions rescaled by that.

CVXPY writes ``square(y) <= t`` as a cone in ``(t + 1, t - 1, 2 y)``, which loses all accuracy if
``y`` is a million or a millionth. No scaling of rows and columns mends that, because the cone mixes
its argument with a constant. Writing ``s**2 * square(y / s)`` does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats

_LARGEST_SHIFT = 500.0
"""Keeps the exponential of a shift well inside the range of a float."""


class Homogeneity(NamedTuple):
    """The identity by which a function ``f`` takes its argument in a unit ``s > 0``:

        f(y) = s**degree * g(y / s) + log(s) * (log_constant + log_slope * y).

    ``g`` is ``f`` itself, unless that has a ``width``.
    """

    degrees: tuple[float, ...]
    """One for each argument, each with its own unit; or one for all, which then share a unit."""
    entrywise: bool = False
    """Whether each entry of an argument may have a unit of its own."""
    log_constant: float = 0.0
    log_slope: float = 0.0
    exponential: bool = False
    """The identity is ``f(y) = exp(m) * f(y - m)`` instead, with ``m`` from `exponent_shift`."""
    width: float | None = None
    """Huber's ``M``; ``g`` has ``M / s``. Its square ends at ``M``, so ``s`` need be no larger."""

    @property
    def is_pure(self) -> bool:
        """Whether the identity is a matter of factors alone."""
        return not (self.log_constant or self.log_slope or self.exponential)

    def factor(self, units: Sequence[Floats]) -> Floats:
        """The product of ``s**degree``, for one unit ``s`` for each of the `degrees`."""
        powers = (unit**degree for unit, degree in zip(units, self.degrees, strict=True))
        return np.asarray(math.prod(powers))


_TABLE: dict[type, Homogeneity] = {
    **dict.fromkeys(
        (cp.abs, cp.maximum, cp.minimum, cp.rel_entr, cp.kl_div), Homogeneity((1,), entrywise=True)
    ),
    **dict.fromkeys(
        (
            *(cp.max, cp.min, cp.sum_largest, cp.GeoMean, cp.GeoMeanApprox),
            *(cp.norm1, cp.norm_inf, cp.Pnorm, cp.PnormApprox),
            *(cp.lambda_max, cp.lambda_sum_largest, cp.sigma_max, cp.normNuc),
        ),
        Homogeneity((1,)),
    ),
    cp.quad_over_lin: Homogeneity((2, -1)),
    cp.MatrixFrac: Homogeneity((2, -1)),
    cp.QuadForm: Homogeneity((2, 1)),
    cp.dotsort: Homogeneity((1, 1)),
    cp.log: Homogeneity((0,), entrywise=True, log_constant=1),
    cp.entr: Homogeneity((1,), entrywise=True, log_slope=-1),
    cp.exp: Homogeneity((0,), entrywise=True, exponential=True),
}
"""By the atom's very class: a subclass, as ``log1p`` is of ``log``, need not share the identity."""


def homogeneity_of(atom: cp.Expression) -> Homogeneity | None:
    """The identity of an atom; None if it has none, or if that depends on a parameter."""
    if isinstance(atom, cp.Power) and not atom.p.parameters():
        return Homogeneity((float(atom.p.value),), entrywise=True)
    if isinstance(atom, cp.huber) and len(atom.args) == 1 and not atom.M.parameters():
        return Homogeneity((2,), width=float(atom.M.value)) if atom.M.value > 0 else None
    return _TABLE.get(type(atom))


def is_square(atom: cp.Expression) -> bool:
    """Whether the atom is ``cp.square``."""
    return isinstance(atom, cp.Power) and not atom.p.parameters() and bool(atom.p.value == 2)


def exponent_shift(low: Floats, high: Floats) -> Floats:
    """The point nearest to zero in the range of an exponent."""
    return np.clip(np.clip(0.0, low, high), -_LARGEST_SHIFT, _LARGEST_SHIFT)


def balanced(expr: cp.Expression, u: cp.Variable) -> cp.Expression:
    """The same function of ``u``, with each atom applied to arguments of order 1.

    ``u`` is in standard units. The size of an argument is read at a few points with
    ``abs(u) <= 1``, which overwrites the value of ``u``.
    """
    probes = np.random.default_rng(0).uniform(-1, 1, (4, u.size))

    def samples(node: cp.Expression) -> Floats:
        values = []
        for u.value in (*probes, *-probes):
            with np.errstate(all="ignore"):
                values.append(np.nan_to_num(node.value, posinf=0, neginf=0))
        return np.array(values)

    def unit_of(args: Sequence[cp.Expression], entrywise: bool) -> Floats:
        sizes = np.max(np.broadcast_arrays(*(abs(samples(a)).max(axis=0) for a in args)), axis=0)
        largest = sizes.max() or 1.0
        return np.where(sizes > 0, sizes, largest) if entrywise else np.asarray(largest)

    def rebuilt(node: cp.Expression) -> cp.Expression:
        if not node.args or node.is_constant():
            return node
        args, identity = [rebuilt(arg) for arg in node.args], homogeneity_of(node)
        if identity is None or not (identity.is_pure or args[0].is_affine()):
            return node.copy(args)
        if identity.exponential:
            exponents = samples(args[0])
            shift = exponent_shift(exponents.min(axis=0), exponents.max(axis=0))
            return cp.multiply(np.exp(shift), node.copy([args[0] - shift]))
        if identity.width is not None:
            unit = min(float(unit_of(args, entrywise=False)), identity.width)
            return identity.factor([np.asarray(unit)]) * cp.huber(
                args[0] / unit, identity.width / unit
            )
        if isinstance(node, cp.QuadForm):
            return _quad_form(args[0], args[1], unit_of(args[:1], entrywise=True))
        sharing = [args] if len(identity.degrees) == 1 else [[arg] for arg in args]
        units = [unit_of(group, identity.entrywise) for group in sharing]
        scaled = [cp.multiply(1 / s, a) for s, by in zip(units, sharing, strict=True) for a in by]
        result = cp.multiply(identity.factor(units), node.copy(scaled))
        if identity.is_pure:
            return result
        return result + cp.multiply(
            np.log(units[0]), identity.log_constant + identity.log_slope * args[0]
        )

    return rebuilt(expr)


def _quad_form(y: cp.Expression, matrix: cp.Expression, units: Floats) -> cp.Expression:
    """``y @ matrix @ y``, in which the matrix takes up a unit for each entry of ``y``."""
    scaled = cp.multiply(matrix, np.outer(units, units)).value
    largest = abs(scaled).max() or 1.0
    return largest * cp.quad_form(cp.multiply(1 / units, y), scaled / largest)
