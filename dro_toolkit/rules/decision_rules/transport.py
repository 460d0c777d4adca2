"""Rules with events or breakpoints over a Wasserstein ball, sample by sample."""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import owners, pairs, ranges, starts
from dro_toolkit.analysis.lifting import Lifting, can_lift
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.analysis.reductions import dual_norms, largest
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Hinge, Select
from dro_toolkit.analysis.scenarios import at, linear_at
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.decision_rules.events import by_event
from dro_toolkit.rules.reductions.splitting import linked
from dro_toolkit.rules.samples.moves import is_separable


class TransportBySample(Rule):
    """``min over p >= 0 of radius p + E_i sup_z (f_i(z) - p |z - z_i|)``, piece by piece.

    Here ``f_i`` has the rules of the event of sample ``i``: mass keeps its event when it moves
    (Chen, Sim and Xiong 2020). For each piece and sample, ``p |z - z_i|`` is at least
    ``q @ abs(z - z_i)`` if the dual norm of ``q`` is at most ``p``. Then each coordinate is worst
    where it stays or goes to a node. Exact without breakpoints, or for the 1-norm; else safe.
    """

    name = "wasserstein"
    reference = "Mohajerin Esfahani and Kuhn (2018), Theorem 4.2; Chen, Sim and Xiong (2020)"
    needs = "a convex piecewise-linear function of rules with events or breakpoints"
    exact_when = "for the 1-norm, if the rules have breakpoints"
    limit = SizeLimit(300_000, "triples of a sample, a piece and a node")

    def applies(self, task: Task) -> Rows:
        rows = holding(task.form, Select) | holding(task.form, Hinge)
        if task.set.radius == 0 or not rows.any():
            return False
        at = np.flatnonzero(rows)
        rows[at] = _Summands(task.take(at)).usable
        return rows

    def is_exact(self, task: Task) -> Rows:
        return is_separable(task) | ~holding(task.form, Hinge)

    def size(self, task: Task) -> Floats:
        return _Summands(task).size

    def build(self, task: Task) -> Counterpart:
        ball, summands = task.set, _Summands(task)
        lifting, nodes = summands.lifting, summands.lifting.nodes
        samples = np.hstack([ball.samples, lifting.heights(ball.samples)])
        price = Vector.of(cp.Variable(task.size, nonneg=True))

        # A cell is a summand at a sample, and an option is one of its pieces there.
        affine, (summand, sample) = pieces(summands.form), summands.cells
        counts = affine.counts[summand]
        cell, piece = owners(counts), ranges(affine.first[summand], counts)
        row, seen = summands.row[summand][cell], sample[cell]
        values, constraints = at(affine.form, piece, samples, seen), []

        # A move is a coordinate of an option, which may go to each of its nodes.
        curves = lifting.curves(affine.form.linear)
        counts = np.bincount(curves.row, minlength=affine.form.size)
        option, curve = owners(counts[piece]), ranges(starts(counts)[piece], counts[piece])
        if len(option):
            rate = price.take(row[option])
            if ball.norm > 1:
                rate = Vector.of(cp.Variable(len(option), nonneg=True))
                sizes = dual_norms(rate, option, len(piece), ball.norm)
                constraints.append((sizes - price.take(row)).expr() <= 0)
            move, node = nodes.of(curves.axis[curve])
            origin, finite = seen[option[move]], np.isfinite(nodes.position[node])
            distance = np.abs(nodes.position[node] - ball.samples[origin, nodes.axis[node]])
            distance = np.where(finite, distance, lifting.spread[nodes.axis[node]])
            net = linear_at(curves.linear, curve[move], nodes.lifted, node)
            net -= linear_at(curves.linear, curve[move], samples, origin) * finite
            net -= rate.take(move) * distance
            if finite.any():
                gain = Vector.of(cp.Variable(len(option), nonneg=True))
                net, values = (
                    net - gain.take(move) * finite,
                    values + gain.add_up(option, len(piece)),
                )
            constraints.append(net.expr() <= 0)
        best = largest(values, cell, len(summand)) * ball.weights[sample]
        total = best.add_up(summands.row[summand], task.size) + price * ball.radius
        return Counterpart.of(total, constraints)


class _Summands:
    """Each row in each combination of events, lifted, and split by coordinates for the 1-norm."""

    def __init__(self, task: Task) -> None:
        self.task, ball = task, task.set
        self._cases, self._count = task.form, 1
        self._case = np.zeros(len(ball.samples), dtype=np.int64)
        if holding(task.form, Select).any():
            self._cases, self._count, _, _, case = by_event(task.form)
            self._case = case[ball.point_weights > 0]

    @property
    def usable(self) -> Mask:
        """Which rows are maxima of pieces that are affine in the lifted coordinates."""
        liftable = can_lift(self._cases)
        lifting = Lifting(self._cases * liftable)
        cases = liftable & np.isfinite(piece_counts(lifting.lifted)) & lifting.along_coordinates
        return np.asarray(cases.reshape(self.task.size, -1).all(axis=1))

    @cached_property
    def lifting(self) -> Lifting:
        return Lifting(self._cases)

    @cached_property
    def _split(self) -> tuple[Form, Ints]:
        lifted = self.lifting.lifted
        terms, owner = lifted.summands(with_linear=True)
        apart = is_separable(self.task)[owner // self._count]
        labels = (1 + linked(terms, owner, self.lifting.column_axis)) * apart
        every = np.arange(lifted.size)
        case, _, group = pairs(np.append(owner, every), np.append(labels, 0 * every))
        offsets = lifted.offset.add_up(group[len(owner) :], len(case))
        return terms.add_up(group[: len(owner)], len(case)) + offsets, case

    @property
    def form(self) -> Form:
        """One row for each summand."""
        return self._split[0]

    @property
    def row(self) -> Ints:
        """The row of the task that each summand belongs to."""
        return self._split[1] // self._count

    @property
    def cells(self) -> tuple[Ints, Ints]:
        """All pairs of a summand and a sample of its case."""
        counts, case = np.bincount(self._case, minlength=self._count), self._split[1] % self._count
        members = ranges(starts(counts)[case], counts[case])
        return owners(counts[case]), np.argsort(self._case, kind="stable")[members]

    @property
    def size(self) -> Floats:
        samples = np.bincount(self._case, minlength=self._count)[self._split[1] % self._count]
        sizes = piece_counts(self.form) * samples * (1 + 2 * self.form.dimension)
        return np.bincount(self.row, sizes, self.task.size)
