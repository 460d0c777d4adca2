"""What a case is, and how it becomes a model. The table is written in standard units."""

import inspect
from dataclasses import dataclass, field, replace
from functools import partial

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from tests.record.disturbance import Disturbance

LOCATIONS = {"mean", "lower", "upper", "mode", "center", "samples", "mean_lower", "mean_upper"}
POWERS_OF_UNIT = {"mad": 1, "std": 1, "cov": 2, "radius": 1}
CHOICES = {"norm", "gamma", "alpha", "kind", "shape"}
"""Arguments that pick a kind of set, and are not measurements."""


class Set:
    """A class of sets and its keyword arguments."""

    def __init__(self, kind, /, **arguments):
        self.kind, self.arguments = kind, arguments

    def but(self, **changes):
        return Set(self.kind, **self.arguments | changes)

    def given(self, event):
        return Set(dro.Conditional, base=self, event=event)

    def build(self, disturb, unit=1.0, shift=0.0):
        """The set of ``unit * (z + shift)``."""

        def converted(name, value):
            if isinstance(value, Set):
                return value.build(disturb, unit, shift)
            if name in CHOICES or isinstance(value, bool):
                return value
            if callable(value):
                return lambda z: disturb.constants_of(value(standardised(z, unit, shift)))
            value = np.array(value, dtype=float)
            if name in LOCATIONS:
                return disturb(unit * (value + shift))
            if name == "moments":  # Central ones, after the mean.
                value[0] += shift
                return disturb(value * unit ** np.arange(1, len(value) + 1))
            return disturb(value * unit ** POWERS_OF_UNIT.get(name, 0))

        return self.kind(**{name: converted(name, v) for name, v in self.arguments.items()})


def standardised(z, unit, shift):
    z = z if unit == 1 else z / unit
    return z - shift if shift else z


@dataclass(frozen=True)
class Case:
    """One operator of one scalar loss, or of one event."""

    operator: str
    name: str
    loss: object
    """A function of ``z``, or of ``z`` and a decision ``x`` of the same shape."""
    eps: float | None = None
    options: dict = field(default_factory=dict)
    sets: tuple = ()
    """With several, ``z`` is their entries laid end to end."""
    decision: str = "numbers"
    """``x`` is "numbers", a "parameter" or "variable" that holds them, or "solved" near them."""
    unit: float = 1.0
    shift: float = 0.0

    @property
    def decides(self):
        return len(inspect.signature(self.loss).parameters) == 2

    @property
    def sense(self):
        return -1 if self.operator.startswith("inf") else 1

    def varied(self, label, **changes):
        return replace(self, name=f"{self.name}, {label}", **changes)


def _case(operator, name, loss, eps=None, decision="numbers", **options):
    return Case(operator, name, loss, eps, options, decision=decision)


expectation, best_expectation = partial(_case, "sup_expectation"), partial(_case, "inf_expectation")
probability, least_probability = (
    partial(_case, "sup_probability"),
    partial(_case, "inf_probability"),
)
cvar, quantile = partial(_case, "sup_cvar"), partial(_case, "sup_quantile")
value, chance = partial(_case, "sup_value"), partial(_case, "chance")


def over(label, sets, *cases):
    """The cases, or lists of cases, on one set or on a tuple of sets."""
    sets = sets if isinstance(sets, tuple) else (sets,)
    flat = [case for item in cases for case in (item if isinstance(item, list) else [item])]
    return [replace(case, name=f"{label}: {case.name}", sets=sets) for case in flat]


def moved(case):
    """The case, and the same in small units and, far from the origin, in large ones."""
    return [case, case.varied("1e-6", unit=1e-6), case.varied("1e6 shifted", unit=1e6, shift=100.0)]


def decided(case):
    """The case with a variable that holds the decision, and with the decision optimised."""
    return [case.varied(decision, decision=decision) for decision in ("variable", "solved")]


def thoroughly(case):
    return moved(case) + decided(case)


class Model:
    """A case built from data that the seed disturbs, and solved if it asks for that."""

    def __init__(self, case, seed=0):
        self.case, disturb = case, Disturbance(seed)
        self.leaves = [dro.Uncertain(s.build(disturb, case.unit, case.shift)) for s in case.sets]
        z = self.leaves[0] if len(self.leaves) == 1 else cp.hstack(self.leaves)
        self.shape = z.shape
        start = np.resize([0.7, -1.3, 0.4, 1.1, 0.9, -0.6, 1.7], z.shape)
        if case.decision == "numbers":
            self.x = cp.Constant(start)
        else:
            leaf = cp.Parameter if case.decision == "parameter" else cp.Variable
            self.x = leaf(z.shape, value=disturb(start))
        self.loss = disturb.constants_of(self.loss_of(z))
        self.atom = self._operator(disturb)
        self.unit = 1.0 if "probability" in case.operator else case.unit
        if case.decision == "solved":
            near = [self.x >= disturb(start - 0.5), self.x <= disturb(start + 0.5)]
            problem = cp.Problem(cp.Minimize(case.sense * self.atom), near)
            self.value = case.sense * problem.solve(cp.CLARABEL) / self.unit
            assert problem.status == cp.OPTIMAL, problem.status
        else:
            self.value = float(np.reshape(self.atom.value, ())) / self.unit

    def loss_of(self, z):
        """The loss in the case's units, or the event."""
        case = self.case
        loss = case.loss(standardised(z, case.unit, case.shift), *[self.x] * case.decides)
        return case.unit * loss if case.unit != 1 and isinstance(loss, cp.Expression) else loss

    def _operator(self, disturb):
        case = self.case
        eps = [] if case.eps is None else [float(disturb(case.eps))]
        result = getattr(dro, case.operator)(self.loss, *eps, **case.options)
        return result.expr if case.operator == "chance" else result
