"""Speed and memory of the toolkit, as ratios within one run: ``python -m benchmarks``."""
