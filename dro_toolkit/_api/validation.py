"""Public names: validation."""

from dro_toolkit.data.cross_validation import cross_validate

__all__ = ["cross_validate"]
