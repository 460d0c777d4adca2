"""Public names: tails."""

__all__: list[str] = []
