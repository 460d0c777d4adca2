"""Statistics of observations and of scipy.stats laws. Nothing here knows about sets."""
