"""Refuse, on import, a CVXPY outside the range that pyproject.toml pins.

An installer does not keep that range: ``cvxpy-base`` is another distribution with the same files,
and writes over them. So the version is that of the imported module, not that of the metadata.
"""

from __future__ import annotations

import re

import cvxpy as cp

OLDEST, FIRST_UNKNOWN = (1, 9, 4), (1, 10)
REQUIREMENT = "cvxpy>={},<{}".format(*(".".join(map(str, v)) for v in (OLDEST, FIRST_UNKNOWN)))


def require_supported(version: str) -> None:
    """Raise ``ImportError``, with the way out, unless this version of CVXPY is in the range."""
    release = tuple(int(number) for number in re.findall(r"\d+", version)[:3])
    if OLDEST <= release < FIRST_UNKNOWN:
        return
    risk = "gives" if release < OLDEST else "may give"
    raise ImportError(
        f"dro_toolkit needs {REQUIREMENT}, but CVXPY {version} is imported from {cp.__file__}, "
        f"and that {risk} wrong worst cases. Another package may have replaced it, as those that "
        "depend on cvxpy-base do. To put it back, run\n"
        f'    pip install --force-reinstall --no-deps "{REQUIREMENT}"'
    )


require_supported(cp.__version__)
