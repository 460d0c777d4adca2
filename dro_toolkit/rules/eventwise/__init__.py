"""Rules that need only a set's description: one dual, one law, one conditioning."""
