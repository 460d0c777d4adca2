"""From a solution to evidence: simulation, sweeps and cross-validation."""
