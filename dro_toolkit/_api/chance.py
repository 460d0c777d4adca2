"""Public names: chance."""

from dro_toolkit.atoms.chance import chance

__all__ = ["chance"]
