"""Public names: conditional."""

__all__: list[str] = []
