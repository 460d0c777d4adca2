"""A quantile through CVaR."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Max, Norm
from dro_toolkit.arrays import Floats
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task, Tier
from dro_toolkit.rules.reductions.members import (
    CertainMembers,
    all_members,
    independent_counts,
    members,
)
from dro_toolkit.rules.scalar.numeric import without_offset
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.interval_mad import IntervalMADData
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.second_moments import ChebyshevData, SecondMomentData
from dro_toolkit.set_data.shape import ShapeData
from dro_toolkit.tolerances import ROUNDING


class QuantileByCVaR(Rule):
    """The quantile is at most the CVaR at the same level (Nemirovski and Shapiro 2006). Safe.

    No bound through a convex function of the row is tighter. For a maximum of rows this is the
    scaled CVaR of Chen et al. (2010) and Zymler et al. (2013); see Roos (2021), 5.17 to 5.19.

    The CVaR may take the safe rules up to ``tier``. If ``structural``, it gets a forced method.
    """

    name = "cvar"
    reference = "Nemirovski and Shapiro (2006)"
    needs = "an expression that is convex in z"
    exact = False

    def __init__(self, tier: Tier = Tier.LOOSE, structural: bool = False) -> None:
        self.tier, self.structural = tier, structural

    def applies(self, task: Task) -> Rows:
        # Inside the CVaR, a certain row that is tight would force the others to hold surely.
        parted = task.options.joint and CertainMembers().applies(task)
        return (task.form.dimension > 0) & ~np.asarray(parted)

    def build(self, task: Task) -> Counterpart:
        cvar_task = replace(without_offset(task), operator="cvar").up_to(self.tier)
        cvar_task = cvar_task.with_options(integers=task.has_integers)
        try:
            counterpart = cvar_task.counterpart()
        except UnsupportedError as error:
            if task.form.convex.all():
                raise
            raise UnsupportedError(
                "The violation is not convex in the uncertain data, and no rule bounds its "
                "quantile over this set. Write the constraint as convex <= concave in the "
                "uncertain data, or put a convex upper bound in the place of each concave term."
            ) from error
        if counterpart.exact and counterpart.steps:
            sources = "; ".join(dict.fromkeys(step.reference for step in counterpart.steps))
            notes = [f"The worst-case CVaR is exact: {sources}."]
            notes += [step.note for step in counterpart.steps]
            counterpart = replace(counterpart, steps=(), note=" ".join(filter(None, notes)))
        return counterpart + task.form.offset


class JointByCVaR(QuantileByCVaR):
    """The CVaR of the largest row in comparable units, where that is tight and small. Safe.

    Dividing each row by the size of its uncertain part leaves the event as it is, and makes the
    result independent of the units that the rows were written in.
    """

    name = "scaled-cvar"
    reference = "Zymler et al. (2013); Roos (2021), equations 5.17 to 5.19"
    needs = "a joint chance constraint whose rows are convex in z, with an exact CVaR"
    limit = SizeLimit(100_000, "coefficients in the scenarios")

    def applies(self, task: Task) -> Rows:
        joint = task.options.joint and task.size == 1
        return joint and members(task.form)[1].size > 0 and task.form.convex & super().applies(task)

    def size(self, task: Task) -> Floats:
        listed = independent_counts(task.form)
        # Without enumeration, each pair of a row and a coordinate takes about five coefficients.
        rows = members(task.form)[0].size
        return rows * np.maximum(3.0 ** np.minimum(listed, 500), 5 * task.form.dimension)

    def build(self, task: Task) -> Counterpart:
        arguments, _ = members(task.form)
        form = (arguments * comparable_units(arguments)).largest(np.array([arguments.size]))
        if all(isinstance(ambiguity, ChebyshevData) for ambiguity in task.space.sets):
            # The safe rule for a bounded support still beats Bonferroni's.
            return super().build(task.on(form).up_to(Tier.WHOLE))
        return super().build(task.on(form, method="exact"))


class TwoSided(QuantileByCVaR):
    """``abs(a @ z + b)`` with a mean and a covariance on free support: the CVaR is exact.

    A quadratic that is 1 outside an interval and nonnegative lies above the two lines of equal
    steepness that the CVaR takes, since it is symmetric about its lowest point.
    """

    name = "two-sided"
    reference = "Xie and Ahmed (2018)"
    needs = "a lower and an upper bound on one affine expression, on an unbounded support"
    exact = True

    def applies(self, task: Task) -> Rows:
        arguments, owner = members(task.form)
        if not owner.size or not task.set.is_free or task.set.cov is None or task.set.independent:
            return False
        first = np.searchsorted(owner, owner)
        ratio = arguments.linear.multiples(first)
        opposite = ratio < 0 if task.options.joint else np.abs(ratio + 1) < ROUNDING
        usable = arguments.is_affine & (opposite | (first == np.arange(len(owner))))
        return all_members(usable, owner, task.size) & (
            np.bincount(owner, minlength=task.size) == 2
        )

    def build(self, task: Task) -> Counterpart:
        arguments, owner = members(task.form)
        ratio = arguments.linear.multiples(np.searchsorted(owner, owner))
        # Equal slopes whose geometric mean stays as it was.
        balanced = arguments * (np.sqrt(np.abs(ratio[1::2]))[owner] / np.abs(ratio))
        return super().build(task.on(balanced.largest(np.full(task.size, 2))).exactly())


def is_forced_over_sets(task: Task) -> Rows:
    """Affine rows under a forced bound, which holds for each `Uncertain`: CVaR is subadditive."""
    return task.method != "auto" and len(task.space.sets) > 1 and task.form.is_affine


def comparable_units(rows: Form) -> Floats:
    """Factors, with geometric mean one, that give the uncertain parts of the rows equal size."""
    stated = np.concatenate([_stated_spread(ambiguity) for ambiguity in rows.space.sets])
    sizes = _moves(rows, np.where(np.isfinite(stated), stated, rows.space.spread))
    if not sizes.any() or np.isnan(sizes).any():
        return np.ones(rows.size)
    typical = np.exp(np.log(sizes[sizes > 0]).mean())
    return typical / np.where(sizes > 0, sizes, typical)


def _moves(form: Form, spread: Floats) -> Floats:
    """How far each row moves with z, if decisions are 1; NaN unless it is of degree one."""
    linear = form.linear
    sizes = np.bincount(linear.rows, np.abs(linear.vals) * spread[linear.cols], form.size)
    for weights, term in form.terms:
        each = np.full(term.size, np.nan)
        if isinstance(term.function, Max | Norm):
            each = _moves(term.args[0], spread).reshape(term.size, -1).max(axis=1)
        sizes = sizes + np.bincount(
            weights.rows, np.abs(weights.vals) * each[weights.cols], form.size
        )
    return sizes


def _stated_spread(ambiguity: SetData) -> Floats:
    if isinstance(ambiguity, MeanMADData | IntervalMADData):
        return ambiguity.mad
    if isinstance(ambiguity, SecondMomentData | ShapeData):
        return ambiguity.std
    return np.full(ambiguity.size, np.inf)
