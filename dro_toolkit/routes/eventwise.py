"""Routes for `EventWise`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dro_toolkit.planning.route import Route
from dro_toolkit.planning.rule import Only, Rows, SizeLimit
from dro_toolkit.planning.task import Task, Tier
from dro_toolkit.routes.general import ANY_SET
from dro_toolkit.rules.eventwise.concave import OnePointEach
from dro_toolkit.rules.eventwise.prices import ByScenario
from dro_toolkit.rules.eventwise.rule import GENERAL, EventWise
from dro_toolkit.rules.eventwise.union import EachScenario, OnHull
from dro_toolkit.rules.reductions.certain_events import CertainEvent
from dro_toolkit.rules.reductions.cvar import Threshold
from dro_toolkit.rules.reductions.markov import Markov
from dro_toolkit.rules.reductions.sets import Certain, Narrow
from dro_toolkit.rules.reductions.splitting import Termwise

_CORE = EventWise(GENERAL._replace(limit=SizeLimit(2_000_000, "multipliers", free=1_000)))
"""The user has written out every scenario, so many of them are no reason for a safe bound."""


def _decides_on_boxes(task: Task) -> Rows:
    """Bounded boxes need no multipliers, and scenarios in the same events share their variables."""
    lower, upper, is_box, _ = task.set.supports.boxes
    plain = is_box & np.isfinite(upper - lower).all(axis=1)
    return plain[task.set.knowledge.scenarios].all() and ~task.form.fixed


EVENT_WISE = ANY_SET | {
    "expectation": Route(
        exact=[
            Certain(), Only(ByScenario(), _decides_on_boxes), _CORE, OnePointEach(), ByScenario(),
        ],
        whole=[_CORE],
        loose=[Termwise()],
    ),
    "probability": Route(exact=[CertainEvent(), _CORE], whole=[_CORE], loose=[Markov()]),
    "value": Route(exact=[Certain(), Narrow(), EachScenario()], loose=[OnHull()]),
}  # fmt: skip


def with_scenarios_first(routes: Mapping[str, Route]) -> dict[str, Route]:
    """A safe rule for each scenario is tighter than one that all scenarios share."""
    first = {"expectation": ByScenario(), "cvar": Threshold(Tier.LOOSE)}
    tight = {k: replace(routes[k], tight=[rule, *routes[k].tight]) for k, rule in first.items()}
    return {**routes, **tight, "value": EVENT_WISE["value"]}
