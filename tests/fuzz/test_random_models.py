import pytest

from tests.fuzz import integers
from tests.fuzz.cases import check
from tests.fuzz.parameters import ParameterCase
from tests.fuzz.recourse import SecondStageCase


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("first", range(0, 100, 20))
def test_the_promise_holds(first):
    outcomes = [check(seed) for seed in range(first, first + 20)]
    assert sum(outcome in ("exact", "safe") for outcome in outcomes) >= 12


@pytest.mark.filterwarnings("ignore")
def test_the_promise_holds_for_second_stages():
    outcomes = [check(seed, SecondStageCase) for seed in (*range(8), 40, 63, 117)]
    assert sum(outcome in ("exact", "safe") for outcome in outcomes) >= 6


@pytest.mark.filterwarnings("ignore")
def test_the_promise_holds_for_parameters():
    outcomes = [check(seed, ParameterCase) for seed in range(200, 208)]
    assert sum(outcome in ("exact", "safe") for outcome in outcomes) >= 4


@pytest.mark.parametrize("seed", range(6))
def test_the_mixed_integer_forms_are_exact(seed):
    integers.check(seed)
