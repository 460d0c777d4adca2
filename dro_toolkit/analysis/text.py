"""A piece of the user's expression as short text, in the user's own terms, for messages."""

from __future__ import annotations

import re
from typing import Any

import cvxpy as cp

from dro_toolkit._cvxpy import FUNCTION_NAMES, IMPLICIT_ATOMS, function_name

_DEEPEST, _MOST_NODES = 100, 20_000

_SPECIAL_CASES = {
    ("power", "2"): "square",
    ("power", "0.5"): "sqrt",
    ("power", "-1"): "inv_pos",
    ("pnorm", "2"): "norm",
}
_HIDDEN = "_dro_hidden"


def shown(expr: Any, width: int = 160) -> str:
    """At most about ``width`` characters; the atom's name alone if CVXPY cannot print it."""
    if expr is None:
        return "A term"
    short, level, nodes = f"{function_name(expr)}(...)", [expr], 0
    for _ in range(_DEEPEST):
        level = [arg for node in level for arg in getattr(node, "args", ())]
        nodes += len(level)
        if not level or nodes > _MOST_NODES:
            break
    if level:
        return short
    try:
        text = _as_written(" ".join(str(expr).split()))
    except TypeError:  # CVXPY fails on an index such as z[None].
        return short
    return text if len(text) <= width else f"{text[: width - 60]} ... {text[-50:]}"


def type_name(value: Any) -> str:
    """The name of a type; ``Expression`` for all the classes of atoms, which no user names."""
    is_atom = isinstance(value, cp.Expression) and value.args
    return "Expression" if is_atom else type(value).__name__


def hidden(variable: cp.Variable) -> cp.Variable:
    """Mark a variable that the package puts into the user's expression."""
    setattr(variable, _HIDDEN, True)
    return variable


def is_hidden(leaf: cp.Expression) -> bool:
    """Whether the user never made this leaf."""
    return hasattr(leaf, _HIDDEN)


def leaf_name(leaf: cp.Expression) -> str:
    """The name of a variable or a parameter. The hidden ones are those of decision rules."""
    return "A DecisionRule" if is_hidden(leaf) else str(leaf.name())


def _as_written(text: str) -> str:
    """Rewrite each call in CVXPY's text, from the inside out."""
    calls: list[list[str]] = [[""]]
    for token in re.split(r"(\b\w+\(|[()])", text):
        if token.endswith("("):
            calls.append([token[:-1]])
        elif token == ")" and len(calls) > 1:
            name, *inside = calls.pop()
            calls[-1].append(_call(FUNCTION_NAMES.get(name, name), "".join(inside)))
        else:
            calls[-1].append(token)
    return "(".join(map("".join, calls))


def _call(name: str, inside: str) -> str:
    if name in IMPLICIT_ATOMS:
        operand = re.sub(r", \([\d, ]*\)$", "", inside)
        return f"({operand})" if " + " in operand else operand
    operand, _, last = inside.rpartition(", ")
    if special := _SPECIAL_CASES.get((name, last.removesuffix(".0"))):
        return f"{special}({operand})"
    return f"{name}({inside.removesuffix(', None, False')})"
