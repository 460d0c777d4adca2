"""The nonlinear functions of a normal form, each applied to many argument rows at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import (
    AtomKind,
    atom_kind,
    function_name,
    nonneg_arguments,
    nonneg_wrap,
    nonpos_wrap,
)
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Floats
from dro_toolkit.errors import TooLargeError, UnsupportedError

MAX_LOOPED = 3000
"""The most copies of an atom that CVXPY cannot apply along an axis."""


@dataclass(frozen=True)
class Traits:
    """What the DCP rules know of a function, for given signs of its arguments."""

    convex: bool
    concave: bool
    increasing: tuple[bool, ...]
    decreasing: tuple[bool, ...]
    nonneg: bool
    nonpos: bool


class Recession(NamedTuple):
    """``lim f(a + t d) / t`` is ``function(d)``, but for the arguments that are ``coefficients``.

    Those are free of z, and keep their values.
    """

    function: Function
    coefficients: tuple[int, ...]


class Function(ABC):
    """A real function of a few vectors, of lengths ``widths``."""

    widths: tuple[int, ...] = (1,)
    parameters: tuple[cp.Parameter, ...] = ()
    """Those that the function itself holds, as ``huber(x, M)`` can."""
    nonneg_domain: tuple[int, ...] = ()
    """The arguments that have to be nonnegative."""
    kind: AtomKind = AtomKind.OTHER
    """Which of CVXPY's atoms a `Stock` function is; ``OTHER`` for any other function."""
    coefficients = 0
    """How many one evaluation adds to a problem, if that is far more than its arguments do."""
    why_not_convex = ""
    """For a message, after the function's name, if the DCP rules do not explain it."""

    @property
    def key(self) -> Hashable:
        """Equal for two functions only if they are the same."""
        return id(self)

    @abstractmethod
    def __call__(self, args: Sequence[cp.Expression]) -> cp.Expression:
        """Apply to flat arguments of ``k * width`` entries, row after row; gives ``k`` values."""

    def applied(self, args: Sequence[Vector], signs: Sequence[int]) -> cp.Expression:
        """The same for vectors whose ``signs`` (1, -1, or 0 if unknown) CVXPY may not see."""
        return self([signed(arg.expr(), sign) for arg, sign in zip(args, signs, strict=True)])

    def numbers(self, args: Sequence[Floats]) -> Floats:
        """The same for numbers."""
        with np.errstate(all="ignore"):
            return np.ravel(self([cp.Constant(arg) for arg in args]).value)

    @abstractmethod
    def traits(self, signs: Sequence[int]) -> Traits:
        """Curvature, monotonicity and sign for arguments of the given signs."""

    def recession(self) -> Recession | None:
        """The slope at infinity, for a function that `analysis.recession` does not list."""
        return None


class Max(Function):
    """The largest of ``width`` entries; ``nonneg`` if they come in pairs of opposite sign."""

    def __init__(self, width: int, nonneg: bool = False) -> None:
        self.widths, self.nonneg = (width,), nonneg

    @property
    def key(self) -> Hashable:
        return Max, self.widths, self.nonneg

    def __call__(self, args: Sequence[cp.Expression]) -> cp.Expression:
        return signed(cp.max(_columns(args[0], self.widths[0]), axis=0), self.nonneg)

    def applied(self, args: Sequence[Vector], signs: Sequence[int]) -> cp.Expression:
        (width,), (pieces,) = self.widths, args
        if not 2 <= width <= 4:
            return super().applied(args, signs)
        taken = (pieces.take(np.arange(k, pieces.size, width)) for k in range(width))
        columns = [column.expr() if len(column.vals) else 0 for column in taken]
        return signed(cp.maximum(*columns), self.nonneg)

    def numbers(self, args: Sequence[Floats]) -> Floats:
        return args[0].reshape(-1, self.widths[0]).max(axis=1)

    def traits(self, signs: Sequence[int]) -> Traits:
        return Traits(True, False, (True,), (False,), self.nonneg or signs[0] > 0, signs[0] < 0)


class Square(Function):
    """The square of a number."""

    key = "square"

    def __call__(self, args: Sequence[cp.Expression]) -> cp.Expression:
        return cp.square(args[0])

    def traits(self, signs: Sequence[int]) -> Traits:
        return Traits(True, False, (signs[0] > 0,), (signs[0] < 0,), True, False)


class Product(Function):
    """The product of two numbers that both depend on z."""

    widths = (1, 1)
    key = "product"

    def __call__(self, args: Sequence[cp.Expression]) -> cp.Expression:
        return cp.multiply(*args)

    def traits(self, signs: Sequence[int]) -> Traits:
        sign = signs[0] * signs[1]
        return Traits(False, False, (False, False), (False, False), sign > 0, sign < 0)


