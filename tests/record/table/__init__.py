"""Small named cases that between them select every rule, one family of sets a file."""

from tests.record.table import (
    balls,
    chebyshev,
    conditional,
    estimated,
    independent,
    mean_mad,
    shapes,
    supports,
)

_FAMILIES = (mean_mad, independent, chebyshev, estimated, conditional, balls, shapes, supports)
_LISTED = [case for family in _FAMILIES for case in family.CASES]
CASES = {case.name: case for case in _LISTED}
assert len(CASES) == len(_LISTED), "Two cases have the same name."


def matching(parts):
    """The names that hold one of these texts; all names if there is none."""
    return [name for name in CASES if not parts or any(part in name for part in parts)]
