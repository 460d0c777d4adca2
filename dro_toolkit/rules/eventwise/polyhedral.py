"""Piecewise-linear payoffs and polyhedral events over a mean and convex dispersions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups, pattern_labels
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.three_point import largest_mad
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Options, Task
from dro_toolkit.rules.eventwise.duals import Dual, dual_of, is_avoidable, is_too_rare, values_of
from dro_toolkit.rules.eventwise.frames import base_of, has_frame, involved, is_correlated
from dro_toolkit.rules.eventwise.region_laws import law_of
from dro_toolkit.rules.eventwise.regions import Regions, is_convex_payoff, regions_of
from dro_toolkit.rules.messages import COLLAPSED, INFINITE, TOO_RARE
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.set_data.joint import blocks
from dro_toolkit.set_data.mean_dispersion import DispersionData
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.second_moments import ChebyshevData, DelageYeData
from dro_toolkit.tolerances import EDGE_OF_POSSIBLE


class ConicDual(Rule):
    """The cheapest mix of the dispersions above every piece (van Eekelen 2024, Theorem 3).

    For the expectation of a maximum of affine pieces given a polyhedron; see `duals`. It is a
    semidefinite programme for a covariance (Corollary 1, centred at the mean), a second-order cone
    programme for variances, a linear one for MADs (Corollary 2), and has the dual cones of any
    other dispersion. A mean that is only known to lie in an ellipsoid or a box adds its support
    function. Without decisions the payoff may also be a minimum of affine pieces, or the
    indicator of a polyhedron or of its complement.

    Exact, with a MAD that is an equality split by sign on the coordinates of the event. Only safe
    where second moments are equalities on a bounded support, which it reads as upper bounds, and
    for data on the edge of what is possible, where the dual may have a gap.
    """

    name = "conic"
    reference = "van Eekelen (2024), Theorem 3 and Corollaries 1 and 2"
    needs = "a piecewise-linear expression that is convex or concave, or a polyhedral event"
    limit = SizeLimit(100_000, "multipliers", free=1_000)

    def applies(self, task: Task) -> Rows:
        if not has_frame(task.set):
            return False
        known = (task.form.fixed | task.value_only) & np.isfinite(_counts(task.form))
        return is_convex_payoff(task) | known

    def is_exact(self, task: Task) -> Rows:
        ever, sensitive = np.zeros((2, task.space.size), dtype=bool)
        for part, place in blocks(base_of(task.set)):
            if isinstance(part, DispersionData):
                ever[place] = (part.slack == 0).any()
            elif isinstance(part, ChebyshevData) and not part.at_most:
                ever[place] = is_correlated(part) and part.confined.any()
                sensitive[place] = part.confined
            elif isinstance(part, MeanMADData) and not part.at_most:
                most = largest_mad(part.mean, part.lower, part.upper)
                sensitive[place] = (part.mad >= most * (1 - EDGE_OF_POSSIBLE)) & (part.mad > 0)
        if (involved(task.set) & (ever | sensitive)).any() or is_too_rare(task.set):
            return False
        curved = task.form.touching(sensitive) & ~is_convex_payoff(task)
        return ~(task.form.touching(ever) | curved)

    def size(self, task: Task) -> Floats:
        return _size(task, ~is_convex_payoff(task))

    def build(self, task: Task) -> Counterpart:
        parts = []
        for decided, rows in groups(is_convex_payoff(task) & ~task.form.fixed):
            parts.append((rows, (_decided if decided else _known)(task.take(rows))))
        part = Counterpart.gather(task.size, parts)
        return replace(part, note=TOO_RARE) if is_too_rare(task.set) else part

    def law(self, task: Task) -> Law | None:
        self.require_size(task)
        spare = [
            (isinstance(part, ChebyshevData) and not part.at_most and part.confined.any())
            for part, _ in blocks(base_of(task.set))
        ]
        if any(spare):
            return None
        if _size(task, np.ones(1, dtype=bool))[0] > self.limit.of(task):
            raise UnsupportedError(
                "A law with every MAD attained would need too many sign patterns; state the set "
                "with at_most=True, or raise max_size."
            )
        return law_of(regions_of(task, all_equalities=True), task)


def _counts(form: Form) -> Floats:
    return np.minimum(piece_counts(form), piece_counts(-form))


def _size(task: Task, all_equalities: Mask) -> Floats:
    """Regions times sign patterns times coordinates, with a matrix inequality at its cost."""
    own, form, event = task.set, task.form, involved(task.set)
    counts = _counts(form)
    faces = len(own.limits) if isinstance(own, ConditionalData) else 0
    equal, width = np.zeros(own.size, dtype=bool), np.zeros(task.size)
    fixed_slopes = form.rebuilt(task.space, lambda b, a: (Vector.zeros(b.size), a)).numeric
    for part, place in blocks(base_of(own)):
        here = np.isin(np.arange(own.size), place)
        used = form.touches @ (here & ~event).astype(float) + np.sum(here & event)
        equal[place] = isinstance(part, MeanMADData) and not part.at_most
        if isinstance(part, DispersionData):
            used = (used > 0) * (part.size + len(part.bound))
        elif isinstance(part, ChebyshevData | DelageYeData) and is_correlated(part):
            order = np.where(fixed_slopes, np.minimum(used, counts + faces), used)
            order = np.minimum(order + part.confined.sum(), part.size)
            used = (used > 0) * (order + (order + 1) ** 4 / 1200)
        width += used
    signs = np.sum(equal & event) + all_equalities * (form.touches @ (equal & ~event).astype(float))
    return (counts + faces) * 2.0 ** np.minimum(signs, 200) * (width + faces)


def _batches(task: Task) -> list[tuple[Ints, list[Regions]]]:
    """The regions of rows with the same coordinates and curvature, batched by the kind of frame."""
    convex = np.isfinite(piece_counts(task.form))
    found: dict[Hashable, list[tuple[Ints, Regions]]] = defaultdict(list)
    for _, rows in groups(pattern_labels(task.form.touches) * 2 + convex):
        regions = regions_of(task.take(rows))
        found[regions.frame.kind].append((rows, regions))
    return [
        (np.concatenate([rows for rows, _ in batch]), [regions for _, regions in batch])
        for batch in found.values()
    ]


def _values(task: Task) -> Floats:
    # The values of parameters may have cancelled the uncertain data of a row.
    values = at_point(task.form, np.zeros(task.space.size)).value
    if task.operator == "probability":
        values = 1.0 * (values > 0 if task.options.strict else values >= 0)
    if (random := np.flatnonzero(task.form.dimension)).size:
        for rows, batch in _batches(task.take(random)):
            values[random[rows]] = values_of(batch, task.set)
    return np.clip(values, 0, 1) if task.operator == "probability" else values


def _known(task: Task) -> Counterpart:
    part = computed(_values, task, why=INFINITE)
    finite = np.flatnonzero(~part.endless & task.form.numeric.all())
    if not isinstance(task.set, ConditionalData) or not finite.size:
        return part
    collapsed = _has_collapsed(task.take(finite), part.value.constant[finite])
    return replace(part, note=COLLAPSED * collapsed)


def _has_collapsed(task: Task, values: Floats) -> bool:
    """Whether some row has the value of its worst point, and is not constant on the event."""
    if task.operator == "probability":
        opposite = task.on(-task.form, options=Options(strict=not task.options.strict))
        sure = np.flatnonzero(values > 1 - 1e-6)[:, None]
        return any(len(regions_of(opposite.take(row)).owner) > 1 for row in sure)
    for rows, batch in _batches(task):
        dual = Dual(batch, informed=False)
        most = dual.solve()
        if most is not None and (values[rows] > most - 1e-6 * dual.unit).any():
            return True
    return False


def _decided(task: Task) -> Counterpart:
    parts = []
    for rows, batch in _batches(task):
        infinite = _runs_away(batch, task.set)
        ends = np.cumsum([regions.rows for regions in batch])[:-1]
        kept = [
            regions.take(np.flatnonzero(~own[regions.owner]))
            for regions, own in zip(batch, np.split(infinite, ends), strict=True)
            if not own.all()
        ]
        parts.append((rows, Counterpart.of(np.where(infinite, np.inf, 0), why=INFINITE)))
        if kept:
            dual, note = dual_of(kept, task.set), COLLAPSED * is_avoidable(task.set)
            parts.append((rows[~infinite], Counterpart.of(dual.value, dual.constraints, note=note)))
    return Counterpart.gather(task.size, parts)


def _runs_away(batch: list[Regions], own: SetData) -> Mask:
    """Which rows are infinite for the sake of the pieces whose slopes hold no decisions."""
    quadratic = all(
        isinstance(part, ChebyshevData | DelageYeData) for part, _ in blocks(base_of(own))
    )
    tame = quadratic and not is_avoidable(own) and not is_too_rare(own)
    probes, rows, first = [], [], 0
    for regions in batch:
        linear = regions.payoffs.linear
        known = np.flatnonzero(linear.numeric)
        if known.size and not tame and np.isinf(own.upper - own.lower)[linear.cols].any():
            slopes = linear.take(known)
            centred = Form(regions.payoffs.space, -slopes.dot(regions.frame.centre), slopes)
            probes.append(replace(regions.take(known), payoffs=centred))
            rows.append(first + np.unique(regions.owner[known]))
        first += regions.rows
    result = np.zeros(first, dtype=bool)
    if probes:
        result[np.concatenate(rows)] = np.isinf(values_of(probes, own))
    return result
