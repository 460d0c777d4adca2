"""Find the second stages in a form, and put other forms in their places."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Max
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.space import Space
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.rules.recourse.policy import Call
from dro_toolkit.second_stage.function import SecondStage


def substituted(form: Form, space: Space, put: Callable[[Call], Form]) -> Form:
    """The form over ``space``, with ``put(call)`` for the uses of each second stage in turn.

    A weight that holds a variable moves into the call, since it could not multiply a policy.
    """
    linear = form.linear.moved(np.arange(form.space.size), space.size)
    summands = [Form(space, form.offset, linear)]
    for weights, whole in form.terms:
        rows, entries, values = weights.entries
        term = whole.take(entries)
        moved = values.decided & holding(Form.of_term(term), SecondStage)
        scales = values * moved + Vector.of(1.0 * ~moved)
        if isinstance(term.function, SecondStage):
            new = put(Call.of(term.function, term, scales))
        else:
            if moved.any() and not isinstance(term.function, Max):
                raise UnsupportedError(
                    "A variable multiplies a curved function of a second stage, which has no safe "
                    "rule; make the factor a parameter."
                )
            args = (
                arg.times(scales.take(np.arange(arg.size) * term.size // arg.size))
                for arg in term.args
            )
            new = Form.of_term(
                replace(term, args=tuple(substituted(arg, space, put) for arg in args))
            )
        summands.append(new.times(values * ~moved + Vector.of(1.0 * moved)).add_up(rows, form.size))
    return Form.sum(summands)
