import pickle

import numpy as np
import pytest
from scipy import optimize, stats

from dro_toolkit.applications import Project
from dro_toolkit.applications.project import _critical
from dro_toolkit.errors import InvalidArgumentError, TooLargeError
from tests.oracles import project as oracle

BRIDGE = {"activity": list("ABCDE"), "predecessors": ["", "", "A", "A", "B, C"]}


def bridge(**columns):
    return Project({**BRIDGE, "lower": 0, "mean": 1, "upper": 2, **columns})


@pytest.mark.parametrize(
    ("mad", "best", "worst"), [(2 / 3, 3.21875, 3.3251029), ((2 / 3) ** 0.5, 3.3170759, 3.3983371)]
)
def test_table_6_4_of_the_thesis(mad, best, worst):
    result = bridge(mad=mad, beta=0.5).expected_duration()
    assert result.exact and result.gap == 0
    assert (result.pert, result.best, result.worst) == pytest.approx((3, best, worst), abs=1e-7)
    assert result.pert_path == ["A", "C", "E"]
    assert (result.critical, result.critical_paths) == (list("ABCDE"), 3)
    assert result.bounds["worst"].estimate is None


@pytest.mark.parametrize("seed", range(60))
def test_exact_figures_and_critical_paths_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    table = oracle.random_table(rng, 1 + seed % 9, rng.uniform(0.1, 0.6), whole=seed % 2)
    result = Project(table).expected_duration()
    assert result.exact
    for name, value in oracle.figures(table).items():
        assert getattr(result, name) == pytest.approx(value, rel=1e-11)
    paths = oracle.critical_paths(table)
    assert result.critical_paths == len(paths)
    assert result.critical == np.array(table["activity"])[paths.any(axis=0)].tolist()


@pytest.mark.parametrize("seed", range(8))
def test_past_the_limit_the_figures_are_safe_and_labelled(seed):
    table = oracle.random_table(np.random.default_rng(seed), 10, 0.25, whole=seed % 2)
    result = Project(table).expected_duration(max_states=2, samples=4000)
    truth = oracle.figures(table)
    assert not result.exact
    assert result.best <= truth["best"] + 1e-10
    assert result.worst >= truth["worst"] - 1e-10
    assert result.worst_without_mad >= truth["worst_without_mad"] - 1e-10
    for name, bounds in result.bounds.items():
        assert bounds.lower - 1e-10 <= truth[name] <= bounds.upper + 1e-10
        if not bounds.exact:
            assert bounds.lower <= bounds.estimate <= bounds.upper
            assert abs(bounds.estimate - truth[name]) <= 4 * bounds.standard_error + 1e-3
    assert "safe upper bound" in str(result) and "Monte Carlo" in str(result)


def test_two_long_chains_get_a_narrow_bracket_around_the_true_value():
    rng = np.random.default_rng(0)
    spread = rng.integers(50, 300, 40)
    table = {
        "activity": range(40),
        "predecessors": [[j - 2] if j > 1 else [] for j in range(40)],
        **{"lower": 400 - spread, "mean": 400, "upper": 400 + spread, "mad": spread, "beta": 0.5},
    }
    difference = np.ones(1)
    for s in spread:
        difference = np.convolve(difference, np.r_[0.5, np.zeros(2 * s - 1), 0.5])
    truth = 8000 + difference @ np.abs(np.arange(len(difference)) - spread.sum()) / 2
    bounds = Project(table).expected_duration(max_states=3000, samples=2000).bounds["worst"]
    assert bounds.lower <= truth <= bounds.upper
    assert 0 < bounds.gap < 0.01
    assert Project(table).expected_duration().worst == pytest.approx(truth, rel=1e-11)


def test_the_cases_are_extreme_over_all_laws_on_a_grid():
    """One uncertain activity races a certain one, so the problem is an LP in the law."""
    grid = np.linspace(1, 9, 161)
    rows, values = [np.ones_like(grid), grid, np.abs(grid - 3), grid >= 3], [1, 3, 1.2, 0.4]
    for rival in (2.5, 3.5, 5):
        a = {"predecessors": [], "range": (1, 9), "mean": 3, "mad": 1.2, "beta": 0.4}
        b = {"predecessors": [], "range": (rival, rival), "mean": rival}
        result = Project({"a": a, "b": b}).expected_duration()
        for name, sign, known in (("best", 1, 4), ("worst", -1, 3), ("worst_without_mad", -1, 2)):
            cost = sign * np.maximum(grid, rival)
            optimum = optimize.linprog(cost, A_eq=rows[:known], b_eq=values[:known]).fun
            assert getattr(result, name) == pytest.approx(sign * optimum)


@pytest.mark.parametrize("seed", range(5))
def test_without_beta_the_best_case_holds_for_every_beta(seed):
    rng = np.random.default_rng(seed)
    table = oracle.random_table(rng, 6, 0.2)
    result = Project({**table, "beta": None}).expected_duration()
    assert result.bounds["worst"].exact
    lower, mean, upper, mad = (np.array(table[c]) for c in ("lower", "mean", "upper", "mad"))
    least, most = mad / (2 * (upper - mean) + 1e-300), 1 - mad / (2 * (mean - lower) + 1e-300)
    for _ in range(20):
        beta = least + rng.choice([0, 0.3, 0.7, 1], 6) * (most - least)
        assert result.pert <= result.best <= oracle.figures({**table, "beta": beta})["best"] + 1e-12


