"""``given=``: replace the set of an expression by its laws conditional on an event."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.errors import UnsupportedError


def conditioned(
    form: Form, given: Sequence[cp.Constraint], uncertains: Sequence[Uncertain]
) -> Form:
    """The form over the conditional laws."""
    raise UnsupportedError("No set supports given= yet; leave it out.")
