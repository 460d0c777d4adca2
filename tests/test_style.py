"""Two habits of the source that no linter checks."""

import ast
import re
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "dro_toolkit"
SOURCES = {path: path.read_text(encoding="utf-8") for path in sorted(PACKAGE.rglob("*.py"))}


def test_small_numbers_have_names():
    """A tolerance inside a function hides its purpose; a default in a signature has its name."""
    bare = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path, text in SOURCES.items()
        for function in ast.walk(ast.parse(text))
        if isinstance(function, ast.FunctionDef)
        for statement in function.body
        for node in ast.walk(statement)
        if isinstance(node, ast.Constant)
        and isinstance(node.value, float)
        and 0 < node.value < 1e-3
    ]
    assert bare == []


def test_only_the_sets_read_their_private_attributes():
    private = re.compile(r"\.set\._|(?<!self)\._(data|freeze|ends)\b")
    readers = [
        str(path.relative_to(PACKAGE))
        for path, text in SOURCES.items()
        if not {"sets", "applications"} & set(path.relative_to(PACKAGE).parts)
        and private.search(text)
    ]
    assert readers == []
