"""Sharp bounds on the tails of a scalar, and on probabilities of events."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.tails.generic import CertainEvent, Markov

RULES: tuple[Rule, ...] = (CertainEvent(), Markov())
