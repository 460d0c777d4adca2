import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dro_toolkit as dro

pytestmark = pytest.mark.filterwarnings("error")
FRAME = pd.DataFrame({"gold": [1.0, 2, 3, 10], "<oil>": [4, 4, 6, 2]})
WHOLE_LINE = {"lower": -np.inf, "upper": np.inf}


def test_moments_and_labels():
    ambiguity = dro.MeanMADBeta.from_samples(FRAME, 0, pd.Series({"<oil>": 7, "gold": 12}))
    assert ambiguity.mean.to_dict() == {"gold": 4, "<oil>": 4}
    assert [list(v) for v in (ambiguity.mad, ambiguity.beta, ambiguity.upper)] == [
        [3, 1],
        [0.25, 0.75],
        [12, 7],
    ]
    for ddof in (0, 1):
        fitted_cov = dro.Chebyshev.from_samples(FRAME, ddof=ddof).cov
        pd.testing.assert_frame_equal(fitted_cov, FRAME.cov(ddof=ddof))
    assert dro.Chebyshev.from_samples(FRAME, correlations=False).cov is None
    assert dro.MeanMAD.from_samples(FRAME["gold"], 0, 10).mean == 4
    assert dro.Chebyshev.from_samples(np.arange(60).reshape(10, 2, 3)).shape == (2, 3)


def test_the_support_is_the_users_or_draws_a_warning():
    with pytest.warns(dro.DataWarning, match="understates.*Pass upper") as caught:
        ambiguity = dro.MeanMAD.from_samples(FRAME, lower=0)
    assert list(ambiguity.upper) == [10, 6] and caught[0].filename == __file__
    with pytest.raises(dro.InvalidSetError, match="column 'gold' of data, row 3 is 10, but upper"):
        dro.Chebyshev.from_samples(FRAME, upper=8)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_constant_and_two_valued_columns(scale):
    rows = np.column_stack([np.full(7, 0.1), [1000.1] * 2 + [1000.3] * 5]) * scale
    for kind in (dro.MeanMAD, dro.MeanMADBeta, dro.Chebyshev):
        ambiguity = kind.from_samples(rows, rows.min(axis=0), rows.max(axis=0))
        assert ambiguity.mean[0] == rows[0, 0]
        assert dro.sup_value(dro.Uncertain(ambiguity)).value == pytest.approx(rows.max(axis=0))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME.assign(x=[1, np.nan, 2, 3]), "column 'x' of data, row 1 is missing"),
        (FRAME.assign(x=pd.array([1, None, 2, 3], "Int64")), "column 'x' of data, row 1 is miss"),
        (FRAME.assign(x=np.nan), "column 'x' of data has only missing"),
        (FRAME.assign(x=[1, 2, np.inf, 3]), "column 'x' of data, row 2 is infinite"),
        (FRAME.assign(x=["1", "2", "3", "4"]), "column 'x' of data holds the text '1'"),
        (FRAME.assign(x=pd.date_range("2020", periods=4)), "column 'x' of data holds dates"),
        (FRAME.assign(x=pd.date_range("2020", periods=4, tz="UTC")), "'x' of data holds dates"),
        (FRAME.assign(x=pd.period_range("2020", periods=4)), "'x' of data holds the value"),
        (FRAME.assign(x=pd.to_timedelta([1, 2, 3, 4])), "'x' of data holds durations"),
        (FRAME.assign(x=pd.Categorical([1, 2, 1, 2])), "'x' of data holds categories"),
        (FRAME.assign(x=1j), "'x' of data holds complex"),
        (FRAME[["gold", "gold"]], "repeats the column 'gold'"),
        (FRAME.head(1), "has 1 row,"),
        (FRAME[[]], "no columns"),
        ([], "has 0 rows"),
        ([[1, 2], [3, "n/a"]], "column 1 of data holds the text 'n/a'"),
        ([[1, 2], [3, None]], "column 1 of data, row 1 is missing"),
        ([[1, 2], [3]], "differ in length"),
        (np.ma.masked_equal([[1, 2], [-99, 3]], -99), "column 0 of data, row 1 is missing"),
        (np.array(["2020", "2021"], "datetime64[ns]"), "holds dates"),
        ("returns.csv", "must be an array"),
        (3.0, "one observation a row"),
    ],
)
def test_doubtful_tables_are_refused(data, message):
    for kind in (dro.MeanMAD, dro.Chebyshev):
        with pytest.raises(dro.InvalidSetError, match=message):
            kind.from_samples(data)


