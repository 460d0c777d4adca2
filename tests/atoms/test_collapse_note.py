import cvxpy as cp

import dro_toolkit as dro


def test_explain_reports_a_collapse_at_the_present_decision():
    z, q = dro.Uncertain(dro.MeanMAD(5, 1.5, 0, 10)), cp.Variable()
    atom = dro.sup_expectation(cp.abs(z - q), given=z >= 4.5)
    q.value = 0
    assert "collapsed" in " ".join(dro.explain(atom).notes).lower()
