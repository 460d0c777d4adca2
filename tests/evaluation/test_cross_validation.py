import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro_toolkit as dro

DEMAND = pd.Series(
    np.random.default_rng(3).gamma(3, 2, 23), pd.date_range("2020-01-01", periods=23)
)
validate = partial(dro.cross_validate, progress=False)


def newsvendor(rows, radius):
    z, q = dro.Uncertain(dro.Wasserstein(rows, radius, lower=0, upper=40)), cp.Variable()
    return cp.Problem(cp.Minimize(dro.sup_expectation(cp.maximum(q - z, 3.3 * (z - q)))))


def fixed_order(rows, q):
    z, order = dro.Uncertain(dro.Divergence(rows, 0.1, kind="tv")), cp.Variable()
    return cp.Problem(cp.Minimize(dro.sup_expectation(cp.abs(z - order))), [order == q])


@pytest.mark.parametrize("ordered", [False, True])
def test_scores_match_a_loop_by_hand(ordered):
    seen = []

    def model(rows, radius):
        seen.append(rows)
        return newsvendor(rows, radius)

    result = validate(model, DEMAND, {"radius": [0]}, folds=3, ordered=ordered)
    losses, held_out = [], []
    for rows, size in zip(seen, result.folds["rows"], strict=True):
        rest = DEMAND.drop(rows.index)[:size]
        q = np.quantile(rows, 3.3 / 4.3, method="inverted_cdf")
        losses.append(np.maximum(q - rest, 3.3 * (rest - q)))
        held_out += list(rest.index)
        assert (rows.index.max() < rest.index.min()) == ordered
    assert sorted(held_out) == list(DEMAND.index[6 if ordered else 0 :])
    assert list(result.folds["score"]) == pytest.approx([loss.mean() for loss in losses])
    assert result.table["score"][0] == pytest.approx(pd.concat(losses).mean())


def test_the_best_setting_follows_the_sense_of_the_objective():
    def profit(rows, q):
        problem = fixed_order(rows, q)
        return cp.Problem(cp.Maximize(7 - problem.objective.expr), problem.constraints)

    grid = {"q": [1, DEMAND.median(), 20]}
    for model in (fixed_order, profit):
        assert validate(model, DEMAND, grid, folds=2).best == {"q": DEMAND.median()}


def test_each_operator_is_read_on_the_held_out_rows_by_label():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=list("abc"))

    def model(rows):
        z = dro.Uncertain(dro.Wasserstein(rows[["c", "a"]], 0.1))
        w = dro.Uncertain(dro.Chebyshev.from_samples(rows[["b"]]))
        tails = dro.sup_cvar(z, [0.2, 0.5]) @ [1, 10] + dro.sup_quantile(w[0], 0.3)
        return cp.Problem(cp.Minimize(tails - 2 * dro.inf_expectation(z[0])))

    late = frame[10:]
    expected = late.c.nlargest(2).mean() + 10 * late.a.nlargest(5).mean()
    expected += late.b.nlargest(4).min() - 2 * late.c.mean()
    result = validate(model, frame, [{}], folds=1, ordered=True)
    assert result.table["score"][0] == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["expression", "function"])
def test_a_score_of_ones_own(kind):
    def model(rows, radius):
        z = dro.Uncertain(dro.Wasserstein(rows, radius))
        score = z**2 if kind == "expression" else lambda held_out: np.mean(held_out**2)
        return cp.Problem(cp.Minimize(dro.sup_expectation(z))), score

    result = validate(model, list(DEMAND), {"radius": [2, 1]}, folds=2)
    assert list(result.table["score"]) == pytest.approx([np.mean(DEMAND**2)] * 2)
    assert result.best == {"radius": 2}


