"""Rules that use a region for the mean: `IntervalMAD` and `DelageYe`."""
