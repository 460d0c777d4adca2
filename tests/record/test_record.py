"""No value gets looser, no exact label or law is lost, and nothing depends on rounding.

By default only the cases in ``quick.txt`` run, which between them select every rule. With
``DRO_RECORD=all`` in the environment and ``-m ''`` the whole table does: use that after any change
to a rule.
"""

import os
from pathlib import Path

import numpy as np
import pytest

import dro_toolkit as dro
from tests.record import laws
from tests.record.cases import Model
from tests.record.disturbance import Disturbance
from tests.record.results import agrees, allowance, recorded
from tests.record.rounding import change
from tests.record.table import CASES

RECORD = recorded()
EVERYTHING = os.environ.get("DRO_RECORD") == "all"
SEEDS = (1, 2) if EVERYTHING else (1,)
QUICK = Path(__file__).with_name("quick.txt").read_text(encoding="utf-8").splitlines()
NAMES = list(CASES) if EVERYTHING else QUICK


def test_the_record_lists_the_cases():
    assert list(RECORD) == list(CASES)
    assert set(QUICK) <= set(CASES)


@pytest.mark.parametrize("name", NAMES)
def test_value_label_method_and_law(name):
    model, expected = Model(CASES[name]), RECORD[name]
    report, sense = dro.explain(model.atom), model.case.sense
    if expected["exact"]:
        assert report.exact
        assert agrees(model.value, expected["value"]), (model.value, expected["value"])
    else:
        assert sense * model.value <= sense * expected["value"] + allowance(expected["value"])
    if expected["law"]:
        law = dro.worst_case_distribution(model.atom)
        laws.assert_reaches(model, law)
        laws.assert_member(model, law)
    assert report.method == expected["method"]


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_rounding_changes_neither_value_nor_label(name):
    assert [change(CASES[name], seed, RECORD[name]) for seed in SEEDS] == [None] * len(SEEDS)


def test_a_disturbance_moves_the_last_digits_and_keeps_structure():
    root = np.random.default_rng(0).normal(size=(6, 6))
    matrix = root + root.T
    first, second = Disturbance(1)(matrix), Disturbance(2)(matrix)
    assert 5e-15 < np.abs(first / matrix - 1).max() < 1.1e-14
    assert np.mean(first != second) > 0.8
    assert (first == first.T).all() and (Disturbance(1)(-matrix) == -first).all()
    assert Disturbance(1)([0, np.inf, -np.inf]).tolist() == [0, np.inf, -np.inf]
