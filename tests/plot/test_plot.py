import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import dro_toolkit as dro


@pytest.fixture
def ax():
    return Figure().subplots()


def texts(ax):
    ax.figure.draw_without_rendering()
    return [text.get_text().strip() for text in ax.get_legend().get_texts()]


def test_extras_are_imported_only_when_used():
    code = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "pandas", "tqdm"]))
import dro_toolkit as dro
z = dro.Uncertain(dro.MeanMAD.from_samples([1, 2, 6], 0, 9))
print(dro.simulate(z, [1, 3]).mean)
for call in (lambda: dro.plot.tail_bounds(z), lambda: dro.sweep(dict, {"a": [1]})):
    try:
        call()
    except dro.DROError as error:
        print(error)
"""
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert all(part in shown.stdout for part in ("2.0", "dro_toolkit[plot]", "dro_toolkit[data]"))


def test_tail_bounds(ax):
    levels = np.linspace(-3, 3, 7)
    assert dro.plot.tail_bounds(dro.Chebyshev(0, 1), [-1, 1], thresholds=levels, ax=ax) is ax
    upper, lower, data = ax.lines
    np.testing.assert_allclose(upper.get_ydata(), 1 / (1 + np.maximum(levels, 0) ** 2))
    np.testing.assert_allclose(lower.get_ydata(), 1 - 1 / (1 + np.minimum(levels, 0) ** 2))
    np.testing.assert_array_equal(data.get_xydata(), [[-3, 1], [-1, 1], [1, 0.5], [3, 0]])
    z = dro.Uncertain(dro.Chebyshev([0, 0], np.eye(2)))
    dro.plot.tail_bounds(z @ [1, 2], label="_$\\x$", ax=ax)
    assert texts(ax) == ["Chebyshev", "data", "_\\$\\x\\$"]
    with pytest.raises(dro.DROError, match="scalar"):
        dro.plot.tail_bounds(z, ax=ax)


def test_worst_case(ax):
    z = dro.Uncertain(dro.MeanMAD(pd.Series([5, 5, 2], list("abc")), 1.5, 0, 10, independent=True))
    cost = dro.sup_expectation(cp.pos(cp.sum(z) - 12))
    assert dro.plot.worst_case(cost, "a", ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 0.15], [5, 0.7], [10, 0.15]])
    ax.clear()
    dro.plot.worst_case(cost, ["c", "a"], ax=ax)
    assert ax.get_xlabel() == "c" and set(ax.collections[0].get_offsets()[:, 0]) == {0, 2, 10}
    ax.clear()
    assert len(dro.plot.worst_case(cost, ax=ax).collections) == 3
    ax.clear()
    assert (
        dro.plot.worst_case(dro.gaussian_copula(stats.norm(), 1), ax=ax).get_ylabel() == "density"
    )
    ax.clear()
    dro.plot.worst_case(dro.sup_expectation(cp.abs(dro.Uncertain(dro.MeanMAD(2, 1, 0)) - 3)), ax=ax)
    assert ax.get_xlim()[1] < 3 and "far away" in ax.get_title("right")


def test_price_of_robustness(ax):
    table = pd.DataFrame({"eps": [0.2, 0.01, 0.1], "value": [3, np.inf, 4]})
    dro.plot.price_of_robustness(table.assign(exact=[True, True, False]), "eps", nominal=2, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [np.nan, 4, 3])
    assert texts(ax) == ["safe bound", "no solution", "nominal"]
    with pytest.raises(dro.DROError, match="several rows"):
        dro.plot.price_of_robustness(pd.concat([table, table]), "eps", ax=ax)
    with pytest.raises(dro.DROError, match="has the columns"):
        dro.plot.price_of_robustness(table, "radius", ax=ax)


def test_out_of_sample(ax):
    z = dro.Uncertain(dro.MeanMAD(0, 1))
    results = {"robust": dro.simulate(2 * z, np.arange(10)), "flat": [1, 1, 1]}
    dro.plot.out_of_sample(results, eps=0.2, bounds={"robust": 20}, ax=ax)
    assert [line.get_xdata()[0] for line in ax.lines[::2]] == pytest.approx([9, 17, 1, 1])
    assert texts(ax) == ["mean", "CVaR at 0.2", "promised"]
    with pytest.raises(dro.DROError, match="must be a scalar"):
        dro.plot.out_of_sample(np.ones((5, 2)), ax=ax)


def test_the_first_setting_and_a_list_of_simulations_serve_by_default():
    table = pd.DataFrame({"eps": [0.1, 0.2], "value": [3, 2]})
    assert dro.plot.price_of_robustness(table).get_xlabel() == "eps"
    run = dro.simulate(dro.Uncertain(dro.Chebyshev(0, 1)), np.arange(30))
    assert len(dro.plot.out_of_sample([run, run]).get_yticks()) == 2