def test_an_unknown_beta_is_labelled_unless_it_cannot_matter():
    result = bridge(mad=2 / 3).expected_duration()
    assert not result.exact and "give beta" in str(result)
    assert 3 < result.best < 3.21875
    assert bridge(mad=1).expected_duration().exact
    assert bridge(mad=0).expected_duration().worst == 3


@pytest.mark.parametrize("likely", [2, 3, 7, 12])
def test_three_estimates_mean_perts_beta_law(likely):
    table = [{"task": 1, "predecessors": [], "optimistic": 2, "likely": likely, "pessimistic": 12}]
    row = Project(table).to_frame().loc[1]
    mean = (14 + 4 * likely) / 6
    position = (mean - 2) / 10
    total = optimize.brentq(lambda t: stats.beta.std(position * t, t - position * t) - 1 / 6, 1, 20)
    law = stats.beta(position * total, (1 - position) * total, loc=2, scale=10)
    assert row["mean"] == pytest.approx(mean)
    assert row["mad"] == pytest.approx(2 * law.expect(lambda x: x - mean, lb=mean))
    assert row["beta"] == pytest.approx(law.sf(mean))


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_unit_of_time_does_not_matter(unit):
    table = oracle.random_table(np.random.default_rng(3), 8, whole=True)
    scaled = {c: unit * np.array(table[c]) for c in ("lower", "mean", "upper", "mad")}
    plain, other = (Project(t).expected_duration() for t in (table, {**table, **scaled}))
    assert (other.best, other.worst) == pytest.approx(
        (unit * plain.best, unit * plain.worst), abs=0, rel=1e-11
    )
    assert other.exact and other.critical_paths == plain.critical_paths


@pytest.mark.parametrize("upper", [3, 5, 6, 7, 10])
def test_a_best_case_with_weight_on_zero(upper):
    project = bridge(upper=upper, mad=2 * (upper - 1) / upper)
    rough = project.expected_duration(max_states=1, samples=100)
    assert rough.best - 1e-12 <= project.expected_duration().best <= rough.worst + 1e-12


def test_a_project_that_takes_no_time():
    result = bridge(mean=0, upper=0, mad=0).expected_duration()
    assert result.exact and result.worst_without_mad == 0 and result.critical_paths == 3


def test_stages_in_series_add_up():
    predecessors = [[j // 2 * 2 - 2, j // 2 * 2 - 1] if j > 1 else [] for j in range(140)]
    table = {"activity": range(140), "predecessors": predecessors, "mad": 1}
    result = Project({**table, "lower": 0, "mean": 1, "upper": 2}).expected_duration()
    assert result.exact and result.worst == pytest.approx(70 * 1.5)
    assert result.critical_paths == 2**70 and "at least 1e21 paths" in str(result)


@pytest.mark.parametrize("seed", range(3))
def test_a_search_cut_short_keeps_every_critical_activity(seed, monkeypatch):
    table = oracle.random_table(np.random.default_rng(seed), 12, 0.4)
    full = Project(table).expected_duration()
    monkeypatch.setattr(_critical, "MAX_CELLS", 0)
    cut = Project(table).expected_duration()
    assert cut.critical_paths is None and "At most" in str(cut)
    assert set(cut.critical) >= set(full.critical)
    assert cut.worst == pytest.approx(full.worst, rel=1e-11)


def test_results_repeat_and_pickle():
    project = pickle.loads(pickle.dumps(bridge(mad=0.5, beta=0.5)))
    result = project.expected_duration(max_states=1, samples=100)
    assert pickle.loads(pickle.dumps(result)) == project.expected_duration(
        max_states=1, samples=100
    )


@pytest.mark.parametrize("bad", [{"max_states": 0}, {"samples": 1}, {"rng": "seed"}])
def test_bad_settings(bad):
    with pytest.raises(InvalidArgumentError, match=next(iter(bad))):
        bridge(mad=0.5).expected_duration(**bad)


def test_the_size_limit():
    with pytest.raises(TooLargeError, match="3,001 activities"):
        bridge(activity=range(3001), predecessors=None, mad=0.5)


def test_frame_and_plots():
    from matplotlib.figure import Figure

    project = bridge(mad=0.5, beta=0.5, mean=[1, 1, 1, 0.5, 1], upper=[2, 2, 2, 1, 2])
    result = project.expected_duration(max_states=1, samples=100)
    frame = result.to_frame()
    assert frame["value"].tolist() == [3, result.best, result.worst, result.worst_without_mad]
    top, bottom = Figure().subplots(2)
    drawn = {x for line in result.plot(top).lines for x in line.get_xdata()}
    assert drawn >= set(frame["value"])
    bars = result.plot_schedule(bottom).patches
    assert len(bars) == 5 and max(bar.get_x() + bar.get_width() for bar in bars) == result.pert
