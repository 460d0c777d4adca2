"""Rules that use a mean, a mean absolute deviation and a range."""
