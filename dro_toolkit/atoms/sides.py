"""Follow the error of each safe bound to the constraint or the objective that holds it.

A safe supremum is too high and a safe infimum too low. A *side* says what raising an expression
does to the whole: 1 if it raises it, -1 if it lowers it, and 0 if it may do either. To raise a
constraint is to tighten it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import Atom, AtomKind, Inequality, atom_kind, kept_expressions
from dro_toolkit.analysis.composite import Composite
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.leaves import ENTRY_BITS
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.read import read
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Ints
from dro_toolkit.atoms.atom import Operator, operators_in
from dro_toolkit.atoms.equation import EquationRequest
from dro_toolkit.errors import DROError
from dro_toolkit.sets.base import data_of

_EIGENVALUE_ROUNDING = 1e-12
"""An eigenvalue below this share of the largest is zero."""
_MAGNITUDE = 2
"""In `_CONE_SIDES`: the cone tightens as the argument moves away from zero."""
_CONE_SIDES: dict[type, tuple[int, ...]] = {
    cp.NonPos: (1,),
    cp.NonNeg: (-1,),
    cp.SOC: (-1, _MAGNITUDE),
    cp.ExpCone: (1, 0, -1),
    cp.RelEntrConeQuad: (0, -1, -1),
    cp.PowCone3D: (-1, -1, _MAGNITUDE),
    cp.PowConeND: (-1, _MAGNITUDE),
}
"""The side of each argument. In any other constraint but ``<=`` and ``>>`` it is 0."""


def unguarded(roots: list[Any]) -> set[int]:
    """The ids of the plans of safe operators whose error can loosen one of the constraints.

    An objective is left out: there a bound on an operator gives a bound on the optimum.
    """
    constraints = [held for root in roots for held in _constraints_in(root)]
    constraints += bounds_by_operators(roots)
    return {plan for plan, moves in error_directions(*constraints).items() if -1 in moves}


def bounds_by_operators(roots: list[Any]) -> list[cp.Constraint]:
    """As constraints, those of the variables' ``bounds`` that hold an operator."""
    bounded = {id(v): v for root in roots for v in root.variables() if v.bounds is not None}
    return [
        end <= variable if is_lower else variable <= end
        for variable in bounded.values()
        for end, is_lower in zip(variable.bounds, (True, False), strict=True)
        if isinstance(end, cp.Expression) and operators_in(end)
    ]


def error_directions(*roots: Any) -> dict[int, set[int]]:
    """The ways, 1 and -1, in which the error of each safe operator may move the roots.

    The keys are the ids of the plans. A root is an expression, an objective or a constraint.
    """
    inexact = [root for root in roots if safe_operators_in(root)]
    directions: dict[int, set[int]] = defaultdict(set)
    marks = _Marks()
    stack, seen = [_Use(root, 1) for root in inexact], {}
    while stack:
        use = stack.pop()
        key = (id(use.node), use.side, use.matrix)
        if key in seen:
            continue
        seen[key] = use  # Alive, so that no other node gets its id.
        operator = marks.originals.get(id(use.node))
        if isinstance(operator, Operator) and not operator.plan.counterpart.exact:
            move = use.side * operator.plan.request.sense
            directions[id(operator.plan)] |= {move} if move else {1, -1}
        stack += marks.uses_below(use)
    return dict(directions)


def safe_operators_in(*roots: Any) -> list[Operator]:
    """The operators, at any depth, whose own rule gives only a bound."""
    return [operator for operator in operators_in(*roots) if not operator.plan.counterpart.exact]


def monotonicity(node: Any, j: int) -> int:
    """1 if the node rises with its argument ``j``, -1 if it falls, and 0 if that is not known."""
    if not isinstance(node, Atom):
        return 0
    if atom_kind(node) is AtomKind.DIVIDE and not _sign(node.args[1]):
        return 0  # The denominator may pass through zero.
    return 1 if node.is_incr(j) else -1 if node.is_decr(j) else 0


class _Use(NamedTuple):
    """A node of a model, and the side on which it stands."""

    node: Any
    side: int
    matrix: bool = False
    """Whether to raise the node is to add a semidefinite matrix, and not to raise an entry."""


