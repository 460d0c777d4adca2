"""Decisions that wait until the data are known."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import (
    Atom,
    AtomKind,
    SelfValuedAtom,
    atom_kind,
    register_canonical_form,
    store_value,
)
from dro_toolkit.analysis.composite import Composite
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.leaves import leaves_in
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.read import read, uncertains_in
from dro_toolkit.analysis.scenarios import values_at
from dro_toolkit.analysis.text import type_name
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Floats
from dro_toolkit.conic.cones import stack
from dro_toolkit.errors import DROError, InvalidArgumentError, UnsupportedError
from dro_toolkit.labels.expressions import aligned, aligned_constraint
from dro_toolkit.second_stage.compiling import Affine, Compiled, compiled
from dro_toolkit.second_stage.solving import optimal_values, solver_for
from dro_toolkit.sets.base import layout_of


def recourse(objective: Any, constraints: Any, variables: Any) -> Recourse:
    """The optimal value of a problem in ``variables`` that is solved once the data are known.

    The result is an expression of the other variables and of the `Uncertain` arrays, for use inside
    any operator. It is convex for ``Minimize`` and concave for ``Maximize``, and infinite where the
    problem is infeasible, so a second stage that can be infeasible restricts the first.

    Its method ``at(scenario)`` solves the problem at the present decision, leaves the solution in
    ``variables``, and returns the value. A scenario is a value of the one `Uncertain`, a dict from
    several to their values, or the result of `worst_scenario`.

    Parameters
    ----------
    objective
        ``cp.Minimize`` or ``cp.Maximize``.
    constraints
        A list of linear or conic constraints. Their right-hand sides and the coefficients of the
        other variables may be uncertain. So may costs and the coefficients of ``variables``, and
        these may be integers, if the set has finitely many points.
    variables
        A list of the second-stage variables. They may appear elsewhere only in another `recourse`.
    """
    if not isinstance(objective, cp.Minimize | cp.Maximize):
        raise InvalidArgumentError(
            f"objective is of type {type_name(objective)}, but must be cp.Minimize(...) or "
            "cp.Maximize(...)."
        )
    constraints = _listed("constraints", constraints, cp.Constraint, "a CVXPY constraint")
    objective = type(objective)(aligned(objective.expr).expr)
    constraints = list(map(aligned_constraint, constraints))
    variables = _listed("variables", variables, cp.Variable, "a whole cp.Variable")
    variables = list({id(variable): variable for variable in variables}.values())
    if not variables:
        raise InvalidArgumentError("variables is empty, but must list the second-stage variables.")
    present = {
        id(leaf) for leaf in leaves_in(objective.expr, *(a for c in constraints for a in c.args))
    }
    for k, variable in enumerate(variables):
        if variable.is_complex() or id(variable) not in present:
            what = "is complex" if variable.is_complex() else "is in no constraint or objective"
            raise InvalidArgumentError(
                f"variables[{k}], {variable.name()}, {what}; list the real variables of the stage."
            )
    for k, constraint in enumerate(constraints):
        if isinstance(constraint, cp.FiniteSet):
            raise UnsupportedError(f"constraints[{k}] is a FiniteSet; use boolean variables.")
    try:
        stage, inputs = compiled(objective, constraints, variables)
    except RecursionError:
        raise UnsupportedError(
            "The second stage is nested too deeply; build it with cp.sum, cp.cumsum or a matrix."
        ) from None
    signs = objective.expr.is_nonneg(), objective.expr.is_nonpos()
    return Recourse(_Later(stage, tuple(variables), signs), *inputs)


class _Later(NamedTuple):
    """What a `Recourse` holds besides its inputs."""

    compiled: Compiled
    variables: tuple[cp.Variable, ...]
    signs: tuple[bool, bool]


class Recourse(Composite):
    """What `recourse` returns. Its arguments are the inputs of the second stage."""

    def __init__(self, later: _Later, *inputs: cp.Expression) -> None:
        self._later = later
        super().__init__(*inputs)

    def at(self, scenario: Any = None) -> float:
        """Solve the second stage for one scenario, at the present decision."""
        uncertains, (compiled, variables, *_) = uncertains_in(self), self._later
        inputs = values_at(read(stack(self.args), uncertains), _flat(scenario, uncertains)[None])
        arguments = _applied(compiled.arguments, inputs)[0]
        value, y = solver_for(compiled.function.stage).solve(arguments)
        flat, first = None if y is None else compiled.decisions @ y, 0
        for variable in variables:
            entries = slice(first, first := first + variable.size)
            store_value(variable, None if flat is None else flat[entries].reshape(variable.shape))
        return compiled.sense * compiled.unit * value + _applied(compiled.direct, inputs).item()

    def form(self, args: Sequence[Form]) -> Form:
        compiled, inputs = self._later.compiled, Form.stack(args)
        arguments, direct = (
            inputs.apply(affine.matrix) + Vector.of(affine.offset)
            for affine in (compiled.arguments, compiled.direct)
        )
        runs = np.split(np.arange(arguments.size), np.cumsum(compiled.function.widths)[:-1])
        value = Form.call(compiled.function, [arguments.take(run) for run in runs], self)
        return value * (compiled.sense * compiled.unit) + direct

    def values(self, inputs: Floats) -> Floats:
        compiled = self._later.compiled
        optima = optimal_values(compiled.function.stage, _applied(compiled.arguments, inputs))
        return compiled.sense * compiled.unit * optima + _applied(compiled.direct, inputs)[:, 0]

    def get_data(self) -> list[Any]:
        return [self._later]

    def copy(self, args: Any = None, id_objects: Any = None) -> Self:
        return type(self)(*self.get_data(), *(self.args if args is None else args))

    def name(self) -> str:
        names = ", ".join(variable.name() for variable in self._later.variables)
        return f"recourse({'min' if self._later.compiled.sense > 0 else 'max'} over {names})"

    def sign_from_args(self) -> tuple[bool, bool]:
        return self._later.signs

    def is_atom_convex(self) -> bool:
        return self._later.compiled.sense > 0

    def is_atom_concave(self) -> bool:
        return self._later.compiled.sense < 0

    def is_incr(self, idx: int) -> bool:
        return self._slope(idx) > 0

    def is_decr(self, idx: int) -> bool:
        return self._slope(idx) < 0

    def _slope(self, idx: int) -> int:
        """1 if the value rises with every entry of an input, -1 if it falls, and else 0."""
        compiled, first = self._later.compiled, sum(arg.size for arg in self.args[:idx])
        entries, limits = (
            slice(first, first + self.args[idx].size),
            compiled.function.stage.widths[0],
        )
        uses = compiled.arguments.matrix[:, entries]
        slopes = np.append(
            -compiled.sense * uses[:limits].data, compiled.direct.matrix[:, entries].data
        )
        return 0 if uses[limits:].nnz else int((slopes > 0).all()) - int((slopes < 0).all())


def with_recourse(expr: cp.Expression) -> cp.Expression:
    """Put a `recourse` in the place of each ``partial_optimize`` that holds uncertain data.

    A second-stage variable that also stands outside its stage is refused.
    """
    replaced, seen, waiting, has_stage = {}, set(), [expr], False
    while waiting:
        if id(node := waiting.pop()) in seen:
            continue
        seen.add(id(node))
        has_stage |= isinstance(node, Recourse)
        if atom_kind(node) is not AtomKind.PARTIAL_PROBLEM:
            waiting += [] if isinstance(node, SelfValuedAtom) else node.args
        elif uncertains_in(node):
            (problem,), outer = node.args, set(map(id, node.get_data()[1]))
            inner = [variable for variable in problem.variables() if id(variable) not in outer]
            replaced[id(node)] = recourse(problem.objective, problem.constraints, inner)
    done: dict[int, cp.Expression] = dict(replaced)

    def copied(node: cp.Expression) -> cp.Expression:
        if id(node) not in done:
            plain = isinstance(node, Atom) and not isinstance(node, SelfValuedAtom)
            args = [copied(arg) for arg in node.args] if plain else node.args
            same = all(new is old for new, old in zip(args, node.args, strict=True))
            done[id(node)] = node if same else node.copy(args)
        return done[id(node)]

    expr = copied(expr) if replaced else expr
    if has_stage and (strays := stray_variables([expr], leaves_in(expr))):
        raise InvalidArgumentError(strays[0])
    return expr


def stray_variables(exprs: Sequence[cp.Expression], leaves: Sequence[cp.Expression]) -> list[str]:
    """A sentence on each of ``leaves`` that is a variable of a second stage within ``exprs``."""
    later: set[int] = set()
    seen, waiting = set(), list(exprs)
    while waiting:
        if id(node := waiting.pop()) not in seen and isinstance(node, Atom):
            seen.add(id(node))
            later.update(map(id, node._later.variables if isinstance(node, Recourse) else ()))
            waiting += [] if isinstance(node, SelfValuedAtom) else node.args
    return [
        f"{leaf.name()} is a second-stage variable, but also stands outside its recourse, where it "
        "would be an unrelated decision. Move its costs and constraints into the recourse."
        for leaf in leaves
        if id(leaf) in later
    ]


def _listed(name: str, items: Any, kind: type, what: str) -> list[Any]:
    listed = list(items) if isinstance(items, list | tuple) else [] if items is None else [items]
    for k, item in enumerate(listed):
        if not isinstance(item, kind):
            raise InvalidArgumentError(
                f"{name}[{k}] is of type {type_name(item)}, but must be {what}."
            )
    return listed


def _applied(affine: Affine, inputs: Floats) -> Floats:
    """The map for many values of the inputs, one a row."""
    return inputs @ affine.matrix.T + affine.offset


def _flat(scenario: Any, uncertains: Sequence[Uncertain]) -> Floats:
    """The values of the uncertain arrays, laid end to end."""
    by_array = isinstance(scenario, Mapping) or hasattr(scenario, "_uncertains")
    if len(uncertains) > 1 and not by_array:
        raise InvalidArgumentError(
            f"scenario is of type {type_name(scenario)}, but the second stage holds "
            f"{len(uncertains)} Uncertain arrays; give a dict from each to its value."
        )
    flat = [np.empty(0)]
    for z in uncertains:
        if isinstance(scenario, Mapping) and not any(key is z for key in scenario):
            raise InvalidArgumentError(f"scenario has no value for {z.name()}; add one.")
        layout = layout_of(z.set)
        flat.append(layout.align("scenario", scenario[z] if by_array else scenario))
        layout.require(
            np.isfinite(flat[-1]), "scenario", flat[-1], "must be finite.", InvalidArgumentError
        )
    return np.concatenate(flat)


def _outside_operators(atom: Recourse, args: list[cp.Expression]) -> Any:
    raise DROError(
        f"{atom.name()} is used outside any operator. Wrap it in sup_expectation, sup_cvar or "
        "sup_value, or its constraint in chance or robust."
    )


register_canonical_form(Recourse, _outside_operators)
