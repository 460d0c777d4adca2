"""Rules that use the support alone: the worst value."""
