"""Turn user data into checked arrays, and carry pandas labels there and back.

Arrays are flattened in C order throughout the package. pandas is never imported here unless the
user has passed a pandas object.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dro_toolkit.errors import DROError, InvalidArgumentError, InvalidSetError
from dro_toolkit.tables import as_pandas, is_pandas, shows_labels

# The names document the element type. NumPy's stubs infer it wrongly too often to enforce it.
Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]
Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape of a random array and, if it came from pandas, one index for each axis."""

    shape: Shape
    labels: tuple[Any, ...] | None = None

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=np.int64))

    def entry(self, name: str, position: int) -> str:
        """Name one entry for a message: ``mad``, ``mad[2]`` or ``mad['gold']``."""
        if not self.shape:
            return name
        index = [int(i) for i in np.unravel_index(position, self.shape)]
        if self.labels is not None:
            index = [axis.tolist()[i] for axis, i in zip(self.labels, index, strict=True)]
        return f"{name}[{', '.join(map(repr, index))}]"

    def wrap(self, flat: Floats) -> Any:
        """Present one value of the array: a float, an array, a Series or a DataFrame."""
        return self._shown.labelled(flat)

    def wrap_rows(self, rows: Floats) -> Any:
        """Present many values, one a row; a labelled vector gives a DataFrame."""
        return self._shown.labelled_rows(rows)

    @property
    def _shown(self) -> Layout:
        return self if shows_labels(*self.labels or ()) else Layout(self.shape)

    def labelled(self, flat: Floats) -> Any:
        """`wrap` for the package's own use, with the labels of any library's table."""
        values = np.reshape(flat, self.shape)
        if self.labels is None:
            return values if self.shape else float(values)
        import pandas as pd

        return (pd.Series if len(self.shape) == 1 else pd.DataFrame)(values.copy(), *self.labels)

    def labelled_rows(self, rows: Floats) -> Any:
        """The same for `wrap_rows`."""
        if self.labels is None or len(self.shape) != 1:
            return rows.reshape(len(rows), *self.shape)
        import pandas as pd

        return pd.DataFrame(rows, columns=self.labels[0])

    def align(self, name: str, value: Any, error: type[DROError] = InvalidArgumentError) -> Floats:
        """Read ``value`` as one value of the array, by label where both sides have labels."""
        if self.labels is not None and labels_of(value) is not None:
            value = reindex(name, value, self.labels, error)
        array = as_floats(name, value, error)
        try:
            return np.broadcast_to(array, self.shape).flatten()
        except ValueError:
            raise error(f"{name} has shape {array.shape}, but needs shape {self.shape}.") from None

    def require(
        self,
        holds: Any,
        name: str,
        values: Floats,
        problem: str | Callable[[int], str],
        error: type[DROError] = InvalidSetError,
    ) -> None:
        """Raise ``"<entry> is <value>, but <problem>"`` for the first entry that fails."""
        failed = np.flatnonzero(~np.asarray(holds))
        if failed.size:
            i = int(failed[0])
            text = problem if isinstance(problem, str) else problem(i)
            raise error(f"{self.entry(name, i)} is {np.ravel(values)[i]:.10g}, but {text}")


def labels_of(value: Any) -> tuple[Any, ...] | None:
    """The axes of a pandas object, or None for anything else."""
    return tuple(value.axes) if is_pandas(value) else None


def is_default(index: Any) -> bool:
    """Whether an index only counts its entries, as a library does that was given no names."""
    if index.dtype.kind in "iu":
        return bool(np.array_equal(index, np.arange(len(index))))
    return any(
        all(isinstance(label, str) and label == f"{stem}{k}" for k, label in enumerate(index))
        for stem in ("column_", "f")
    )


def same_labels(one: Any, another: Any) -> bool:
    """Whether two indexes hold the same labels, in any order."""
    return set(one) == set(another)


def positions(
    name: str, given: Any, wanted: Any, error: type[DROError], way_out: str = "Use the same labels."
) -> Ints:
    """Where each label of ``wanted`` stands in ``given``, which must have those and no others."""
    if given.has_duplicates:
        repeated = given[given.duplicated()].tolist()[0]
        raise error(f"{name} repeats the label {repeated!r}; make them unique.")
    at = given.get_indexer(wanted) if given.nlevels == wanted.nlevels else np.full(len(wanted), -1)
    faults = {"lacks": wanted[at < 0], "adds": given[~np.isin(np.arange(len(given)), at)]}
    if named := [f"{verb} {listing(labels)}" for verb, labels in faults.items() if len(labels)]:
        raise error(f"The labels of {name} do not match: it {' and '.join(named)}. {way_out}")
    return at


def listing(labels: Any, most: int = 4) -> str:
    """The first labels of an index, for a message."""
    more = f" and {len(labels) - most} more" * (len(labels) > most)
    return ", ".join(map(repr, labels[:most].tolist())) + more


def reindex(name: str, value: Any, labels: tuple[Any, ...], error: type[DROError]) -> Any:
    """Order a pandas object by ``labels``, which are matched to its axes from the last.

    An axis with a default index stays as it is, unless ``labels`` are those very numbers.
    """
    square = (
        value.ndim == len(labels) == 2 and labels[0] is labels[1] and len(value) == len(value.T)
    )
    if square and is_default(value.index) != is_default(value.columns):
        # A covariance matrix with names on one side has them on both.
        names = value.columns if is_default(value.index) else value.index
        value = value.set_axis(names, axis=0).set_axis(names, axis=1)
    axes = value.axes
    for axis in range(-1, -1 - min(value.ndim, len(labels)), -1):
        given, wanted = axes[axis], labels[axis]
        counted = len(given) == len(wanted) and is_default(given)
        # If the other axis has the labels, the table is the wrong way round.
        if not counted or any(same_labels(index, wanted) for index in axes):
            value = value.take(positions(name, given, wanted, error), axis=value.ndim + axis)
        value = value.set_axis(wanted, axis=value.ndim + axis)
    return value


