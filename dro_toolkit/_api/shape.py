"""Public names: shape."""

__all__: list[str] = []
