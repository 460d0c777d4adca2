"""Rescaling an atom keeps its value, by CVXPY's own arithmetic, and brings its argument near 1."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from dro_toolkit.analysis.read import read
from dro_toolkit.analysis.scenarios import values_at
from dro_toolkit.conic.homogeneity import balanced
from dro_toolkit.units.atoms import standard_atoms, standard_rows

POINT = np.array([1.3, 2.9, 1.7])
P = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])


def symmetric(y):
    return cp.bmat([[y[0], y[1]], [y[1], y[2]]])


ATOMS = {
    "abs": lambda y, s: cp.abs(y - 2 * s),
    "maximum": lambda y, s: cp.maximum(y, 2 * s),
    "minimum": lambda y, s: cp.minimum(y, y[0]),
    "rel_entr": lambda y, s: cp.rel_entr(y, y[0]),
    "kl_div": lambda y, s: cp.kl_div(y, 2 * s),
    "max and min": lambda y, s: cp.max(y) - cp.min(y),
    "sum_largest": lambda y, s: cp.sum_largest(y, 2),
    "geo_mean": lambda y, s: cp.geo_mean(y),
    "norms": lambda y, s: cp.hstack([cp.norm(y, p) for p in (1, 2, 3, "inf")]),
    "lambda_max": lambda y, s: cp.lambda_max(symmetric(y)),
    "lambda_sum_largest": lambda y, s: cp.lambda_sum_largest(symmetric(y), 2),
    "singular values": lambda y, s: cp.sigma_max(symmetric(y)) + cp.normNuc(symmetric(y)),
    "quad_over_lin": lambda y, s: cp.quad_over_lin(y[:2], y[2]),
    "matrix_frac": lambda y, s: cp.MatrixFrac(y, cp.Constant(s * P)),
    "quad_form": lambda y, s: cp.quad_form(y, P),
    "dotsort": lambda y, s: cp.dotsort(y, np.array([1.0, 5.0])),
    "square": lambda y, s: cp.square(y),
    "sqrt": lambda y, s: cp.sqrt(y),
    "inv_pos": lambda y, s: cp.inv_pos(y),
    "huber": lambda y, s: cp.huber(y, 2 * s),
    "log": lambda y, s: cp.log(y),
    "entr": lambda y, s: cp.entr(y),
    "exp": lambda y, s: cp.exp(y / s + 30),
    "nested": lambda y, s: cp.square(cp.pos(y - 2 * s) + cp.norm(y)),
}


def arguments(form):
    for _, term in form.terms:
        for arg in term.args:
            yield arg
            yield from arguments(arg)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("name", ATOMS)
def test_values_stay(name, unit):
    atom, point = ATOMS[name], unit * POINT[None, :]
    expected = pytest.approx(np.ravel(atom(cp.Constant(point[0]), unit).value), rel=1e-9, abs=0)
    form = read(atom(dro.Uncertain(dro.Box(np.full(3, unit), 3 * unit)), unit))
    assert values_at(standard_atoms(form), point).ravel() == expected
    rows = standard_rows(form)
    assert values_at(rows.form, point).ravel() * rows.units == expected
    for arg in arguments(rows.form):
        varying = values_at(arg, point).ravel()[arg.dimension > 0]
        assert not varying.size or 0.05 < np.abs(varying).max() < 4

    u = cp.Variable(3)
    original = atom(unit * (2 + u), unit)
    rescaled = balanced(original, u)
    u.value = POINT - 2
    assert np.ravel(rescaled.value) == expected
    assert (rescaled.is_convex(), rescaled.is_concave()) == (
        original.is_convex(),
        original.is_concave(),
    )


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_concave_row_with_inner_atoms_at_any_scale(unit):
    z = dro.Uncertain(dro.Box(np.zeros(2), 4 * unit))
    # Each coordinate is best where the slope of its penalty is 1: at 1.5 and at 2.5.
    penalty = cp.huber(z[0] - unit, unit) + cp.square(cp.pos(z[1] - 2 * unit))
    best = dro.sup_value(cp.sum(z) / unit - penalty / unit**2)
    assert best.value == pytest.approx(3.5, rel=1e-6)
