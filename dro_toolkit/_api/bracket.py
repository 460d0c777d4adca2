"""Public names: bracket."""

from dro_toolkit.algorithms.bracket.progressive import bracket
from dro_toolkit.algorithms.bracket.result import Bracket
from dro_toolkit.algorithms.scenario.worst import Scenario, worst_scenario
from dro_toolkit.algorithms.ties import break_ties

__all__ = ["Bracket", "Scenario", "bracket", "break_ties", "worst_scenario"]
