"""`worst_case_distribution`, with a search where no rule knows the worst scenario."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.algorithms.scenario.worst import is_worst_value, worst_scenario
from dro_toolkit.atoms import worst_case
from dro_toolkit.atoms.atom import Operator
from dro_toolkit.distributions.base import Discrete
from dro_toolkit.distributions.distribution import Distribution
from dro_toolkit.errors import TooLargeError, UnsupportedError
from dro_toolkit.sets.base import layout_of


def worst_case_distribution(atom: Any, index: Any = None) -> Distribution:
    """A law in the set that attains or approaches the worst case at the present decision.

    ``atom`` is the result of an operator, or a model that holds exactly one. For an array,
    ``index`` picks the entry; it may be left out for an expectation whose entries share a worst
    law. If the atom is a safe bound, the law is that of the true worst case, where that is known.

    For a worst value it is the point mass at the `worst_scenario`, a point of the support. If that
    comes from a local search, ``attained`` is False.
    """
    operator = atom if isinstance(atom, Operator) else worst_case.only_operator(atom)
    try:
        return worst_case.worst_case_distribution(operator, index)
    except (UnsupportedError, TooLargeError):
        request = operator.plan.request
        if not is_worst_value(request.task()) or len(worst_case.entries(operator, index)) > 1:
            raise
    scenario, uncertains = worst_scenario(operator, index), request.uncertains
    point = np.ravel(scenario.point)
    law = Discrete(np.arange(len(point)), point[None, :], np.ones(1), scenario.exact)
    return Distribution(law, [layout_of(z.set) for z in uncertains], uncertains)
