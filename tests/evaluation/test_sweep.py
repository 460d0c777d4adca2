import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro_toolkit as dro
from dro_toolkit.evaluation.parcel import Parcel


def newsvendor(mad, least=0):
    demand = dro.Uncertain(dro.MeanMAD(5, mad, 0, 10))
    q = cp.Variable(name="order")
    cost = dro.sup_expectation(cp.maximum(q - demand, 5 * (demand - q)))
    return cp.Problem(cp.Minimize(cost), [q >= least, q <= 10])


def test_a_failed_point_is_a_row(capsys):
    table = dro.sweep(newsvendor, {"mad": [1.5, 9, 1], "least": [0, 11]})
    assert list(table.columns) == ["mad", "least", "status", "value", "exact", "order", "error"]
    assert list(table.status) == [
        "optimal",
        "infeasible",
        "error",
        "error",
        "optimal",
        "infeasible",
    ]
    np.testing.assert_allclose(table.value, [4.5, np.inf, np.nan, np.nan, 3, np.inf])
    np.testing.assert_allclose(table.order, [5, np.nan, np.nan, np.nan, 5, np.nan])
    assert table.error[2].startswith("InvalidSetError: mad is 9") and table.error[0] == ""
    assert "sweep" in capsys.readouterr().err


def test_results_are_read_after_the_solve():
    x, target = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)))

    def model(value):
        target.value = value
        return problem, {"x": x, "ratio": lambda: 1 / round(x.value[0])}

    table = dro.sweep(model, [{"value": 2}, {"value": 0}], progress=False)
    np.testing.assert_allclose(np.stack(table.x), [[2, 2], [0, 0]], atol=1e-6)
    assert table.ratio[0] == 0.5 and table.error[1].startswith("ZeroDivisionError")
    np.testing.assert_allclose(table.result_value, 0, atol=1e-6)


def test_an_inaccurate_solve_gives_no_number():
    options = {"solver": cp.CLARABEL, "solver_options": {"max_iter": 1}, "progress": False}
    with pytest.warns(UserWarning, match="inaccurate"):
        table = dro.sweep(newsvendor, {"mad": 1}, **options)
    assert table.status[0] == "user_limit" and np.isnan(table.value[0])


def test_kinds_of_grid():
    def join(n, name):
        return name * n

    for grid in [{"n": range(1, 3), "name": "ab"}, pd.DataFrame({"n": [1, 2], "name": "ab"})]:
        assert list(dro.sweep(join, grid, progress=False).value) == ["ab", "abab"]
    with pytest.warns(dro.DataWarning, match="Every point.*unexpected keyword"):
        dro.sweep(join, {"m": [1]}, progress=False)
    for grid, message in [
        ({"n": []}, "empty"),
        ([1, 2], "list of dicts"),
        ({"status": [1]}, "rename"),
        ({"n": range(10**4), "name": range(10**4)}, "limit"),
    ]:
        with pytest.raises(dro.DROError, match=message):
            dro.sweep(join, grid)


def test_common_draws():
    def draw(k, rng):
        return rng.random()

    for common, distinct in [(False, 3), (True, 1)]:
        table = dro.sweep(draw, {"k": [0, 0, 1]}, seed=1, common_draws=common, progress=False)
        assert table.value.nunique() == distinct


def seeded(executor):
    def fitted(rows, rng):
        demand = dro.Uncertain(dro.MeanMAD.from_samples(rng.uniform(0, 10, rows), 0, 10))
        q = cp.Variable(name="order")
        cost = dro.sup_expectation(cp.maximum(q - demand, 2 * (demand - q)))
        return cp.Problem(cp.Minimize(cost))

    return dro.sweep(fitted, {"rows": [20, 1, 20, 50]}, seed=7, executor=executor, progress=False)


def test_threads_give_the_same_table():
    expected = seeded(None)
    assert list(expected.status) == ["optimal", "error", "optimal", "optimal"]
    assert expected.value[0] != expected.value[2]
    with ThreadPoolExecutor(3) as pool:
        pd.testing.assert_frame_equal(seeded(pool), expected)


def test_a_point_that_cannot_reach_a_process_is_a_row():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        table = dro.sweep(dict, {"x": [1, lambda: 2, 3]}, executor=pool, progress=False)
    assert list(table.status) == ["ok", "error", "ok"] and table.result_x[2] == 3


def test_a_result_that_cannot_be_pickled_or_loaded_is_the_error_of_its_row():
    class Unloadable:
        def __reduce__(self):
            return int, ("text",)

    sent = {"status": "ok", "error": "", "lock": threading.Lock(), "odd": Unloadable(), "value": 2}
    row = pickle.loads(pickle.dumps(Parcel(sent))).row
    assert (row["status"], row["value"]) == ("error", 2)
    assert "'lock' cannot be pickled" in row["error"] and "'odd'" in row["error"]
    with ThreadPoolExecutor(1) as pool:
        assert dro.sweep(threading.Lock, [{}], executor=pool, progress=False).status[0] == "ok"


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_table_with_any_number_of_workers():
    distributed = pytest.importorskip("dask.distributed")
    local = {"host": "127.0.0.1", "threads_per_worker": 1}
    local |= dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        pd.testing.assert_frame_equal(seeded(client.get_executor()), seeded(None))
        one = next(iter(client.scheduler_info()["workers"]))
        pd.testing.assert_frame_equal(seeded(client.get_executor(workers=[one])), seeded(client))

        def result(lock):
            return {"item": threading.Lock() if lock else lambda: 3}

        table = dro.sweep(result, {"lock": [True, False]}, executor=client, progress=False)
        assert list(table.status) == ["error", "ok"] and table["item"][1]() == 3
