"""Tables of every library are read alike."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import dro_toolkit as dro

SALES = {"bread": [1.0, 2, 4, 5], "milk": [10, 20, 30, 60]}


@pytest.fixture(params=["pandas", "polars", "lazy", "arrow", "batch", "records", "dicts"])
def table(request):
    kind = request.param
    if kind in ("polars", "lazy"):
        polars = pytest.importorskip("polars")
        make = polars.DataFrame if kind == "polars" else polars.LazyFrame
        return lambda columns: make(columns, strict=False)
    if kind in ("arrow", "batch"):
        arrow = pytest.importorskip("pyarrow")
        return arrow.table if kind == "arrow" else arrow.record_batch
    return {
        "pandas": pd.DataFrame,
        "records": lambda columns: pd.DataFrame(columns).to_records(index=False),
        "dicts": lambda columns: pd.DataFrame(columns).to_dict("records"),
    }[kind]


def test_columns_are_matched_by_name(table):
    fitted = dro.MeanMAD.from_samples(table(SALES), 0, np.inf)
    assert dict(zip(fitted.labels[0], fitted.mean, strict=True)) == {"bread": 3, "milk": 30}
    held_out = table({"day": [date(2024, 1, 1)] * 2, "milk": [7, 9], "bread": [1, 1]})
    z = dro.Uncertain(fitted)
    assert dro.simulate(z["milk"], held_out).mean == 8
    with pytest.raises(dro.DROError, match="lacks the column 'bread'"):
        dro.simulate(z["milk"], table({"milk": [7, 9], "rolls": [1, 1]}))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([date(2024, 1, d) for d in (1, 2, 3, 4)], "holds dates, such as 2024-01-01 in row 0"),
        ([timedelta(1)] * 4, "holds durations"),
        (["1.5", "2", "closed", "4"], "holds the text 'closed' in row 2"),
        ([1, None, 2, 3], "row 1 is missing"),
    ],
)
def test_the_bad_cell_is_shown(table, cells, message):
    with pytest.raises(dro.DROError, match=f"column 'x' of points,? {message}"):
        dro.Scenarios(table({**SALES, "x": cells}))


def test_a_table_of_another_library_gives_arrays_and_needs_no_pandas(monkeypatch):
    sales = pytest.importorskip("polars").DataFrame(SALES)
    fitted = dro.Chebyshev.from_samples(sales)
    assert type(fitted.mean) is type(fitted.cov) is np.ndarray
    monkeypatch.setattr("dro_toolkit.tables.find_spec", lambda name: None)
    with pytest.warns(UserWarning, match="by position"):
        assert dro.MeanMAD.from_samples(sales, 0, np.inf).mean.tolist() == [3, 30]


def test_the_index_that_arrow_stores_is_no_quantity():
    stored = pytest.importorskip("pyarrow").table(pd.DataFrame(SALES, index=[7, 3, 9, 4]))
    assert dro.Scenarios(stored).labels[0].tolist() == ["bread", "milk"]


def test_columns_without_names_go_by_position():
    z = dro.Uncertain(dro.Scenarios(SALES))
    assert dro.simulate(z["milk"], pd.DataFrame([[1, 7], [1, 9]])).mean == 8


@pytest.mark.parametrize("kind", [dro.MeanMAD, dro.Chebyshev])
@pytest.mark.parametrize("confidence", [None, 0.9])
def test_every_fitted_set_keeps_the_names(kind, confidence):
    rows = np.random.default_rng(0).uniform(1, 2, (200, 2))
    sales = pytest.importorskip("polars").DataFrame(rows, schema=["bread", "milk"])
    fitted = kind.from_samples(sales, lower=0, upper=3, confidence=confidence)
    assert fitted.labels[0].tolist() == ["bread", "milk"]
