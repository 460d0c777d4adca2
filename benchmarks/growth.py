"""Draw how time grows with size: ``python -m benchmarks.growth [FILE]``."""

import sys
from pathlib import Path
from unittest import mock

import cvxpy as cp
import matplotlib.pyplot as plt

from benchmarks.cases import budget_lp, inventory, moment_portfolios, newsvendor, wasserstein
from benchmarks.harness import timed

CURVES = [
    (newsvendor.CASES[0], "items", (30, 100, 300, 1000, 3000, 10_000)),
    (moment_portfolios.CASES[0], "assets", (100, 300, 1000, 3000, 10_000, 30_000, 100_000)),
    (moment_portfolios.CASES[1], "assets", (20, 40, 100, 200, 400, 800)),
    (wasserstein.CASES[0], "samples", (50, 250, 1000, 2500, 10_000)),
    (budget_lp.CASES[0], "variables", (20, 40, 70, 100, 150, 200)),
    (inventory.CASES[0], "periods", (3, 4, 5, 6, 7, 8)),
]


def built_only(side):
    """The same side without its solve: the time that the operators themselves take."""

    def build(data):
        with mock.patch.object(cp.Problem, "solve", return_value=0.0):
            return side(data)

    return build


def draw(path):
    figure, grid = plt.subplots(2, 3, figsize=(11, 6.2), layout="constrained")
    for axes, (case, unit, sizes) in zip(grid.flat, CURVES, strict=True):
        instances = [case.data(size) for size in sizes]
        for label, side, style in (
            ("toolkit, whole", case.toolkit, "C0o-"),
            ("by hand, whole", case.by_hand, "C1s--"),
            ("toolkit, building only", built_only(case.toolkit), "C2^:"),
        ):
            seconds = [min(timed(side, data)[1] for _ in range(3)) for data in instances]
            axes.plot(sizes, seconds, style, label=label, markersize=4)
        scale = "linear" if unit == "periods" else "log"
        axes.set(title=case.name, xlabel=unit, ylabel="seconds", xscale=scale, yscale="log")
        if scale == "log" and sizes[-1] <= 50 * sizes[0]:
            axes.set_xticks(sizes, labels=map(str, sizes))
            axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    grid[0, 0].legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    draw(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent.parent / "docs" / "growth.png")
