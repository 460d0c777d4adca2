"""A piece of the user's expression as short text, for messages."""

from __future__ import annotations

import cvxpy as cp

_DEEPEST, _MOST_NODES = 100, 20_000


def shown(expr: cp.Expression, width: int = 160) -> str:
    """At most about ``width`` characters; the atom's name alone if CVXPY cannot print it."""
    short, level, nodes = f"{type(expr).__name__}(...)", [expr], 0
    for _ in range(_DEEPEST):
        level = [arg for node in level for arg in getattr(node, "args", ())]
        nodes += len(level)
        if not level or nodes > _MOST_NODES:
            break
    if level:
        return short
    try:
        text = " ".join(str(expr).split())
    except TypeError:  # CVXPY fails on an index such as z[None].
        return short
    return text if len(text) <= width else f"{text[: width - 60]} ... {text[-50:]}"
