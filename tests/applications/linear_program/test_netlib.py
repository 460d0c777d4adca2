"""NETLIB against values from linear programs written by formula (Roos 2021, Tables 5.3, 5.4).

In ``netlib.json``, objectives leave out the constant, and ``violation`` is the least within 1e-9,
0.1%, 0.5% and 1% of the optimum, and the least of all. IOV and IECV are for the given baseline.
"""

import json
import os
from pathlib import Path

import highspy
import numpy as np
import pytest
from pytest import approx

from dro_toolkit.applications.linear_program import LinearProgram

NETLIB = Path(os.environ.get("DRO_DATA", "")) / "netlib"
CASES = json.loads(Path(__file__).with_name("netlib.json").read_text())

pytestmark = pytest.mark.skipif("DRO_DATA" not in os.environ, reason="DRO_DATA is not set")


def path(name):
    return next(NETLIB.glob(f"{name}.mps*"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['name']}-{case['uncertain']}")
def test_reference_values(case):
    lp = LinearProgram.from_mps(path(case["name"]))
    frontier = lp.violation_frontier(**{case["uncertain"]: 0.01}, points=2)
    nominal = frontier.nominal.objective
    assert nominal - lp.constant == approx(case["nominal"], rel=1e-7)
    assert frontier.exact and frontier.robust_feasible == (case["robust"] is not None)
    if frontier.robust_feasible:
        assert frontier.objective[-1] - lp.constant == approx(case["robust"], rel=1e-7)
        assert frontier.iov(baseline=case["baseline"]) == approx(case["iov"], abs=1e-3)
    assert frontier.iecv(baseline=case["baseline"]) == approx(case["iecv"], abs=1e-3)
    budgets = nominal + abs(case["nominal"]) * np.array([1e-9, 0.001, 0.005, 0.01])
    least = [frontier.model.least_violation(budget).violation for budget in budgets]
    # The frontier can be nearly vertical at the optimum, where solver tolerances then show.
    assert least[0] == approx(case["violation"][0], rel=2e-3)
    assert [*least[1:], frontier.violation[-1]] == approx(case["violation"][1:], rel=1e-5, abs=1e-8)


@pytest.mark.parametrize(("name", "uncertain"), [("agg", "rhs"), ("agg", "lhs"), ("perold", "lhs")])
def test_infeasible_robust_counterparts(name, uncertain):
    frontier = LinearProgram.from_mps(path(name)).violation_frontier(**{uncertain: 0.01})
    assert not frontier.robust_feasible and len(frontier.x) == 10
    assert (np.diff(frontier.objective, 2) > -1e-9 * abs(frontier.objective[0])).all()


@pytest.mark.parametrize("name", ["israel", "scagr7", "e226", "agg2", "80bau3b"])
def test_baseline_does_not_depend_on_the_order_of_the_columns(name):
    lp = LinearProgram.from_mps(path(name))
    back = {key: getattr(lp, key)[::-1] for key in ("row_lower", "row_upper", "lower", "upper")}
    other = LinearProgram(lp.c[::-1] * 3, lp.A[::-1, ::-1], **back)
    first, second = (p.with_uncertainty(rhs=0.01).nominal.violation for p in (lp, other))
    assert first == approx(second, rel=1e-5)


def test_files_are_read_as_highs_reads_them():
    for file in NETLIB.glob("*.mps*"):
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(file))
        lp, parsed = highs.getLp(), LinearProgram.from_mps(file)
        assert parsed.A.tocsc().data.sum() == approx(sum(lp.a_matrix_.value_))
        assert (parsed.row_names, parsed.constant) == (lp.row_names_, lp.offset_)
        assert (parsed.row_lower.tolist(), parsed.upper.tolist()) == (lp.row_lower_, lp.col_upper_)
