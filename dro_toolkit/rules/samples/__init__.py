"""Rules that use observations: Wasserstein and divergence balls."""
