"""Public names by topic."""
