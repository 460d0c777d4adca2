"""The five sets that state only a support."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro_toolkit as dro
from dro_toolkit.arrays import Layout
from dro_toolkit.set_data.base import SetData
from dro_toolkit.sets.base import UncertaintySet

OUTSIDE = cp.Variable(2)


def ranges(region):
    z = dro.Uncertain(region)
    return np.array([dro.inf_value(z).value, dro.sup_value(z).value])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dro.Box([0, 2], 1), r"lower\[1\]"),
        (lambda: dro.Budget(0, [1, -1], 1), r"deviation\[1\]"),
        (lambda: dro.Budget(0, 1, -1), "gamma"),
        (lambda: dro.Budget(0, [1, 1], [1, 2]), "one number"),
        (lambda: dro.Ellipsoid([0, 0], np.eye(3)), "needs 2 rows"),
        (lambda: dro.Ellipsoid([0, np.inf], 1), r"center\[1\]"),
        (lambda: dro.Polyhedron([[1], [-1]], [0, -1]), "Polyhedron is empty"),
        (lambda: dro.Polyhedron([[1], [-1]], [1e-9, -2e-9]), "Polyhedron is empty"),
        (lambda: dro.Polyhedron([[1], [-1]], [1e6, -1e6 - 1]), "Polyhedron is empty"),
        (lambda: dro.Polyhedron([[0, 0]], [-1]), "Polyhedron is empty"),
        (lambda: dro.Polyhedron(np.eye(2), [1, 2, 3]), "b has shape"),
        (lambda: dro.ConvexSet(2, lambda z: [cp.norm(z) <= 1, z >= 1]), "ConvexSet is empty"),
        (lambda: dro.ConvexSet(2, lambda z: [cp.norm(z) >= 1]), "not convex"),
        (lambda: dro.ConvexSet(2, lambda z: [z <= OUTSIDE]), "outside the function"),
        (lambda: dro.ConvexSet(2, lambda z: [z <= cp.Parameter()]), "parameter"),
        (lambda: dro.ConvexSet(2, lambda z: [z == cp.Variable(2, boolean=True)]), "continuous"),
        (lambda: dro.ConvexSet(2, lambda z: [z <= np.ones(3)]), "fails for a z of shape"),
        (lambda: dro.ConvexSet(2, lambda z: None), "must be a CVXPY constraint"),
        (lambda: dro.ConvexSet(2, [OUTSIDE <= 1]), "function of z"),
        (lambda: dro.ConvexSet(0, lambda z: []), "shape"),
    ],
)
def test_bad_sets_are_refused_by_name(build, message):
    with pytest.raises(dro.InvalidSetError, match=message):
        build()


def test_labels_are_matched_and_come_back():
    center = pd.Series({"a": 1.0, "b": 5.0})
    matrix = pd.DataFrame([[0, 2.0], [1, 0]], index=["b", "a"])
    facets = pd.DataFrame([[1, 0], [0, 1], [-1, -1]], index=list("xyz"), columns=["a", "b"])
    for region in (
        dro.Budget(center, pd.Series({"b": 2, "a": 1}), 1),
        dro.Ellipsoid(center, matrix),
        dro.Polyhedron(facets, pd.Series({"z": 0, "y": 7, "x": 2})),
    ):
        assert ranges(region)[1] == pytest.approx([2, 7])
        worst = dro.worst_case_distribution(dro.sup_value(dro.Uncertain(region)[1]))
        assert worst.points["b"].item() == pytest.approx(7)


def test_matrix_shapes_keep_their_order_and_survive_a_pickle():
    center = np.arange(6.0).reshape(2, 3)
    for region in (
        dro.Budget(center, 1, 2),
        dro.Ellipsoid(center, 1),
        dro.ConvexSet((2, 3), lambda z: cp.norm(z - center, "fro") <= 1),
    ):
        ends = ranges(pickle.loads(pickle.dumps(region)))
        assert ends == pytest.approx(np.array([center - 1, center + 1]), abs=1e-6)


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        (dro.ConvexSet(2, lambda z: []), [[-np.inf] * 2, [np.inf] * 2]),
        (dro.ConvexSet(2, lambda z: [cp.square(z[0]) <= z[1]]), [[-np.inf, 0], [np.inf] * 2]),
        (dro.Polyhedron([[1, 1], [-1, 0], [0, -1]], [0.3, -0.1, -0.2]), [[0.1, 0.2]] * 2),
        (dro.Polyhedron([[1, 1], [1, 0]], [np.inf, 2]), [[-np.inf] * 2, [2, np.inf]]),
        (dro.ConvexSet(2, lambda z: [z == [1, 2]]), [[1, 2]] * 2),
        (dro.Budget([1, 2], 1, 0), [[1, 2]] * 2),
        (dro.Budget([1, 2], 1, np.inf), [[0, 1], [2, 3]]),
    ],
)
def test_degenerate_sets(region, expected):
    assert ranges(region) == pytest.approx(np.array(expected), abs=1e-6)


def test_a_small_set_far_away_with_mixed_units():
    center, units = np.array([1e6, -3e-3]), np.array([1.0, 1e-6])
    region = dro.ConvexSet(2, lambda z: [cp.norm1((z - center) / units) <= 1])
    assert (ranges(region) - center) / units == pytest.approx(np.array([[-1, -1], [1, 1]]))


def test_the_support_of_an_ambiguity_set_is_its_box_and_its_constraints():
    class CutData(SetData):
        def constraints(self, z):
            return [cp.sum(z) <= 2]

    class Cut(UncertaintySet):
        def __init__(self):
            box = {"lower": np.zeros(2), "upper": np.array([1.0, 2]), "center": np.ones(2) / 2}
            self._freeze(_layout=Layout((2,)), _data=CutData(name="Cut", **box))

    assert dro.sup_value(dro.Uncertain(Cut()) @ [3, 1]).value == pytest.approx(4)
