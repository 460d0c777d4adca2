"""How a set describes itself to the event-wise core (Chen, Sim and Xiong 2020).

A law of the set picks a *scenario* ``s``, and then ``z = center + shift_s + basis @ u``. The
standard coordinates ``u`` lie in the scenario's convex support. *Lifted* coordinates ``w``, such as
``w >= abs(u)``, turn bounds on dispersions into bounds on means (Wiesemann, Kuhn and Sim 2014).
All that the set knows is then one convex condition on the `Moments` of the scenarios.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic.cones import ConicSystem
from dro_toolkit.distributions.base import Discrete

Constraints: TypeAlias = Sequence[cp.Constraint]

Completion: TypeAlias = Callable[[Discrete, Mask], Discrete]
"""Makes a law of the set from one of its description. It may spread only the marked points."""


class Focus(NamedTuple):
    """What a task asks about. A set may use it to give a smaller description, or ignore it."""

    directions: sp.csr_array
    """The payoffs and the event depend on ``directions @ z`` alone."""
    nonconvex: Mask
    """The coordinates in which the payoff is not convex, so that less dispersion can be worse."""
    ranges: Mask
    """The coordinates whose ranges are worth a larger description."""

    @property
    def coordinates(self) -> Ints:
        """The coordinates that the directions touch."""
        return np.unique(self.directions.indices).astype(np.int64)


class Moments(NamedTuple):
    """For each scenario ``s``, one a row: ``P(s)``, ``E[u; s]`` and ``E[w; s]``."""

    probability: cp.Expression
    u: cp.Expression
    w: Any

    @property
    def mean(self) -> cp.Expression:
        """``E u``."""
        return cp.sum(self.u, axis=0)

    @property
    def lifted_mean(self) -> cp.Expression:
        """``E w``."""
        return cp.sum(self.w, axis=0)


class Exactness(IntEnum):
    """For which payoffs in a coordinate the description has the same worst case as the set."""

    NEVER = 0
    CONVEX = 1
    CONTINUOUS = 2
    ALWAYS = 3
    """Also for probabilities, and given an event on that coordinate."""


class DescriptionSize(NamedTuple):
    """For each row of a task: the scenarios, and the cost of one cell in multipliers."""

    scenarios: Floats | float
    width: Floats
    shared: bool = True
    """Whether rows that touch different coordinates do as well with one description for all."""


@dataclass(frozen=True, eq=False)
class Description:
    """A description in conic form. `of` compiles one, and `placed` ties it to ``z``."""

    scenarios: int
    supports: ConicSystem
    """The supports side by side, over columns that each belong to one scenario."""
    cone_scenario: Ints
    column_scenario: Ints
    entry: Ints
    """For each column, the entry of ``u`` that it is; -1 for a lifted or an auxiliary one."""
    lifts: Mask
    """The cones that only define ``w``, and so leave ``u`` free."""
    moments: ConicSystem
    """Over the probabilities, then the expectations of those columns, then columns of its own."""
    covariances: tuple[Ints, ...]
    """Runs of entries of ``u`` with ``E outer(u, u)`` at most the identity."""
    order: int
    """``E abs(u) ** order`` is bounded over the set; 0 if that is not known."""
    differs: Mask
    """The entries of ``u`` whose supports or moments differ from one scenario to the next."""
    basis: sp.csr_array
    shifts: sp.csr_array | None = None
    """One row for each scenario."""
    weights: Floats | None = None
    """The probabilities of the scenarios, if they are known."""
    ranged: Mask | None = None
    """The coordinates whose ranges the core adds to every support; by default all."""
    completions: tuple[Completion, ...] = ()
    filling: Callable[[Discrete, Mask, Floats], Discrete] | None = None
    """A `Completion` that also needs ``u`` at each point, since ``z`` does not tell it."""
    pliant: bool = True
    """Whether a law that clearly misses an event can put a little mass anywhere in it."""

    @classmethod
    def of(
        cls,
        width: int,
        moments: Callable[[Moments], Constraints],
        *,
        lifted: int = 0,
        lifting: Callable[[cp.Expression, cp.Expression], Constraints] | None = None,
        supports: Sequence[Callable[[cp.Expression], Constraints]] = (lambda u: [],),
        probabilities: Floats | None = None,
        unit_covariance: bool = False,
        order: int = 0,
    ) -> Description:
        """Compile a description from CVXPY constraints, in which ``u`` should be of order 1.

        Parameters
        ----------
        width, lifted
            The lengths of ``u`` and of ``w``.
        moments
            The constraints on the `Moments`. That the probabilities sum to 1 goes without saying.
        lifting
            The constraints that put ``w`` above convex functions of ``u``, for every ``u``.
        supports
            The constraints on ``u`` in each scenario, besides the box of the set.
        probabilities
            Those of the scenarios, all positive, if they are known.
        unit_covariance
            Whether ``E outer(u, u)`` is at most the identity. This is a lifting too, but the core
            has a much smaller form for it.
        order
            As the attribute. Stating it spares a search for infinite worst cases.
        """
        count, named = len(supports), width + lifted
        v, totals = cp.Variable(named), cp.Variable(count * (1 + named))
        u = v[:width]
        lift = ConicSystem.of(v, lifting(u, v[width:]) if lifting else [])
        limits = [ConicSystem.of(v, support(u)) for support in supports]
        regions = [ConicSystem.sharing(named, [lift, limit]) for limit in limits]
        widths = np.array([region.width for region in regions])
        column_scenario, first = np.repeat(np.arange(count), widths), np.cumsum(widths) - widths
        place = np.arange(widths.sum()) - first[column_scenario]

        table = cp.reshape(totals[count:], (count, named), order="C")
        stated = Moments(totals[:count], table[:, :width], table[:, width:] if lifted else None)
        known = [] if probabilities is None else [stated.probability[1:] == probabilities[1:]]
        condition = ConicSystem.of(totals, [*moments(stated), *known * (count > 1)])
        extra = count + len(place) + np.arange(condition.width - totals.size)
        columns = np.concatenate([np.arange(count), count + np.flatnonzero(place < named), extra])
        cone_counts = [len(region.cones.sizes) for region in regions]
        return cls(
            scenarios=count,
            supports=ConicSystem.product(regions),
            cone_scenario=np.repeat(np.arange(count), cone_counts),
            column_scenario=column_scenario,
            entry=np.where(place < width, place, -1),
            lifts=np.concatenate([np.arange(n) < len(lift.cones.sizes) for n in cone_counts]),
            moments=condition.moved(columns, count + len(place) + len(extra)),
            covariances=(np.arange(width),) if unit_covariance else (),
            order=2 if unit_covariance else order,
            differs=np.full(width, count > 1),
            basis=sp.eye_array(width, format="csr"),
            weights=np.ones(1) if count == 1 else probabilities,
        )

    def placed(
        self,
        basis: Floats | sp.sparray,
        *,
        shifts: Floats | None = None,
        weights: Floats | None = None,
        ranged: Mask | None = None,
        completion: Completion | None = None,
    ) -> Description:
        """Say that ``z = center + basis @ u``.

        With ``shifts``, the one scenario is repeated about ``center + shift`` for each row, with
        the positive probabilities ``weights``, by default equal. If the basis is a projection,
        ``ranged`` marks the coordinates that it still reproduces. ``completion`` is for a set that
        has equalities where the description has upper bounds.
        """
        if shifts is not None and weights is None and len(shifts) != self.scenarios:
            weights = np.full(len(shifts), 1 / len(shifts))
        return replace(
            self,
            basis=sp.csr_array(basis),
            weights=self.weights if weights is None else weights,
            shifts=None if shifts is None else sp.csr_array(shifts),
            ranged=ranged,
            completions=() if completion is None else (completion,),
        )


def axes(scale: Floats, coordinates: Ints) -> sp.csr_array:
    """The basis in which entry ``k`` of ``u`` moves ``coordinates[k]`` by its ``scale``."""
    columns = np.arange(len(coordinates))
    return sp.csr_array((scale[coordinates], (coordinates, columns)), (len(scale), len(columns)))


def absolute_values(u: cp.Expression, w: cp.Expression) -> Constraints:
    """The lifting ``w >= abs(u)``, without the auxiliary variable of ``cp.abs``."""
    return [w >= u, w >= -u]


def bounded_deviations(low: Floats, high: Floats) -> Description:
    """``E abs(x) <= 1`` and ``low <= E x <= high``; place it with `two_sided` axes.

    Here ``u`` is the positive part of ``x`` and then the negative one, which gives a smaller linear
    programme than the lifting by `absolute_values`.
    """
    size = len(low)

    def within_bounds(moments: Moments) -> Constraints:
        up, down = moments.mean[:size], moments.mean[size:]
        if (low == high).all():
            return [up - down == low, up + down <= 1]
        return [up - down >= low, up - down <= high, up + down <= 1]

    return Description.of(2 * size, within_bounds, supports=[lambda u: [u >= 0]], order=1)


def two_sided(basis: sp.csr_array) -> sp.csr_array:
    """The basis for moves along these axes, and then against them."""
    return sp.hstack([basis, -basis], format="csr")
