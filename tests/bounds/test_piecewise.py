"""Piecewise polynomials against the same formulas evaluated point by point."""

import numpy as np
import pytest
from scipy.integrate import quad

from dro_toolkit.bounds.piecewise import RAW, STANDARD, Piecewise


def sampled(functions, points):
    rows = np.arange(functions.size)[:, None]
    return np.array([functions.take(row).sampled(points) for row in rows])


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_sums_and_maxima_of_ragged_runs(scale):
    rng = np.random.default_rng(0)
    intercepts, slopes = scale * rng.normal(size=23), rng.normal(size=23)
    widths, counts, weights = np.array([1, 7, 2, 5, 8]), np.array([3, 2]), rng.normal(size=5)
    maxima = Piecewise.lines(intercepts, slopes).reduced(Piecewise.maximum, widths)
    sums = (maxima * weights).reduced(Piecewise.__add__, counts)
    x = scale * np.linspace(-9, 9, 301)
    lines = intercepts[:, None] + np.outer(slopes, x)
    weighted = weights[:, None] * np.maximum.reduceat(lines, np.cumsum(widths) - widths)
    expected = np.add.reduceat(weighted, [0, 3])
    assert sampled(sums, x) == pytest.approx(expected, abs=1e-12 * scale)
    assert sampled(sums.positive_part(), x) == pytest.approx(expected.clip(0), abs=1e-12 * scale)
    assert (sampled(sums.nonnegative(), x) == (expected >= 0)).all()


@pytest.mark.parametrize("precision", [RAW, STANDARD])
def test_a_plateau_is_at_its_level_despite_rounding(precision):
    hinges = Piecewise.lines([-1000.3, -1000.7], [1, 1], precision).positive_part()
    layer = (hinges * np.array([1, -1])).reduced(Piecewise.__add__, np.array([2])) - 0.4
    x = np.array([1000.5, 1000.7, 1001, 1e18])
    assert layer.nonnegative().sampled(x).tolist() == [0, 1, 1, 1]
    assert not layer.nonnegative(strict=True).sampled(x).any()


def test_a_double_root_is_one_point():
    line = Piecewise.lines(-0.3, 1, STANDARD)
    touching = (line * line * -1.0).nonnegative()
    assert touching.knots == pytest.approx([0.3], abs=1e-12)
    assert touching.sampled(np.array([0.29, 0.3, 0.31])).tolist() == [0, 1, 0]


def test_the_integral_and_the_mirror_image_of_a_function_that_jumps():
    line = Piecewise.lines(0.5, 1, STANDARD)
    function = (line * line).maximum(line * -2.0) * Piecewise.indicator(-3, 1)

    def formula(x):
        return max((x + 0.5) ** 2, -2 * x - 1) * (-3 <= x <= 1)

    for x in (-4, -3, -1, 0, 0.4, 1, 2):
        area = quad(formula, 0, x, points=[-3, -2.5, -0.5, 1])[0]
        assert function.integral().at(x) == pytest.approx(area, abs=1e-10)
        assert function.mirrored().at(-x) == pytest.approx(formula(x), abs=1e-12)
