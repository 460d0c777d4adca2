"""`explain` says why a result is not exact."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from dro_toolkit.conic import solvers

INDEPENDENT = {"lower": -1, "upper": 2, "independent": True}


def why(atom):
    report = dro.explain(atom)
    assert not report.exact and all(reason in str(report) for reason in report.reasons)
    return " ".join(report.reasons)


def test_an_exact_result_has_no_reasons():
    report = dro.explain(dro.sup_expectation(cp.abs(dro.Uncertain(dro.MeanMAD(0, 0.5, -1, 2)))))
    assert report.reasons == () and "why:" not in str(report)


def test_too_large():
    z, x = dro.Uncertain(dro.MeanMAD(np.zeros(14), 0.5, **INDEPENDENT)), cp.Variable(14)
    text = why(dro.sup_expectation(cp.norm(z - x)))
    assert text.startswith("Too large: The rule 'three-point' would need 4,782,969 scenarios")
    assert "max_size" in text and "method='auto'" not in text and "No rule" not in text


def test_a_limit_that_only_the_rows_together_pass():
    z = dro.Uncertain(dro.MeanMAD(np.zeros(6), 0.5, **INDEPENDENT))

    def rows(count):
        return dro.sup_expectation(cp.hstack([cp.norm(z - cp.Variable(6)) for _ in range(count)]))

    assert dro.explain(rows(9)).exact
    assert "counts all 10 rows or terms together; each alone would fit" in why(rows(10))


def test_a_limit_inside_a_reduction():
    z, x = dro.Uncertain(dro.MeanMAD(np.zeros(12), 0.5, -1, 2)), cp.Variable(12)
    assert "Too large: The rule 'coupling'" in why(dro.sup_cvar(cp.norm(z - x), 0.1))


def test_no_rule():
    z = dro.Uncertain(dro.Chebyshev([0, 0], np.eye(2), lower=-3, upper=3))
    text = why(dro.sup_expectation(cp.maximum(z[0], z[1], 1)))
    assert text.startswith("No rule: No exact rule gives the worst-case expectation over Chebyshev")
    assert "'semidefinite' is exact only on an unbounded support" in text


def test_a_forced_safe_rule():
    z = dro.Uncertain(dro.MeanMAD(np.zeros(3), 0.5, **INDEPENDENT))
    assert "method='bernstein'" in why(dro.sup_quantile(cp.sum(z), 0.1, method="bernstein"))


def test_a_failed_inner_solve(monkeypatch):
    z = dro.Uncertain(dro.Chebyshev([0, 0], np.eye(2)))
    event = cp.max(cp.abs(z)) >= 3
    exact = dro.sup_probability(event).value

    def fail(problem, what, *args, **settings):
        raise dro.SolveError(f"The solve for {what} gave no accurate answer.")

    with monkeypatch.context() as patch:
        patch.setattr("dro_toolkit.rules.eventwise.solve.maximiser", lambda *a: fail(None, a[-1]))
        atom = dro.sup_probability(event)
        assert why(atom).startswith("An inner solve failed: The solve for")
        assert atom.value >= exact - 1e-7
        patch.setattr(solvers, "solve", fail)
        with pytest.raises(dro.SolveError, match="no accurate answer"):
            dro.sup_probability(event, method="exact")
