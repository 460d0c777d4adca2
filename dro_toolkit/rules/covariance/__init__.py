"""Rules that use a mean and second moments."""
