"""Say which rule each operator used, whether it is exact, and how large it is."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import ATOMS_BY_CONE
from dro_toolkit.atoms.atom import Operator, Refused, operators_in
from dro_toolkit.atoms.conditioning import collapse_notes, is_conditional
from dro_toolkit.atoms.sides import unguarded
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.planning.counterpart import Step


@dataclass(frozen=True)
class Explanation:
    """How one operator was turned into a counterpart."""

    atom: str
    """The operator and its argument, as text."""
    exact: bool
    """False if the value is only a bound on the safe side."""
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
        return {
            "result": "exact" if self.exact else "safe bound",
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
    wrong = unguarded(roots)
    return Report(tuple(_explanation(a, id(a.plan) in wrong) for a in operators_in(*roots)))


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


def _explanation(atom: Operator, wrong_side: bool) -> Explanation:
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
    elif not atom.plan.inputs and atom.parameters():
        notes.append("It is a constant, found by one solve when it is first read.")
    if wrong_side:
        side = "an upper" if atom.plan.request.sense > 0 else "a lower"
        notes.append(
            f"Not safe here: it is {side} bound and a constraint holds it from the other side, so "
            "the true value may break that constraint. Check it with method='exact'."
        )
    text, used = " ".join(atom.name().split()), set(atom.atoms())
    return Explanation(
        text if len(text) <= 120 else f"{text[:115]} ...)",
        counterpart.exact,
        " + ".join(dict.fromkeys(step.method for step in steps)),
        "; ".join(dict.fromkeys(step.reference for step in steps)),
        tuple(dict.fromkeys(notes)),
        0 if isinstance(atom, Refused) else _added_variables(atom),
        tuple(name for name, atoms in ATOMS_BY_CONE.items() if used.intersection(atoms)),
        tuple(dict.fromkeys(str(reason) for step in steps for reason in step.reasons)),
    )


def _added_variables(atom: Operator) -> int:
    total, seen, stack = 0, set(map(id, atom.plan.variables)), list(atom.args)
    while stack:
        node = stack.pop()
        if id(node) not in seen and not node.is_constant():
            seen.add(id(node))
            total += node.size if not node.args or not node.is_atom_affine() else 0
            stack.extend(node.args)
    return total
