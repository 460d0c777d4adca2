"""Rules that bound the worst case of a sum by the sum of the worst cases of its parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import incidence, pairs, pattern_labels
from dro_toolkit.analysis.scenarios import values_at
from dro_toolkit.arrays import Ints
from dro_toolkit.distributions.base import Law, Product, comonotone
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task


class Split(Rule):
    """Base class: group the summands of each row by `labels`, and treat each group alone."""

    structural = True

    def labels(self, task: Task, summands: Form, owner: Ints) -> Ints:
        """Summands of one row stay together if they have the same label."""
        raise NotImplementedError

    def _grouped(self, task: Task) -> tuple[Form, Ints, Ints]:
        """The summands of all rows, the group of each, and the row of each group."""
        summands, owner = task.form.summands(with_linear=True)
        row, _, group = pairs(owner, self.labels(task, summands, owner))
        return summands, group, row

    def applies(self, task: Task) -> Rows:
        several = task.form.summand_counts + task.form.linear.counts > 1
        return several.any() and np.bincount(self._grouped(task)[2], minlength=task.size) > 1

    def parts(self, task: Task) -> tuple[Task, Ints]:
        """The task with one row a group, and the row that each group came from."""
        summands, group, row = self._grouped(task)
        return task.on(summands.add_up(group, len(row)), row), row

    def build(self, task: Task) -> Counterpart:
        parts, row = self.parts(task)
        return parts.counterpart().add_up(row, task.size) + task.form.offset

    def law(self, task: Task) -> Law:
        parts, _ = self.parts(task)
        singles = list(parts.single_rows())
        laws = [single.law() for single in singles]
        if task.operator == "expectation":
            return _overlaid(laws)
        ordered = []
        for single, law in zip(singles, laws, strict=True):
            listed = law.listed()
            order = np.argsort(values_at(single.form, listed.embedded(task.space.size))[:, 0])
            ordered.append(
                replace(listed, points=listed.points[order], weights=listed.weights[order])
            )
        return comonotone(ordered)


class Components(Split):
    """Parts that share no information about dependence have their worst cases at once. Exact.

    For CVaR the parts are coupled comonotonically, under which CVaR adds up.
    """

    name = "components"
    reference = "separability"
    needs = "a sum whose parts touch unrelated coordinates"

    def labels(self, task: Task, summands: Form, owner: Ints) -> Ints:
        return linked(summands, owner, task.space.components)


class Termwise(Split):
    """Each term may have its own worst law: expectation and CVaR are subadditive. Safe.

    Convex terms are parted from the others first, then terms on different coordinates, then all.
    """

    name = "termwise"
    reference = "subadditivity of the supremum"
    needs = "a sum of several terms"
    exact = False

    def labels(self, task: Task, summands: Form, owner: Ints) -> Ints:
        affine = summands.is_affine
        chosen = np.where(affine, 0, 1 + np.arange(summands.size))
        for labels in (1 + pattern_labels(summands.touches), 1 * ~summands.convex):
            labels = labels * ~affine
            distinct = np.bincount(pairs(owner[~affine], labels[~affine])[0], minlength=task.size)
            chosen = np.where(distinct[owner] > 1, labels, chosen)
        return chosen


def linked(summands: Form, owner: Ints, labels: Ints) -> Ints:
    """Label the summands of each row that are connected through coordinates with equal labels."""
    touched = summands.touches.tocoo()
    nodes, _, node = pairs(owner[touched.row], labels[touched.col])
    size = summands.size + len(nodes)
    graph = incidence(touched.row, summands.size + node, (size, size))
    return connected_components(graph, directed=False)[1][: summands.size].astype(np.int64)


def _overlaid(laws: Sequence[Law]) -> Law:
    """The product of laws that agree wherever they overlap, with the widest factors kept."""
    covered: set[int] = set()
    kept = []
    for factor in sorted(Product(laws).factors, key=lambda law: -len(law.coordinates)):
        if covered.isdisjoint(factor.coordinates.tolist()):
            covered.update(factor.coordinates.tolist())
            kept.append(factor)
    return Product(kept)
