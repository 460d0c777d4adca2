"""Public names: bracket."""

__all__: list[str] = []
