"""Read the rows of a task as cells."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups, owners, pattern_labels
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.cells import Cells
from dro_toolkit.rules.eventwise.faces import ON_FACE
from dro_toolkit.rules.eventwise.gather import Copied
from dro_toolkit.rules.eventwise.scenarios import base_of, described
from dro_toolkit.rules.eventwise.solve import depths
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.set_data.description import DescriptionSize, Focus
from dro_toolkit.set_data.joint import blocks

_NONE = Copied(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64))


class Batch(NamedTuple):
    """Some rows of a task, and their cells within the event."""

    rows: Ints
    cells: Cells


def is_convex_payoff(task: Task) -> Mask:
    """Which rows ask for the expectation of a maximum of affine pieces."""
    return np.isfinite(piece_counts(task.form)) & (task.operator == "expectation")


def payoff_pieces(form: Form) -> Floats:
    """The affine pieces of each row, as a maximum or as a minimum; inf if it is neither."""
    return np.minimum(piece_counts(form), piece_counts(-form))


def event_of(data: SetData) -> tuple[sp.csr_array, Floats]:
    """The event that is given, as ``normals @ z <= limits``; without rows if there is none."""
    if isinstance(data, ConditionalData):
        return sp.csr_array(data.faces), data.limits
    return sp.csr_array((0, data.size)), np.empty(0)


def involved(data: SetData) -> Mask:
    """The coordinates that the event depends on."""
    return data.involved if isinstance(data, ConditionalData) else np.zeros(data.size, dtype=bool)


def description_size(task: Task, nonconvex: Mask) -> DescriptionSize:
    """The size of the description for each row; ``nonconvex`` marks rows that need equalities."""
    form, event, faces = task.form, involved(task.set), len(event_of(task.set)[1])
    directions = np.where(has_fixed_slopes(form), payoff_pieces(form) + faces, np.inf)
    scenarios, width, shared = np.ones(task.size), np.zeros(task.size), True
    for block, place in blocks(base_of(task.set)):
        here = np.isin(np.arange(task.space.size), place)
        in_event, besides = np.sum(here & event), form.touches @ (here & ~event).astype(float)
        touched = in_event + besides
        size = block.description_size(
            touched, np.minimum(touched, directions), in_event + nonconvex * besides
        )
        scenarios, width = scenarios * size.scenarios, width + size.width
        shared &= size.shared
    return DescriptionSize(scenarios, width, shared)


def has_fixed_slopes(form: Form) -> Mask:
    """Which rows have numbers for all coefficients of z, so that few directions may span them."""
    return form.rebuilt(form.space, lambda b, a: (Vector.zeros(b.size), a)).numeric


def batches(task: Task, all_ranges: bool = True) -> list[Batch]:
    """The cells of all rows. Rows share a description if each can take its own parts of it."""
    is_maximum = np.isfinite(piece_counts(task.form))
    convex = is_convex_payoff(task)
    sizes = description_size(task, ~convex)
    shares = sizes.shared & (convex | (sizes.scenarios == 1))
    labels = is_maximum + (
        0 if shares.all() else 2 * ~shares * (1 + pattern_labels(task.form.touches))
    )
    return [Batch(rows, cells_of(task.take(rows), all_ranges)) for _, rows in groups(labels)]


def cells_of(task: Task, all_ranges: bool = True, for_law: bool = False) -> Cells:
    """The cells within the event, for rows that are all maxima or all minima of affine pieces.

    A maximum has a cell for each piece, and a minimum one for all. A probability has a cell that
    pays nothing, and one that pays 1 for each convex part of its event. Only the expectation of a
    maximum may hold decisions. ``for_law`` keeps the equalities of the set even for that.
    """
    is_maximum = bool(np.isfinite(piece_counts(task.form)).all())
    affine, counts = pieces(task.form if is_maximum else -task.form)
    affine, each = affine if is_maximum else -affine, np.arange(affine.size)
    row = owners(counts)
    cell, cell_row = (each, row) if is_maximum else (row, np.arange(task.size))
    convex = is_maximum and task.operator == "expectation" and not for_law
    whole = whole_event(task, affine.linear, convex, all_ranges)
    if task.operator == "expectation":
        cells = replace(whole.take(cell_row), affine=affine, pieces=Copied(cell, each))
        return meeting_event(cells.in_every_scenario())

    first = len(whole.limits)
    whole = replace(
        whole,
        affine=Form.free(task.space, 1.0),
        normals=sp.vstack([whole.normals, -affine.linear.value], format="csr"),
        limits=np.append(whole.limits, affine.offset.constant),
    )
    paying = whole.take(cell_row)
    faces = Copied(np.append(paying.faces.owner, cell), np.append(paying.faces.item, first + each))
    ones = Copied(np.arange(paying.size), np.zeros(paying.size, dtype=np.int64))
    paying = meeting_event(replace(paying, faces=faces, pieces=ones).in_every_scenario())
    reached = depths(paying, paying.faces.item >= first).depths
    kept = np.flatnonzero(reached > (ON_FACE if task.options.strict else -ON_FACE))
    return meeting_event(whole.in_every_scenario()) + paying.take(kept)


def whole_event(task: Task, slopes: Matrix, convex: bool, all_ranges: bool = True) -> Cells:
    """One cell for each row, without a payoff: the event, in a description that suits the slopes.

    The faces of the event come first among the normals, and then the same turned outwards.
    """
    data, (normals, limits) = task.set, event_of(task.set)
    event = involved(data)
    touched = event | np.isin(np.arange(data.size), task.form.touches.indices)
    directions = sp.vstack([_directions(slopes), normals], format="csr")
    focus = Focus(directions, event if convex else touched, touched | all_ranges)
    row, face = np.divmod(np.arange(task.size * len(limits)), max(len(limits), 1))
    everywhere = sp.csr_array(np.ones((task.size, 1))) @ sp.csr_array(event[None, :] * 1.0)
    return Cells(
        description=described(data, focus),
        center=base_of(data).center,
        touches=task.form.touches + everywhere,
        row=np.arange(task.size),
        scenario=np.zeros(task.size, dtype=np.int64),
        inside=np.ones(task.size, dtype=bool),
        affine=Form.free(task.space, 0.0),
        pieces=_NONE,
        normals=sp.vstack([normals, -normals], format="csr"),
        limits=np.append(limits, -limits),
        faces=Copied(row, face),
        event_faces=len(limits),
    )


def beyond_event(cells: Cells) -> Cells:
    """For each row, the part of each scenario that lies beyond each face of the event."""
    count = cells.event_faces
    row, face = np.divmod(np.arange(cells.rows * count), max(count, 1))
    outside = replace(
        cells,
        row=row,
        scenario=np.zeros(len(row), dtype=np.int64),
        inside=np.zeros(len(row), dtype=bool),
        pieces=_NONE,
        faces=Copied(np.arange(len(row)), count + face),
    ).in_every_scenario()
    # Every face cuts the box, but it need not cut each scenario.
    if not count or cells.description.lifts.all():
        return outside
    return outside.take(np.flatnonzero(depths(outside, ~outside.inside).depths > ON_FACE))


def meeting_event(cells: Cells) -> Cells:
    """Without the cells whose scenario misses the event."""
    if cells.description.scenarios == 1 or not cells.event_faces:
        return cells
    events = cells.with_faces(cells.faces.item < cells.event_faces)
    everything = np.ones(len(events.faces.item), dtype=bool)
    return cells.take(np.flatnonzero(depths(events, everything).depths > -ON_FACE))


def _directions(slopes: Matrix) -> sp.csr_array:
    """Rows that span the slopes, whatever the decisions."""
    free = np.unique(slopes.cols[~slopes.numeric[slopes.rows]])
    known = slopes.take(np.flatnonzero(slopes.numeric)).value
    return sp.vstack([known, sp.eye_array(slopes.width, format="csr")[free]], format="csr")
