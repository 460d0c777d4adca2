"""Import what the extras provide, only when it is needed."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from dro_toolkit.errors import DROError


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a module that comes with one of the package's extras."""
    try:
        return import_module(module)
    except ImportError:
        raise DROError(
            f"{purpose} needs {module.partition('.')[0]}: pip install 'dro_toolkit[{extra}]'."
        ) from None
