"""Cones, conic regions, their scaling, and the solves that the package runs itself."""