def test_tables_that_can_be_read():
    data = {"a": [True, False, True], "b": [Decimal(1), 3, None], "c": pd.array([2, 4, 9], "Int8")}
    assert list(dro.MeanMAD.from_samples(data, 0, 9, missing="drop").mean) == [0.5, 2, 3]
    with pytest.warns(dro.DataWarning, match="like one row"):
        dro.Chebyshev.from_samples(FRAME.iloc[0])
    wide = np.random.default_rng(0).normal(size=(4, 9))
    with pytest.warns(dro.DataWarning, match="4 rows for 9 varying columns"):
        assert np.linalg.matrix_rank(dro.Chebyshev.from_samples(wide).cov) == 3
    with pytest.raises(dro.InvalidSetError, match="too few"), pytest.warns(dro.DataWarning):
        dro.Chebyshev.from_samples(wide, confidence=0.9)


def test_independence_is_doubted_only_with_cause():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 20))
    for rows in (x, np.exp(3 * x), x > 2.2):
        dro.MeanMAD.from_samples(rows, **WHOLE_LINE, independent=True)
    for other in (x[:, 1] + 0.4 * x[:, 0], x[:, 0] ** 2, x[:, 0] * x[:, 1]):
        frame = pd.DataFrame({"a": x[:, 0], "b": x[:, 2], "c": other})
        with pytest.warns(dro.DataWarning, match="'a' of data and column 'c'.*FactorModel"):
            dro.MeanMAD.from_samples(frame, **WHOLE_LINE, independent=True)


@pytest.mark.parametrize(
    ("law", "mad", "beta"),
    [
        (stats.norm(1e6, 1e-2), 1e-2 * np.sqrt(2 / np.pi), 0.5),
        (stats.expon(scale=1e-6), 2e-6 / np.e, 1 / np.e),
        (stats.uniform(2, 4), 1, 0.5),
        (stats.pareto(1.5), 2 * 3**-0.5 / 0.5, 3**-1.5),
        (stats.t(2), np.sqrt(2), 0.5),
        (stats.poisson(2), 8 * np.exp(-2), 1 - 3 * np.exp(-2)),
        (stats.bernoulli(0.3, loc=0.5), 0.42, 0.3),
        (stats.rv_discrete(values=([0, 1.5, 6], [0.5, 0.25, 0.25])), 2.0625, 0.25),
    ],
)
def test_from_distribution(law, mad, beta):
    ambiguity = dro.MeanMADBeta.from_distribution(law)
    assert (ambiguity.mean, ambiguity.mad, ambiguity.beta) == pytest.approx(
        (law.mean(), mad, beta), rel=1e-6
    )
    assert (ambiguity.lower, ambiguity.upper) == law.support()


def test_laws_of_vectors():
    ambiguity = dro.Chebyshev.from_distribution({"a": stats.expon(), "b": stats.uniform(0, 12)})
    assert ambiguity.cov is None and ambiguity.upper.to_dict() == {"a": np.inf, "b": 12}
    ambiguity = dro.Chebyshev.from_distribution(stats.norm([1, 2], scale=[3, 4]), independent=True)
    np.testing.assert_allclose(ambiguity.cov, [[9, 0], [0, 16]])
    shape = np.array([[2, 1], [1, 3]])
    for law, cov in [
        (stats.multivariate_normal([1, 2], shape), shape),
        (stats.multivariate_t([1, 2], shape, df=4), 2 * shape),
        (stats.dirichlet([1, 1]), np.array([[1, -1], [-1, 1]]) / 12),
    ]:
        np.testing.assert_allclose(dro.Chebyshev.from_distribution(law).cov, cov)
        with pytest.warns(dro.DataWarning, match="dependent"):
            dro.MeanMAD.from_distribution(law, independent=True)
    for law, message in [
        ([stats.norm(), stats.t(2)], r"law\[1\] has no finite variance"),
        (stats.cauchy(), "no finite mean"),
        (stats.gamma, "frozen"),
        (stats.norm(FRAME.mean(), FRAME.std()[::-1]), "pairs them by position"),
        (stats.norm(0, -1), "rejects"),
        ([1, 2], "frozen"),
    ]:
        with pytest.raises(dro.InvalidSetError, match=message):
            dro.Chebyshev.from_distribution(law)


