"""Closed forms in NumPy and SciPy, vectorised."""
