"""Judge decisions out of sample: simulation, sweeps and cross-validation."""