class Stock(Function):
    """One of CVXPY's atoms. ``varies`` marks the arguments that depend on z."""

    def __init__(self, atom: cp.Expression, varies: Sequence[bool]) -> None:
        self.atom, self.kind, self.varies = atom, atom_kind(atom), tuple(varies)
        self.widths = tuple(arg.size for arg in atom.args)
        self.known = tuple(_is_known(arg) for arg in atom.args)
        whole = [] if isinstance(self, Entrywise) else compress(atom.args, self.known)
        data = [*(atom.get_data() or []), *whole]
        self.parameters = tuple(
            p for d in data if isinstance(d, cp.Expression) for p in d.parameters()
        )
        try:
            self.nonneg_domain = nonneg_arguments(self._probe([0] * len(varies)))
        except (ValueError, TypeError):
            raise UnsupportedError(
                f"{function_name(atom)} has uncertain data in an argument that CVXPY needs to be "
                "a constant; move them to its other argument, or write it from other atoms."
            ) from None

    def _probe(self, signs: Sequence[int]) -> cp.Expression:
        """The atom with a plain variable in the place of each argument that depends on z."""
        args = [
            cp.Variable(arg.shape, nonneg=sign > 0, nonpos=sign < 0) if varies else arg
            for arg, varies, sign in zip(self.atom.args, self.varies, signs, strict=True)
        ]
        return self.atom.copy(args)

    def traits(self, signs: Sequence[int]) -> Traits:
        probe = self._probe([int(sign) for sign in signs])
        places = range(len(signs))
        return Traits(
            probe.is_atom_convex(),
            probe.is_atom_concave(),
            tuple(probe.is_incr(j) for j in places),
            tuple(probe.is_decr(j) for j in places),
            probe.is_nonneg(),
            probe.is_nonpos(),
        )

    def __call__(self, args: Sequence[cp.Expression]) -> cp.Expression:
        copies = args[0].size // self.widths[0]
        if copies > MAX_LOOPED:
            raise TooLargeError(
                f"{function_name(self.atom)} would be written out {copies:,} times, past the limit "
                f"of {MAX_LOOPED:,} for an atom without an axis. Use fewer uncertain coordinates."
            )
        blocks = list(zip(args, self.widths, self.atom.args, self.known, strict=True))
        return cp.hstack(
            [
                self.atom.copy(
                    [old if known else _block(arg, k, w, old) for arg, w, old, known in blocks]
                )
                for k in range(copies)
            ]
        )


class Entrywise(Stock):
    """An atom that CVXPY applies entry by entry."""

    def __init__(self, atom: cp.Expression, varies: Sequence[bool]) -> None:
        super().__init__(atom, varies)
        self.widths = (1,) * len(varies)

    @property
    def key(self) -> Hashable:
        if self.parameters or not all(self.varies):
            return id(self)
        data = (d.value if isinstance(d, cp.Expression) else d for d in self.atom.get_data() or [])
        return self.atom.__class__, tuple(map(float, data))

    def __call__(self, args: Sequence[cp.Expression]) -> cp.Expression:
        return self.atom.copy(list(args))


class OfWidth(Function):
    """A function of one vector, which its class and the length ``width`` determine."""

    def __init__(self, width: int) -> None:
        self.widths = (width,)

    @property
    def key(self) -> Hashable:
        return type(self), self.widths


class Norm(OfWidth):
    """The Euclidean norm of ``width`` entries."""

    def __call__(self, args: Sequence[cp.Expression]) -> cp.Expression:
        return cp.norm(_columns(args[0], self.widths[0]), 2, axis=0)

    def traits(self, signs: Sequence[int]) -> Traits:
        return Traits(True, False, (signs[0] > 0,), (signs[0] < 0,), True, False)


class LogSumExp(OfWidth):
    """``log(sum(exp(.)))`` of ``width`` entries."""

    def __call__(self, args: Sequence[cp.Expression]) -> cp.Expression:
        return cp.log_sum_exp(_columns(args[0], self.widths[0]), axis=0)

    def traits(self, signs: Sequence[int]) -> Traits:
        return Traits(True, False, (True,), (False,), signs[0] > 0, False)


def signed(expr: cp.Expression, sign: int) -> cp.Expression:
    """Tell CVXPY the sign of an expression if it does not know it."""
    if sign > 0 and not expr.is_nonneg():
        return nonneg_wrap(expr)
    if sign < 0 and not expr.is_nonpos():
        return nonpos_wrap(expr)
    return expr


def _columns(flat: cp.Expression, width: int) -> cp.Expression:
    return cp.reshape(flat, (width, flat.size // width), order="F")


def _is_known(arg: cp.Expression) -> bool:
    """Such an argument is passed on as it is, since an atom may rely on its attributes."""
    return arg.is_constant() and not any(isinstance(p, Uncertain) for p in arg.parameters())


def _block(flat: cp.Expression, k: int, width: int, like: cp.Expression) -> cp.Expression:
    return cp.reshape(flat[k * width : (k + 1) * width], like.shape, order="C")
