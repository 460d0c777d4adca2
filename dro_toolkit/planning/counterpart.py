"""What a rule returns: a convex programme whose optimum is the worst case."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.leaves import leaf_flags
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.declined import Declined
from dro_toolkit.planning.derived import DerivedParameter
from dro_toolkit.units.decisions import Magnitudes

Pin = tuple[cp.Variable, Vector, Callable[[Floats], Floats]]
"""A variable, a vector, and the function of that vector's value which is best for the variable."""

INFINITELY_FAVOURABLE = (
    "The expression is infinitely favourable at the point that decides its value, as log(0) is for "
    "a loss, or an infeasible second stage for a best case; narrow the set, or keep it finite."
)


@dataclass(frozen=True)
class Step:
    """One use of a rule, for `explain`."""

    method: str
    exact: bool
    reference: str
    note: str = ""
    reasons: tuple[Declined, ...] = ()
    """For a safe step, why no exact rule took its rows."""


@dataclass(frozen=True, eq=False)
class Counterpart:
    """Row ``i`` of the worst case is the least ``value[i]`` over the *hidden* variables.

    Those are the variables that the rules add. They are subject to ``constraints``, and one choice
    of them must minimise every row at once. Supported constraints: ``<=``, ``>=``, ``==``, ``>>``,
    ``cp.SOC`` and ``cp.ExpCone``.
    """

    value: Vector
    constraints: list[cp.Constraint] = field(default_factory=list)
    infinite: Mask | None = None
    """The rows that are infinite whatever the decision; their ``value`` is ignored."""
    why: str = ""
    """Why those rows are infinite, and the way out."""
    refusal: str = ""
    """Why the counterpart gives a value but cannot enter a problem."""
    pins: tuple[Pin, ...] = ()
    """Hidden variables whose best value has a closed form, which spares ``.value`` a solve."""
    shortcut: tuple[Vector, Callable[[], Floats]] | None = None
    """A function that gives the whole value once the entries of the vector have theirs."""
    note: str = ""
    """A remark for `explain`, such as an error bound."""
    steps: tuple[Step, ...] = ()
    magnitudes: Magnitudes = field(default_factory=Magnitudes)
    """How large the user's variables and rows are, where the hidden variables are near 1."""

    @classmethod
    def of(cls, value: Any, constraints: Sequence[cp.Constraint] = (), **more: Any) -> Counterpart:
        """From numbers, a CVXPY expression or a `Vector`. An entry that is inf is marked so."""
        value = Vector.of(value)
        endless = value.rows_with(~np.isfinite(value.vals))
        if endless.any():
            if (endless & ~value.rows_with(~(value.vals < np.inf))).any():
                raise UnsupportedError(INFINITELY_FAVOURABLE)
            kept = np.flatnonzero(~endless)
            value = value.take(kept).add_up(kept, value.size)
            more["infinite"] = endless | more.get("infinite", False)
            more.setdefault("why", "the expression is infinite on part of the support; narrow it.")
        return cls(value, list(constraints), **more)

    @classmethod
    def gather(cls, size: int, parts: Sequence[tuple[Ints, Counterpart]]) -> Counterpart:
        """Sum the rows of each counterpart into the rows listed with it."""
        infinite = np.zeros(size, dtype=bool)
        for rows, summand in parts:
            infinite[rows[summand.endless]] = True
        return cls(
            Vector.scatter(size, [(rows, summand.value) for rows, summand in parts]),
            [constraint for _, summand in parts for constraint in summand.constraints],
            infinite,
            next((summand.why for _, summand in parts if summand.endless.any()), ""),
            next((summand.refusal for _, summand in parts if summand.refusal), ""),
            tuple(pin for _, summand in parts for pin in summand.pins),
            note=" ".join(dict.fromkeys(summand.note for _, summand in parts if summand.note)),
            steps=tuple(dict.fromkeys(step for _, summand in parts for step in summand.steps)),
        )

    @property
    def endless(self) -> Mask:
        """``infinite``, as a mask in every case."""
        return np.zeros(self.value.size, dtype=bool) if self.infinite is None else self.infinite

    @property
    def exact(self) -> bool:
        return all(step.exact for step in self.steps)

    @property
    def disciplined(self) -> bool:
        """Whether CVXPY can take the counterpart."""
        convex, concave = self.value.curvature
        curved = convex if self.constraints else convex | concave
        return not self.refusal and bool(curved.all()) and all(c.is_dcp() for c in self.constraints)

    def add_up(self, owner: Ints, size: int) -> Counterpart:
        """Sum row ``i`` into row ``owner[i]`` of ``size`` rows."""
        return Counterpart.gather(size, [(owner, self)])

    def subject_to(self, constraints: Sequence[cp.Constraint]) -> Counterpart:
        """The counterpart with more constraints."""
        return replace(self, constraints=[*self.constraints, *constraints], shortcut=None)

    def noting(self, note: str) -> Counterpart:
        """The counterpart with a further remark on its first step."""
        first, *others = self.steps
        return replace(self, steps=(replace(first, note=f"{first.note} {note}".strip()), *others))

    def __add__(self, other: Counterpart | Vector) -> Counterpart:
        rows = np.arange(self.value.size)
        second = other if isinstance(other, Counterpart) else Counterpart.of(other)
        return Counterpart.gather(len(rows), [(rows, self), (rows, second)])

    def __mul__(self, factor: Any) -> Counterpart:
        """Scale by a positive number, or each row by its own."""
        return replace(self, value=self.value * factor, shortcut=None)


class UpperBounds:
    """Puts variables in the place of convex entries, for a worst case that rises with them.

    The DCP rules cannot see such monotonicity, and a cone takes affine arguments only.
    """

    def __init__(self) -> None:
        self.constraints: list[cp.Constraint] = []
        self.pins: list[Pin] = []

    def affine(self, vector: Vector) -> Vector:
        """An affine vector that is constrained to be at least ``vector``."""
        vector = _with_plain_parameters(vector)
        rows = np.flatnonzero(~vector.affine)
        if not rows.size:
            return vector
        curved, above = vector.take(rows), cp.Variable(len(rows))
        self.constraints.append(curved.expr() <= above)
        self.pins.append((above, curved, np.asarray))
        return vector * vector.affine + Vector.of(above).add_up(rows, vector.size)

    def attach(self, value: Vector) -> Counterpart:
        """The counterpart with this value, subject to the bounds."""
        return Counterpart.of(value, self.constraints, pins=tuple(self.pins))


def _with_plain_parameters(vector: Vector) -> Vector:
    """Put a parameter in the place of nonlinear functions of parameters, which DPP calls curved."""
    curved = leaf_flags(vector.keys, vector.leaves, _is_curved_in_parameters)
    if not curved.any():
        return vector
    nonlinear = Vector.collect(
        (vector.size, 1), vector.rows, vector.cols, vector.keys, vector.vals * curved, vector.leaves
    )
    rows = np.flatnonzero(nonlinear.counts)
    expr = nonlinear.take(rows).expr()
    parameter = DerivedParameter(partial(getattr, expr, "value"), (len(rows),), expr.parameters())
    return vector - nonlinear + Vector.of(parameter).add_up(rows, vector.size)


def _is_curved_in_parameters(leaf: cp.Expression) -> bool:
    if not leaf.is_constant() or not leaf.parameters():
        return False
    return not (leaf == 0).is_dcp(dpp=True)
