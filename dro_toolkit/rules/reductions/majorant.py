"""A smooth convex loss through a maximum of affine pieces above it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.envelopes import bend_of, envelope, has_envelope, line_counts
from dro_toolkit.analysis.extents import spreads
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Max, Norm
from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.errors import TooLargeError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task, Tier
from dro_toolkit.set_data.conditional import ConditionalData

_LIMIT = SizeLimit(4_000, "pairs of a piece and a coordinate")
_USUAL_PIECES = 16
_MOST_PIECES = 80
"""For one row, unless the user asks for an accuracy or sets ``max_size``."""
_LEAST_MOVE_UNBOUNDED, _LEAST_MOVE_BOUNDED = 0.005, 0.1
"""If an argument moves by less than this share of its atom's bend, later rules lose less.

They lose in proportion to the move on an unbounded support or given an event, and else to its
square.
"""


class Majorant(Rule):
    """Expectation and CVaR rise if ``f`` gives way to its `envelope` ``g >= f``. Safe.

    The lines do not depend on the decisions, so the pieces are as convex in them as the arguments
    of the atoms are. The set keeps all that it knows, and the error is at most the largest
    ``g - f``. If an argument holds decisions its range is not known, so its atom must have bounded
    slopes: a logistic or Huber function, a log-sum-exp or a norm.
    """

    name = "majorant"
    reference = "chords of a convex function"
    needs = "a convex expression of a few smooth atoms, with bounded slopes or bounded arguments"
    exact = False
    limit = _LIMIT

    def applies(self, task: Task) -> Rows:
        if task.options.whole_atoms:
            return False
        form = task.form
        rows = form.convex & np.isinf(piece_counts(form)) & has_envelope(form)
        if task.method == self.name or not rows.any():
            return rows
        # Open solvers do not take integers beside semidefinite cones.
        return not task.has_integers and rows & _is_worthwhile(form)

    def size(self, task: Task) -> Floats:
        return _USUAL_PIECES * task.form.dimension.astype(float)

    def build(self, task: Task) -> Counterpart:
        asked = task.options.accuracy or task.options.max_size
        for count in line_counts(task.options.accuracy):
            above = envelope(task.form, count)
            pieces = piece_counts(above)
            fits = pieces @ task.form.dimension <= _LIMIT.of(task)
            if fits and (asked or pieces.max() <= _MOST_PIECES):
                counterpart = task.on(above).up_to(Tier.WHOLE).counterpart()
                note = f"Each smooth atom lies below {count} lines; accuracy= refines them."
                return replace(counterpart, note=note)
        raise TooLargeError(
            "The smooth terms of the expression multiply out to too many affine pieces. Use fewer "
            "terms, or raise max_size."
        )


def _is_worthwhile(form: Form) -> Mask:
    """Which rows have atoms whose knots can follow the argument, or whose argument moves enough.

    Otherwise a rule that keeps the atom and forgets part of the set loses less.
    """

    def of_term(term: Term) -> Mask:
        inner, (arg,) = term.every(_is_worthwhile), term.args[:1]
        if isinstance(term.function, Max | Norm):
            return inner
        given = any(isinstance(data, ConditionalData) for data in arg.space.sets)
        unbounded = arg.touching(np.isinf(arg.space.upper - arg.space.lower)) | given
        least = np.where(unbounded, _LEAST_MOVE_UNBOUNDED, _LEAST_MOVE_BOUNDED)
        moves = (spreads(arg) >= least * bend_of(term.function)).reshape(term.size, -1)
        return inner & (moves.any(axis=1) | term.every(lambda each: each.numeric))

    return form.every(of_term)
