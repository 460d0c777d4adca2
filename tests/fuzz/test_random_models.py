import pytest

from tests.fuzz.cases import check


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("first", range(0, 200, 20))
def test_the_promise_holds(first):
    outcomes = [check(seed) for seed in range(first, first + 20)]
    assert sum(outcome in ("exact", "safe") for outcome in outcomes) >= 12