@pytest.mark.parametrize("law", [stats.norm(3, 2), stats.expon(), stats.bernoulli(0.5)])
def test_coverage_of_the_mean_mad_set(law):
    rng, points = np.random.default_rng(0), law.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    mad, covered = np.abs(points - law.mean()).mean(), 0
    for rows in law.rvs((200, 60, 2), random_state=rng):
        ambiguity = dro.MeanMAD.from_samples(rows, **WHOLE_LINE, confidence=0.9)
        inside = (
            (ambiguity.mean_lower <= law.mean())
            & (law.mean() <= ambiguity.mean_upper)
            & (mad <= ambiguity.mad)
        )
        covered += np.all(
            inside & (np.abs(points - ambiguity.center).mean(axis=0) <= ambiguity.mad)
        )
    assert 0.9 <= covered / 200 < 1


@pytest.mark.parametrize("law", [stats.norm(), stats.expon(-1)])
def test_coverage_of_the_delage_ye_set(law):
    mixing, covered = np.array([[1, 0.5], [0, 20]]), 0
    for rows in law.rvs((100, 80, 2), random_state=0):
        ambiguity = dro.Chebyshev.from_samples(5 + rows @ mixing, confidence=0.8)
        gap = 5 - ambiguity.mean
        room = ambiguity.gamma2 * ambiguity.cov - mixing.T @ mixing - np.outer(gap, gap)
        near = gap @ np.linalg.solve(ambiguity.cov, gap) <= ambiguity.gamma1
        covered += near and np.linalg.eigvalsh(room)[0] >= 0
    assert 0.8 <= covered / 100 < 1


def test_the_sets_shrink_with_more_data():
    rows = np.random.default_rng(0).uniform(size=(4000, 2))
    ambiguity = dro.Chebyshev.from_samples(
        np.column_stack([rows, rows.sum(axis=1)]), confidence=0.8
    )
    assert ambiguity.gamma1 < 0.003 and 1 < ambiguity.gamma2 < 1.1
    usual, sure = (
        dro.MeanMAD.from_samples(rows, 0, 1, confidence=0.95, guaranteed=g) for g in (False, True)
    )
    assert np.all(usual.mad < 0.26) and np.all(usual.mean_upper - usual.mean_lower < 0.03)
    assert np.all(usual.mad < sure.mad) and np.all(sure.mad < 0.32)


def test_a_guarantee_covers_an_event_that_was_never_seen():
    with pytest.warns(dro.DataWarning, match="constant"):
        dro.MeanMAD.from_samples(np.zeros(50), 0, 1, confidence=0.95)
    ambiguity = dro.MeanMAD.from_samples(np.zeros(50), 0, 1, confidence=0.95, guaranteed=True)
    assert (1 - ambiguity.mean_upper) ** 50 <= 0.05 and ambiguity.mad >= 2 * ambiguity.mean_upper
    for keywords in ({"confidence": 95}, {"confidence": 0.9, "guaranteed": True}):
        with pytest.raises(dro.DROError, match="confidence is 95|bounded support"):
            dro.MeanMAD.from_samples(FRAME, 0, np.inf, **keywords)


def test_sets_display_with_their_labels_escaped():
    with warnings.catch_warnings(action="ignore"):
        shown = [
            dro.MeanMAD.from_samples(FRAME),
            dro.MeanMAD.from_samples(FRAME, confidence=0.9),
            dro.Chebyshev.from_samples(FRAME),
            dro.Box(FRAME.min(), FRAME.max()),
            dro.Wasserstein(FRAME, 0.1),
            dro.estimate_moments(FRAME),
        ]
    for item in shown:
        assert "&lt;oil&gt;" in item._repr_html_() and "<oil>" not in item._repr_html_()
    assert dro.MeanMAD(np.zeros((100, 100)), None)._repr_html_().count("<tr>") == 22