class _Marks:
    """Copies of expressions in which a parameter, its *mark*, stands for each inexact operator.

    CVXPY finds monotonicity from signs, and the true value need not have the sign of its bound. A
    mark has a sign only if both have it. A mark also stands for whatever cannot be copied.
    """

    def __init__(self) -> None:
        self.originals: dict[int, Any] = {}
        """What each mark stands for, by its id."""
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._holding: set[int] = set()
        """The ids of the marks and of the copies that hold one."""

    def uses_below(self, use: _Use) -> Iterator[_Use]:
        """The nodes one step down that may hold a safe operator, each with its side."""
        node, side = use.node, use.side
        if id(node) in self.originals:
            yield from self._uses_behind(self.originals[id(node)], side)
        elif isinstance(node, Inequality):
            yield _Use(node.expr, side)
        elif isinstance(node, cp.PSD):
            yield _Use(node.expr, -side, matrix=True)
        elif isinstance(node, cp.Constraint):
            unknown = (0,) * len(node.args)
            sides = next((s for c, s in _CONE_SIDES.items() if isinstance(node, c)), unknown)
            for arg, slope in zip(node.args, sides, strict=True):
                yield _Use(arg, side * (_sign(self.copy(arg)) if slope == _MAGNITUDE else slope))
        elif isinstance(node, cp.Minimize | cp.Maximize):
            yield _Use(node.expr, side)
        else:
            yield from self._uses_in_sum(use._replace(node=self.copy(node)))

    def _uses_behind(self, original: Any, side: int) -> Iterator[_Use]:
        kind = atom_kind(original)
        if isinstance(original, Operator):
            # Every operator rises with its expression; a probability is that of expr >= 0.
            request = original.plan.request
            yield _Use(request.expr, 0 if isinstance(request, EquationRequest) else side)
            yield from (_Use(condition, 0) for condition in request.given)
        elif isinstance(original, Composite):
            for j, arg in enumerate(original.args):
                yield _Use(arg, side * monotonicity(original, j))
        elif kind is AtomKind.INDICATOR:
            yield from (_Use(constraint, side) for constraint in original.args)
        elif kind is AtomKind.PARTIAL_PROBLEM:
            problem = original.args[0]
            sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
            yield _Use(problem.objective, side)
            yield from (_Use(constraint, side * sense) for constraint in problem.constraints)
        else:
            yield from (_Use(arg, 0) for arg in original.args)
            kept_side = side if kind in (AtomKind.PERSPECTIVE, AtomKind.HUBER) else 0
            yield from (_Use(kept, kept_side) for kept in kept_expressions(original))

    def _uses_in_sum(self, use: _Use) -> Iterator[_Use]:
        """A copy is a linear combination of marks and nonlinear atoms: go on to those marks, and
        to the arguments of those atoms."""
        if id(use.node) not in self._holding:
            return
        for term, slope in self._terms(use.node, use.matrix):
            side = use.side * slope
            if id(term) in self.originals:
                yield _Use(term, side)
            elif atom_kind(term) in (AtomKind.LAMBDA_MAX, AtomKind.LAMBDA_SUM_LARGEST):
                yield _Use(term.args[0], side, matrix=True)
            elif isinstance(term, cp.log_det | cp.tr_inv):
                yield _Use(term.args[0], side if isinstance(term, cp.log_det) else -side, True)
            else:
                yield from (_Use(a, side * monotonicity(term, j)) for j, a in enumerate(term.args))

    def _terms(self, copy: cp.Expression, matrix: bool) -> list[tuple[cp.Expression, int]]:
        """The terms of a copy that hold a mark, each with the sign of all its coefficients."""
        sign = 1
        while not matrix and atom_kind(copy) in (AtomKind.ADD, AtomKind.NEGATE):
            holding = [arg for arg in copy.args if id(arg) in self._holding]
            if len(holding) > 1:
                break
            copy, sign = holding[0], -sign if atom_kind(copy) is AtomKind.NEGATE else sign
        if not matrix and id(copy) in self.originals:
            return [(copy, sign)]
        try:
            entries = read(copy, []).offset
        except DROError:
            return [(copy, 0 if matrix else sign)]
        terms = (
            (self.copy(entries.leaves[number]), at)
            for number, at in groups(entries.keys >> ENTRY_BITS)
            if number
        )
        return [
            (term, sign * _common_sign(entries, at, copy.shape, matrix))
            for term, at in terms
            if id(term) in self._holding
        ]

    def copy(self, expr: cp.Expression) -> cp.Expression:
        """The expression with marks. It is built from the leaves up, and so needs no deep stack."""
        stack = [expr]
        while stack:
            node = stack[-1]
            if id(node) in self._copies:
                stack.pop()
                continue
            plain = isinstance(node, Atom) and not isinstance(node, Operator | Composite)
            args = node.args if plain else []
            if waiting := [arg for arg in args if id(arg) not in self._copies]:
                stack += waiting
                continue
            copy = self._copied(node, [self._copies[id(arg)][1] for arg in args])
            self._copies[id(node)] = self._copies[id(copy)] = node, copy
        return self._copies[id(expr)][1]

    def _copied(self, node: Any, args: list[cp.Expression]) -> cp.Expression:
        if isinstance(node, Uncertain):
            data = data_of(node.set)
            return _signed(node.shape, (data.lower >= 0).all(), (data.upper <= 0).all())
        if type(node) is cp.Parameter and node.value is not None:
            return cp.Constant(node.value)
        if not args:
            if node.args and safe_operators_in(node):
                return self._mark(node)
            # A leaf, or a node whose inside is exact.
            return _signed(node.shape, node.is_nonneg(), node.is_nonpos()) if node.args else node
        if safe_operators_in(*kept_expressions(node)):
            return self._mark(node)
        same = all(new is old for new, old in zip(args, node.args, strict=True))
        holds = any(id(arg) in self._holding for arg in args)
        try:
            copy = node if same else node.copy(args)
        except (TypeError, ValueError):  # The atom takes no parameter there.
            return self._mark(node) if holds else _signed(node.shape, False, False)
        if holds:
            self._holding.add(id(copy))
        return copy

    def _mark(self, node: cp.Expression) -> cp.Expression:
        signs = self._signs(node) if isinstance(node, Operator) else (False, False)
        mark = _signed(node.shape, *signs)
        self.originals[id(mark)] = node
        self._holding.add(id(mark))
        return mark

    def _signs(self, operator: Operator) -> tuple[bool, bool]:
        """Whether the bound and the true value are both nonnegative, and both nonpositive."""
        request = operator.plan.request
        nonneg, nonpos = request.operator == "probability", False
        if not nonneg:
            with suppress(RecursionError):
                argument = self.copy(request.expr)
                nonneg, nonpos = argument.is_nonneg(), argument.is_nonpos()
        # The true value is at most an upper bound, unless a bound inside errs the other way.
        alone = len(safe_operators_in(operator)) == 1 and not operator.plan.counterpart.exact
        if request.sense > 0:
            return nonneg, (nonpos or alone) and operator.is_nonpos()
        return (nonneg or alone) and operator.is_nonneg(), nonpos


