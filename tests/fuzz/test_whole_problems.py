"""A few of the whole problems; .ci/run solves some hundred."""

import pytest

from tests.fuzz.problems import Case, tally
from tests.fuzz.settings import SETTINGS


@pytest.mark.long
@pytest.mark.parametrize("seed", [*range(len(SETTINGS)), 20038, 20098])
def test_a_problem_of_each_setting_is_right_in_natural_units(seed):
    faults = []
    tally([Case(seed)], ["named", "dro.solve"], faults.append)
    assert not faults