def as_floats(name: str, value: Any, error: type[DROError] = InvalidArgumentError) -> Floats:
    """Copy ``value`` to a float array. NaN, text, dates and complex numbers are refused."""
    if hasattr(value, "is_dcp"):
        raise error(f"{name} is a CVXPY expression, but must be numbers; pass its .value.")
    value = as_pandas(name, value, error)
    try:
        raw = np.asarray(value.toarray() if sp.issparse(value) else value)
        if value is None or raw.dtype.kind not in "biufO":
            raise TypeError
        array = raw.astype(float)
    except (TypeError, ValueError):
        if is_pandas(value):
            _name_the_cell(name, value, error)
        shown = repr(value) if len(repr(value)) < 60 else f"a {type(value).__name__} that is not"
        raise error(f"{name} must be real numbers in a regular array, but is {shown}.") from None
    layout = Layout(array.shape, labels_of(value))
    layout.require(~np.isnan(array), name, array, "must be a number.", error)
    return array


def _name_the_cell(name: str, value: Any, error: type[DROError]) -> None:
    """Raise for the first cell of a pandas object that is no number, not even as text."""
    layout = Layout(value.shape, labels_of(value))
    for position, cell in enumerate(value.astype(object).to_numpy().flat):
        if not reads_as_number(cell):
            entry = layout.entry(name, position)
            raise error(f"{entry} is {cell!r:.60}, but must be a real number.") from None


def reads_as_number(cell: Any) -> bool:
    """Whether a cell is a real number, or a text that spells one."""
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return not isinstance(cell, np.datetime64 | np.timedelta64)


def broadcast(
    error: type[DROError] = InvalidSetError, /, **named: Any
) -> tuple[Layout, list[Floats]]:
    """Align arguments by label, broadcast them, and return their layout and flat copies."""
    labels = max(filter(None, map(labels_of, named.values())), key=_precedence, default=None)
    arrays: list[Floats] = []
    shape: Shape = ()
    for name, value in named.items():
        if labels is not None and labels_of(value) is not None:
            value = reindex(name, value, labels, error)
        array = as_floats(name, value, error)
        try:
            shape = np.broadcast_shapes(shape, array.shape)
        except ValueError:
            before = ", ".join(list(named)[: len(arrays)])
            raise error(
                f"{name} has shape {array.shape}, which does not broadcast with the shape "
                f"{shape} of {before}; give one value, or one for each entry."
            ) from None
        if array.size == 0:
            raise error(f"{name} is empty; give at least one value.")
        arrays.append(array)
    if labels is not None and tuple(map(len, labels)) != shape:
        labels = None
    return Layout(shape, labels), [np.broadcast_to(a, shape).flatten() for a in arrays]


def _precedence(labels: tuple[Any, ...]) -> tuple[int, int]:
    """More axes go first, and then names before the numbers from 0 in any order."""
    return len(labels), sum(not same_labels(index, range(len(index))) for index in labels)


def probabilities(name: str, value: Any, shape: Shape = ()) -> Floats:
    """Read one probability strictly between 0 and 1 for each entry of ``shape``, flat."""
    given = as_floats(name, value)
    Layout(given.shape, labels_of(value)).require(
        (given > 0) & (given < 1),
        name,
        given,
        "must lie strictly between 0 and 1; write 5% as 0.05.",
        InvalidArgumentError,
    )
    return Layout(shape).align(name, given)


def count(name: str, value: Any, least: int = 1) -> int:
    """Read a whole number that is at least ``least``."""
    number = isinstance(value, int | float | np.integer | np.floating)
    if isinstance(value, bool) or not number or not least <= value < np.inf or value % 1:
        raise InvalidArgumentError(f"{name} is {value!r}, but must be a whole number >= {least}.")
    return int(value)


def scenario_numbers(
    name: str, members: Any, total: int, owner: str, error: type[DROError] = InvalidArgumentError
) -> Ints:
    """Read a list of at least one of the ``total`` scenarios of the set ``owner``."""
    members = sorted(members) if isinstance(members, set | frozenset) else members
    numbers = as_floats(name, members, error)
    if numbers.ndim != 1 or not numbers.size or np.asarray(members).dtype == bool:
        raise error(
            f"{name} is {members!r:.60}, but must be a list of at least one scenario number, "
            "such as [0, 1]."
        )
    valid = (numbers >= 0) & (numbers < total) & (numbers == numbers.round())
    rule = f"the {owner} has the scenarios 0 to {total - 1}."
    Layout(numbers.shape).require(valid, name, numbers, rule, error)
    return numbers.astype(np.int64)


def flag(name: str, value: Any, error: type[DROError] = InvalidSetError) -> bool:
    """Read True or False; anything else is more likely a misplaced argument."""
    if not isinstance(value, bool | np.bool_):
        raise error(f"{name} is {value!r}, but must be True or False.")
    return bool(value)


def generator(rng: Any) -> np.random.Generator:
    """Read a NumPy generator, a seed, or None for fresh entropy."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InvalidArgumentError(
            f"rng is {rng!r}, but must be a numpy.random.Generator, a seed >= 0 or None."
        ) from None
