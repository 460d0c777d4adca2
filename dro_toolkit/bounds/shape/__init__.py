"""Bounds for ``z = mode + T * Z``, where only two moments of ``Z`` are known."""
