"""Say which rule each operator used, whether it is exact, and how large it is."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import ATOMS_BY_CONE
from dro_toolkit.atoms.atom import Operator, Refused, Replanned, operators_in
from dro_toolkit.atoms.conditioning import collapse_notes, is_conditional
from dro_toolkit.atoms.decision_rule import BEST_AMONG_RULES, holds_rule
from dro_toolkit.atoms.sides import (
    bounds_by_operators,
    error_directions,
    safe_operators_in,
    unguarded,
)
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.planning.counterpart import Step

_LOOSENS = "Not safe here"
_ERRS_INSIDE = "Not a safe bound"


@dataclass(frozen=True)
class Explanation:
    """How one operator was turned into a counterpart."""

    atom: str
    """The operator and its argument, as text."""
    exact: bool
    """False if its rule gives only a bound, or if its expression holds such a bound."""
    method: str
    """The name of the rule; several are joined by ``+``."""
    reference: str
    notes: tuple[str, ...]
    size: int
    """The scalar variables that the counterpart adds, counting one for each nonlinear entry."""
    cones: tuple[str, ...]
    """The cones beyond linear inequalities that the solver needs."""
    reasons: tuple[str, ...] = ()
    """Why the result is not exact: an exact rule was too large, its solve failed, or none fits."""

    def _fields(self) -> dict[str, str]:
        unsafe = any(note.startswith((_LOOSENS, _ERRS_INSIDE)) for note in self.notes)
        return {
            "result": "exact" if self.exact else "not safe" if unsafe else "safe bound",
            "why": " ".join(self.reasons),
            "rule": self.method,
            "source": self.reference,
            "size": f"{self.size:,} added variables; {', '.join(self.cones) or 'linear'}",
            "notes": " ".join(self.notes),
        }

    def __str__(self) -> str:
        lines = [f"  {name + ':':8}{text}" for name, text in self._fields().items() if text]
        return "\n".join([self.atom, *lines])


@dataclass(frozen=True, repr=False)
class Report:
    """The `Explanation` of each operator in a model, and their summary."""

    atoms: tuple[Explanation, ...]

    @property
    def exact(self) -> bool:
        """Whether every operator is exact."""
        return all(atom.exact for atom in self.atoms)

    @property
    def method(self) -> str:
        """The rule's name; those of several operators are joined by commas."""
        return ", ".join(dict.fromkeys(atom.method for atom in self.atoms))

    @property
    def reference(self) -> str:
        """The sources of the rules."""
        return "; ".join(dict.fromkeys(atom.reference for atom in self.atoms))

    @property
    def notes(self) -> tuple[str, ...]:
        """What the rules remark, such as an error bound or information that went unused."""
        return tuple(dict.fromkeys(note for atom in self.atoms for note in atom.notes))

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the operators that are only safe are not exact."""
        return tuple(dict.fromkeys(reason for atom in self.atoms for reason in atom.reasons))

    @property
    def size(self) -> int:
        """The scalar variables that the counterparts add."""
        return sum(atom.size for atom in self.atoms)

    def __repr__(self) -> str:
        return "\n".join(map(str, self.atoms)) or "No operator of dro_toolkit."

    def _repr_html_(self) -> str:
        if not self.atoms:
            return f"<p>{self}</p>"
        head = "".join(f"<th>{name}</th>" for name in ("atom", *self.atoms[0]._fields()))
        rows = (
            "".join(f"<td>{html.escape(text)}</td>" for text in (a.atom, *a._fields().values()))
            for a in self.atoms
        )
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def explain(model: Any) -> Report:
    """Report on the operators in an expression, a constraint, a problem, or a list of these."""
    roots = roots_of(model)
    roots += bounds_by_operators(roots)
    operators = operators_in(*roots)
    remarks = _remarks_on_sides(roots, operators)
    if first := next((a.plan for a in operators if holds_rule(a.plan.request.expr)), None):
        remarks[id(first)].append(BEST_AMONG_RULES)
    return Report(tuple(_explanation(atom, remarks[id(atom.plan)]) for atom in operators))


def roots_of(model: Any) -> list[Any]:
    """The expressions, constraints and objectives that make up a model."""
    if isinstance(model, cp.Problem):
        return [model.objective, *model.constraints]
    if isinstance(model, list | tuple):
        return [root for item in model for root in roots_of(item)]
    if isinstance(model, cp.Expression | cp.Constraint | cp.Minimize | cp.Maximize):
        return [model]
    raise InvalidArgumentError(
        f"Expected a CVXPY expression, constraint or problem, but got a {type(model).__name__}."
    )


def _remarks_on_sides(roots: list[Any], operators: list[Operator]) -> dict[int, list[str]]:
    """By the id of each plan: where its error is not on the side that a safe result promises."""
    remarks: dict[int, list[str]] = {id(atom.plan): [] for atom in operators}
    loosening = unguarded(roots)
    for atom in operators:
        sense = atom.plan.request.sense
        bound = "an upper" if sense > 0 else "a lower"
        if id(atom.plan) in loosening:
            remarks[id(atom.plan)].append(
                f"{_LOOSENS}: it is {bound} bound and a constraint holds it from the other side, "
                "so the true value may break that constraint. Check it with method='exact'."
            )
        if _bounds_inside(atom) and -sense in _moves(atom):
            remarks[id(atom.plan)].append(
                f"{_ERRS_INSIDE}: a bound inside it may make its value too "
                f"{'low' if sense > 0 else 'high'}. Use method='exact' for that one."
            )

    constraints = [root for root in roots if isinstance(root, cp.Constraint)]
    for root in roots:
        if isinstance(root, cp.Minimize | cp.Maximize):
            for plan, remark in _remarks_on_objective(root, constraints):
                remarks[plan].append(remark)
        elif isinstance(root, cp.Expression) and not isinstance(root, Operator):
            directions = error_directions(root)
            if root.size == 1 and len(set().union(*directions.values())) == 2:
                for plan in directions:
                    remarks[plan].append(
                        "The errors in the expression may go either way, so its value is no bound "
                        "on the true one."
                    )
    return remarks


def _remarks_on_objective(
    objective: cp.Minimize | cp.Maximize, constraints: list[cp.Constraint]
) -> list[tuple[int, str]]:
    """A remark for each plan whose error may flatter the objective."""
    better = -1 if isinstance(objective, cp.Minimize) else 1
    directions = error_directions(objective)
    flattering = [plan for plan, moves in directions.items() if better in moves]
    if not flattering:
        return []
    if any(-better in moves for moves in directions.values()) or 1 in _moves(*constraints):
        optimum = "Errors in the model also go the other way, so the optimal value is no bound."
    else:
        optimum = f"The optimal value is {'an upper' if better > 0 else 'a lower'} bound."
    remark = "Optimistic here: the objective may gain from its error, so the decision may do worse"
    return [(plan, f"{remark} than reported. {optimum}") for plan in flattering]


def _moves(*roots: Any) -> set[int]:
    """The ways, 1 and -1, in which the errors of the safe bounds may move the roots."""
    return set().union(*error_directions(*roots).values())


def _bounds_inside(atom: Operator) -> list[Operator]:
    return safe_operators_in(atom.plan.request.expr, *atom.plan.request.given)


def _explanation(atom: Operator, remarks: list[str]) -> Explanation:
    counterpart = atom.plan.counterpart
    steps = [step for step in counterpart.steps if step.method != "mean"] or list(counterpart.steps)
    steps = steps or [Step("nominal", True, "no uncertainty")]
    notes = [step.note for step in steps if step.note]
    request = atom.plan.request
    if atom.plan.inputs and is_conditional(request.given, request.uncertains):
        suprema = atom.value
        if suprema is not None:
            notes += collapse_notes(request.task(), request.sense * np.ravel(suprema))
    if counterpart.endless.any():
        notes.append(f"Infinite: {counterpart.why}")
    elif isinstance(atom, Refused):
        notes.append("It has a value, but cannot be used in a problem.")
    elif isinstance(atom, Replanned):
        notes.append("It is built anew at each solve for its parameters, so it is not DPP.")
    elif not atom.plan.inputs and atom.parameters():
        notes.append("It is a constant, found by one solve when it is first read.")
    inside, used = _bounds_inside(atom), set(atom.atoms())
    reasons = [str(reason) for step in steps for reason in step.reasons]
    reasons += [f"It holds {_text(bound)}, which is only a bound." for bound in inside]
    return Explanation(
        _text(atom),
        counterpart.exact and not inside,
        " + ".join(dict.fromkeys(step.method for step in steps)),
        "; ".join(dict.fromkeys(step.reference for step in steps)),
        tuple(dict.fromkeys(notes + remarks)),
        0 if isinstance(atom, Refused) else _added_variables(atom),
        tuple(name for name, atoms in ATOMS_BY_CONE.items() if used.intersection(atoms)),
        tuple(dict.fromkeys(reasons)),
    )


def _text(atom: Operator) -> str:
    text = " ".join(atom.name().split())
    return text if len(text) <= 120 else f"{text[:115]} ...)"


def _added_variables(atom: Operator) -> int:
    total, seen, stack = 0, set(map(id, atom.plan.variables)), list(atom.args)
    while stack:
        node = stack.pop()
        if id(node) not in seen and not node.is_constant():
            seen.add(id(node))
            total += node.size if not node.args or not node.is_atom_affine() else 0
            stack.extend(node.args)
    return total
