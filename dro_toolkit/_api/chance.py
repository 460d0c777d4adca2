"""Public names: chance."""

__all__: list[str] = []
