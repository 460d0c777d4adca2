"""Public names: robust."""

from dro_toolkit.atoms.robust import inf_value, robust, sup_value

__all__ = ["inf_value", "robust", "sup_value"]
