"""Rules that lead to the worst value, and split it over a product."""

from __future__ import annotations

from dro_toolkit.analysis.form import Form
from dro_toolkit.arrays import Ints
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.reductions.splitting import Split, Termwise, linked
from dro_toolkit.rules.support.base import free_labels
from dro_toolkit.set_data.supports import SupportData


class WorstValue(Rule):
    """When only a support is known, the point mass at the worst scenario is the worst law.

    So the expectation, the CVaR and every quantile have the worst value as their supremum. Exact
    whenever the rule for that value is.
    """

    name = "point-mass"
    reference = "a point mass at the worst scenario"
    needs = "a set that states only a support"
    structural = True

    def applies(self, task: Task) -> Rows:
        return all(isinstance(s, SupportData) for s in task.space.sets)

    def build(self, task: Task) -> Counterpart:
        return task.on(task.form, operator="value").counterpart()

    def law(self, task: Task) -> Law:
        return task.on(task.form, operator="value").law()


class Separable(Split):
    """Parts on different sets, or on different coordinates of a box, are worst at once. Exact."""

    name = "separable"
    reference = "separability"
    needs = "a sum whose parts touch different sets, or different coordinates of a box"

    def labels(self, task: Task, summands: Form, owner: Ints) -> Ints:
        return linked(summands, owner, free_labels(task.space))


class TermwiseValue(Split):
    """Each term may have its own worst scenario. Safe, and the last resort."""

    name, reference, needs = Termwise.name, Termwise.reference, Termwise.needs
    exact = False

    def labels(self, task: Task, summands: Form, owner: Ints) -> Ints:
        return Termwise().labels(task, summands, owner)