def _constraints_in(root: Any) -> list[cp.Constraint]:
    """The root if it is a constraint, and else the constraints that it states by indicators."""
    constraints, seen, stack = [], set(), [root]
    while stack:
        node = stack.pop()
        if isinstance(node, cp.Constraint):
            constraints.append(node)
        elif id(node) not in seen and not isinstance(node, Operator | cp.Problem):
            seen.add(id(node))
            stack += node.args
    return constraints


def _signed(shape: tuple[int, ...], nonneg: Any, nonpos: Any) -> cp.Parameter:
    return cp.Parameter(shape, nonneg=bool(nonneg), nonpos=bool(nonpos and not nonneg))


def _sign(expr: cp.Expression) -> int:
    return 1 if expr.is_nonneg() else -1 if expr.is_nonpos() else 0


def _common_sign(entries: Vector, at: Ints, shape: tuple[int, ...], matrix: bool) -> int:
    """The sign of the coefficients ``at``, or if ``matrix`` of the matrices that they form; else 0.

    There is one matrix of this shape for each entry of the term that they multiply.
    """
    values = entries.vals[at]
    if matrix:
        spectra = []
        for _, among in groups(entries.keys[at]):
            coefficient = np.zeros(entries.size)
            coefficient[entries.rows[at][among]] = values[among]
            square = coefficient.reshape(shape or (1, 1))
            spectrum = np.linalg.eigvalsh(square + np.swapaxes(square, -1, -2)).ravel()
            spectra.append(spectrum[abs(spectrum) > _EIGENVALUE_ROUNDING * abs(spectrum).max()])
            if spectra[-1].min(initial=0) < 0 < spectra[-1].max(initial=0):
                return 0
        values = np.concatenate(spectra)
    return 1 if (values >= 0).all() else -1 if (values <= 0).all() else 0
