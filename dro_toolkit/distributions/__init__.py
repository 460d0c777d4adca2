"""Laws that the package returns: they can be sampled, and listed where discrete."""
