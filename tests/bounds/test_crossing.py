"""The quantile search on tails whose quantiles are known."""

import numpy as np
import pytest

from dro_toolkit.bounds.crossing import Bracket, crossing, narrowed
from dro_toolkit.errors import SolveError


def cantelli(level):
    return 1 / (1 + np.maximum(level, 0) ** 2)


def stairs(level):
    return np.select([level < 1, level < 3], [1.0, 0.25], 0.0)


@pytest.mark.parametrize("levels_at_once", [1, 7])
@pytest.mark.parametrize(
    ("tail", "expected"), [(cantelli, [1, np.sqrt(3), 3]), (stairs, [1, 1, 3])]
)
def test_each_row_keeps_its_quantile_in_the_bracket(tail, expected, levels_at_once):
    eps, bracket = np.array([0.5, 0.25, 0.1]), Bracket(np.full(3, -7.0), np.full(3, 50.0))
    low, high = narrowed(
        lambda _, x: tail(x), eps, bracket, np.full(3, 1e-9), levels_at_once=levels_at_once
    )
    assert (tail(low) > eps).all() and (tail(high) <= eps).all()
    assert high == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("start", [-40.0, 0.0, 500.0])
def test_a_smooth_tail_takes_few_trials_from_any_start(start):
    tried = []

    def tail(level):
        tried.append(level)
        return cantelli(level), -level

    low, high = crossing(tail, 0.1, start, 1.0, 1e-10)
    assert high.level == pytest.approx(3, abs=1e-10)
    assert (low.witness, high.witness) == (-low.level, -high.level)
    assert len(tried) < 30  # Bisection alone takes over 40.


def test_a_tail_that_never_falls():
    low, high = crossing(lambda _: (1.0, None), 0.1, 0.0, 1.0, 1e-6, ceiling=5.5)
    assert low.level == high.level == 5.5
    with pytest.raises(SolveError, match="No threshold"):
        crossing(lambda _: (1.0, None), 0.1, 0.0, 1.0, 1e-6)
