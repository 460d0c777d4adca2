"""Distributionally robust constraints and objectives for CVXPY models."""

from dro_toolkit._api.bracket import *
from dro_toolkit._api.chance import *
from dro_toolkit._api.conditional import *
from dro_toolkit._api.convexmax import *
from dro_toolkit._api.core import *
from dro_toolkit._api.data import *
from dro_toolkit._api.robust import *
from dro_toolkit._api.shape import *
from dro_toolkit._api.tails import *
from dro_toolkit._api.validation import *