@pytest.mark.parametrize("chance", [True, False])
def test_a_cheap_setting_that_breaks_its_constraint_is_not_best(chance):
    def model(rows, radius):
        z, q = dro.Uncertain(dro.Wasserstein(rows, radius)), cp.Variable()
        held = dro.chance(z <= q, 0.2) if chance else dro.sup_expectation(z) <= q
        return cp.Problem(cp.Minimize(q), [held])

    rising = np.arange(20.0)
    result = validate(model, rising, {"radius": [0, 30, 11]}, folds=1, ordered=True)
    assert result.table["excess"][0] == pytest.approx(0.8 if chance else 10, rel=1e-4)
    assert result.best == {"radius": 11}
    hopeless = validate(model, rising, {"radius": [0]}, folds=1, ordered=True)
    with pytest.raises(dro.DROError, match="more cautious settings"):
        _ = hopeless.best


def test_a_setting_that_fails_on_one_fold_gets_no_score():
    def model(rows, q):
        if q == 5 and DEMAND.idxmax() not in rows:
            raise ValueError("<the hard fold>")
        problem = fixed_order(rows, q)
        return cp.Problem(problem.objective, [*problem.constraints, cp.Constant(q) <= 30])

    with pytest.warns(dro.DataWarning, match="2 of 3 settings failed"):
        result = validate(model, DEMAND, {"q": [5, 20, 40]}, folds=3)
    assert list(result.table["failed"]) == [1, 0, 3]
    assert list(result.table["score"].isna()) == [True, False, True]
    assert result.best == {"q": 20}
    assert set(result.folds["status"]) == {"error", "optimal", "infeasible"}
    alone = validate(model, DEMAND, {"q": [5]}, folds=3)
    with pytest.raises(dro.DROError, match="the hard fold"):
        _ = alone.best
    assert "&lt;the hard fold&gt;" in alone._repr_html_()


def test_the_seed_fixes_the_folds_whatever_the_executor():
    run = partial(validate, newsvendor, DEMAND, {"radius": [0, 5]}, folds=2)
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(run(seed=4).folds, run(seed=4, executor=pool).folds)
    assert not run(seed=4).folds.equals(run(seed=5).folds)


def test_a_fold_can_be_sent_to_another_process():
    class Pickling(ThreadPoolExecutor):
        def submit(self, *call):
            return super().submit(*pickle.loads(pickle.dumps(call)))

    with Pickling(1) as pool:
        result = validate(newsvendor, DEMAND, {"radius": [1]}, folds=2, executor=pool)
    assert result.best == {"radius": 1}


def test_a_fold_too_small_for_its_tail_draws_a_warning():
    def model(rows):
        return cp.Problem(cp.Minimize(dro.sup_cvar(dro.Uncertain(dro.Wasserstein(rows, 1)), 0.05)))

    with pytest.warns(dro.DataWarning, match="11 rows.*needs 20"):
        validate(model, DEMAND, [{}], folds=2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": 3}, "model is of type int"),
        ({"grid": [0, 0.1]}, "must name its setting"),
        ({"grid": {"score": [1]}}, "named 'score'"),
        ({"folds": 1}, "folds is 1"),
        ({"folds": 24}, "at most 23"),
        ({"data": ["a", "b"]}, "the text 'a'"),
        ({"data": DEMAND[::-1], "ordered": True}, "sort_index"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(dro.DROError, match=message):
        validate(**{"model": newsvendor, "data": DEMAND, "grid": {"radius": [0]}} | changes)


@pytest.mark.filterwarnings("ignore:Every point")
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda rows: 3.0, "must return a cp.Problem"),
        (lambda rows: cp.Problem(cp.Minimize(cp.abs(cp.Variable()))), "Nothing in the model"),
        (lambda rows: (newsvendor(rows, 0), lambda held_out: np.nan), "The score"),
        (lambda rows: newsvendor(rows, 0) + newsvendor(rows, 1), "2 Uncertain arrays"),
    ],
)
def test_a_model_that_cannot_be_scored_says_why(model, message):
    with pytest.raises(dro.DROError, match=message):
        _ = validate(model, DEMAND, [{}], folds=2).best
