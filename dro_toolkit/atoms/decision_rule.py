"""Decisions that wait for the uncertain data, as simple functions of it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import Wrap
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.leaves import present_value
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.read import uncertains_in
from dro_toolkit.analysis.rule_atoms import (
    Bend,
    ByEvent,
    Partition,
    PointPartition,
    SupportPartition,
)
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.analysis.text import hidden
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import (
    Floats,
    Ints,
    Layout,
    as_floats,
    count,
    is_default,
    labels_of,
    reindex,
    same_labels,
    scenario_numbers,
)
from dro_toolkit.errors import DROError, InvalidArgumentError
from dro_toolkit.labels.axes import axes_from, meet
from dro_toolkit.labels.expressions import aligned
from dro_toolkit.set_data.eventwise import EventWiseData
from dro_toolkit.set_data.samples import BallData
from dro_toolkit.sets.base import data_of, layout_of
from dro_toolkit.tables import as_pandas

BEST_AMONG_RULES = (
    "The model holds a DecisionRule, so its optimum is the best among such rules; a decision that "
    "may react in any way can do better. For two stages, recourse gives that optimum."
)


class DecisionRule(Wrap):
    """The expression ``intercept + coefficients @ z``, whose two parts the solver chooses.

    Use it inside the operators, as you would the `Uncertain` itself. The optimum of a model is
    then the best among such rules; `recourse` lets a second stage react in any way.

    Parameters
    ----------
    shape
        The shape of the decision.
    z
        The `Uncertain` that the decision may react to, or an expression of `Uncertain` leaves
        without variables, such as ``cp.hstack([demand, price])``.
    depends_on
        A boolean mask that broadcasts to ``shape + z.shape``: which entry may see which coordinate.
        ``np.tri(T, k=-1, dtype=bool)`` lets each period see the earlier ones. Default: all.
    breakpoints
        The rule is piecewise linear in each coordinate of ``z``, and bends at these values: one for
        all, one a coordinate, or several along a further last axis. Each adds a term
        ``pos(z - breakpoint)`` with a coefficient of its own.
    events
        A partition of the rows of a `Scenarios`, `Divergence` or `Wasserstein`, or of the scenarios
        of an `EventWise`, as lists of their numbers from 0. Each part has a rule of its own. Mass
        that moves in a Wasserstein ball keeps the event of the sample that it came from.
    """

    def __init__(
        self,
        shape: int | tuple[int, ...],
        z: cp.Expression,
        depends_on: Any = None,
        *,
        breakpoints: Any = None,
        events: Any = None,
    ) -> None:
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        shape = tuple(count("shape", size) for size in sizes)
        if not isinstance(z, cp.Expression) or z.variables() or not uncertains_in(z):
            raise InvalidArgumentError(
                "z must be an Uncertain, or an expression of Uncertain leaves without variables."
            )
        z, axes = aligned(z)
        labels = tuple(axis.index for axis in axes if axis and not axis.default)
        layout = Layout(z.shape, labels if labels and len(labels) == z.ndim else None)
        self._layout = layout_of(z.set) if isinstance(z, Uncertain) else layout
        self._knots = _read_breakpoints(breakpoints, self._layout)
        self._partition: Partition | None
        leaf, self._partition = (None, None) if events is None else _read_events(events, z)
        self._sees_leaf = leaf is z
        rules = () if self._partition is None else (self._partition.count,)

        # The features are z, and then its hinges at the first knots, at the second, and so on.
        seen = self._mask(depends_on, shape + z.shape).reshape(-1, z.size)
        guard(seen.sum() * (1 + len(self._knots)) * np.prod(rules))
        size, features = len(seen) * int(np.prod(rules)), cp.vec(z, order="C")
        mask = sp.kron(np.ones((size // len(seen), 1 + len(self._knots))), seen, format="csr")
        rows, cols = (index.astype(np.int64) for index in mask.nonzero())
        if len(self._knots):
            gaps = cp.hstack([features] * len(self._knots)) - self._knots.ravel()
            features = cp.hstack([features, Bend(cp.pos(gaps))])
        # With events the variable is a matrix, since CVXPY is slower on more axes.
        expr = hidden(cp.Variable((*rules, len(seen)) if rules else shape))
        self._intercept = cp.reshape(expr, rules + shape, order="C") if rules else expr
        self._weights = Matrix.zeros(*mask.shape)
        if len(rows):
            slopes = hidden(cp.Variable(len(rows)))
            self._weights = Matrix.of(mask.shape, rows, cols, slopes)
            terms = Vector.of(cp.multiply(slopes, features[cols]))
            expr = expr + terms.add_up(rows, size).expr(expr.shape)
        if self._partition is not None:
            expr = cp.reshape(ByEvent(leaf, expr, self._partition), shape, order="C")
        super().__init__(expr)

    def _mask(self, depends_on: Any, shape: tuple[int, ...]) -> np.ndarray:
        if depends_on is None:
            return np.ones(shape, dtype=bool)
        depends_on, labels = as_pandas("depends_on", depends_on), self._layout.labels
        if labels and (given := labels_of(depends_on)):
            # Rows with the labels of z are decisions that will meet z entry by entry.
            if len(given) == 2 * len(labels) and same_labels(given[0], labels[0]):
                labels = labels if is_default(labels[0]) else labels * 2
            depends_on = reindex("depends_on", depends_on, labels, InvalidArgumentError)
        mask = as_floats("depends_on", np.asarray(depends_on))
        rule = "a mask holds True and False only."
        Layout(mask.shape).require(
            (mask == 0) | (mask == 1), "depends_on", mask, rule, InvalidArgumentError
        )
        return Layout(shape).align("depends_on", mask).astype(bool)

    @property
    def intercept(self) -> cp.Expression:
        """The decision at ``z = 0``, before any bend. With events, the first axis counts them."""
        return self._intercept

    @property
    def coefficients(self) -> cp.Expression:
        """The slopes below all breakpoints, of shape ``intercept.shape + z.shape``.

        They are zero where the mask is False.
        """
        (rows, cols, slopes), size = self._weights.entries, self._layout.size
        at = np.flatnonzero(cols < size)
        entries = slopes.take(at).add_up(rows[at] * size + cols[at], self._weights.size * size)
        return entries.expr(self._intercept.shape + self._layout.shape)

    def at(self, scenario: Any, event: Any = None) -> Any:
        """The decision, as numbers, for one value of ``z`` or for many, one a row.

        For a rule with events, ``event`` is the number of the event, or one for each row. By
        default it is that of the set's own point, or in a Wasserstein ball of the nearest sample,
        or in an `EventWise` of the one event whose supports have the point within their ranges.
        """
        layout, scenario = self._layout, as_pandas("scenario", scenario)
        if layout.labels and labels_of(scenario):
            scenario = reindex("scenario", scenario, layout.labels, InvalidArgumentError)
        values = as_floats("scenario", scenario)
        many = values.ndim == len(layout.shape) + 1 and values.shape[1:] == layout.shape
        rows = values.reshape(len(values), -1) if many else layout.align("scenario", values)[None]
        if many and len(labels_of(scenario) or ()) == 2 and len(labels_of(event) or ()) == 1:
            draws = axes_from([scenario.index], "scenario")[0], axes_from(event.axes, "event")[0]
            event = event if (order := meet(*draws)[1]) is None else event.iloc[order]
        events = self._events(event, rows)
        if self._intercept.value is None:
            raise DROError("The DecisionRule has no coefficients yet; solve the problem first.")
        features = np.hstack([rows, *(np.maximum(rows - knots, 0) for knots in self._knots)])
        decisions = present_value(self._intercept).reshape(-1, self.size)[events]
        weights = self._weights.value
        for k, at in groups(events):
            decisions[at] += features[at] @ weights[k * self.size : (k + 1) * self.size].T
        return decisions.reshape(-1, *self.shape) if many else Layout(self.shape).wrap(decisions[0])

    def _events(self, event: Any, rows: Floats) -> Ints:
        """The event for each row."""
        if self._partition is None:
            if event is not None:
                raise InvalidArgumentError("event is given, but the rule has no events; drop it.")
            return np.zeros(len(rows), dtype=np.int64)
        total = self._partition.count
        if event is None and self._sees_leaf:
            return self._partition.events_at(rows)
        if event is None:
            raise InvalidArgumentError(
                f"The rule has {total} events, and the scenario does not tell which; pass event=k."
            )
        events = Layout((len(rows),)).align("event", event)
        Layout(events.shape if np.ndim(event) else ()).require(
            np.isin(events, np.arange(total)),
            "event",
            events,
            f"must be a whole number from 0 to {total - 1}.",
            InvalidArgumentError,
        )
        return events.astype(np.int64)

    def name(self) -> str:
        return "DecisionRule"

    def copy(self, args: Any = None, id_objects: Any = None) -> cp.Expression:
        return self if args is None else args[0]


def holds_rule(expr: cp.Expression) -> bool:
    """Whether a `DecisionRule` stands in an expression."""
    seen, stack = set(), [expr]
    while stack:
        node = stack.pop()
        if isinstance(node, DecisionRule):
            return True
        if id(node) not in seen:
            seen.add(id(node))
            stack.extend(node.args)
    return False


def _read_breakpoints(breakpoints: Any, layout: Layout) -> Floats:
    """The knots, with one column for each coordinate."""
    if breakpoints is None:
        return np.empty((0, layout.size))
    given, labels = as_floats("breakpoints", breakpoints), labels_of(breakpoints)
    Layout(given.shape, labels).require(
        np.isfinite(given), "breakpoints", given, "must be finite.", InvalidArgumentError
    )
    several = given.ndim == len(layout.shape) + 1
    if layout.labels and labels:
        table = breakpoints.T if several else breakpoints
        ordered = np.asarray(reindex("breakpoints", table, layout.labels, InvalidArgumentError))
        given = ordered.T.astype(float) if several else ordered.astype(float)
    knots = np.moveaxis(given, -1, 0) if several else given[None]
    try:
        return np.array([np.broadcast_to(k, layout.shape) for k in knots]).reshape(-1, layout.size)
    except ValueError:
        raise InvalidArgumentError(
            f"breakpoints has shape {given.shape}, but z has shape {layout.shape}. Give one value, "
            "one for each coordinate, or several along a further last axis: for a vector z, "
            "[[a, b]] bends every coordinate at a and b."
        ) from None


def _read_events(events: Any, z: cp.Expression) -> tuple[Uncertain, Partition]:
    """The `Uncertain` whose scenarios the events are about, and their partition."""
    listed = BallData | EventWiseData
    leaves = [leaf for leaf in uncertains_in(z) if isinstance(data_of(leaf.set), listed)]
    if len(leaves) != 1:
        raise InvalidArgumentError(
            "events lists the scenarios of one set, so z must hold exactly one Uncertain over "
            f"Scenarios, Divergence, Wasserstein or EventWise, but it holds {len(leaves)}. Over "
            "other sets use breakpoints; for a condition, pass given= to the operators."
        )
    data = data_of(leaves[0].set)
    of_points = isinstance(data, BallData)
    total = len(data.points if of_points else data.supports)
    event = np.full(total, -1)
    if isinstance(events, str | Mapping) or not isinstance(events, Iterable):
        raise InvalidArgumentError(
            f"events is {events!r}, but must be lists such as [[0, 1], [2]]."
        )
    for k, members in enumerate(events):
        name = f"events[{k}]"
        numbers = scenario_numbers(name, members, total, data.name)
        rule = "an earlier event has that scenario too; list each in one event."
        Layout(numbers.shape).require(event[numbers] < 0, name, numbers, rule, InvalidArgumentError)
        event[numbers] = k
    if (event < 0).any():
        raise InvalidArgumentError(
            f"events leaves out scenario {np.argmax(event < 0)} of the {data.name}; list each of "
            f"its {total} scenarios in one event."
        )
    if of_points:
        return leaves[0], PointPartition(leaves[0].set, event)
    return leaves[0], SupportPartition(data, event)
