"""The numbers and names of a linear program, and arguments that refer to its rows and columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Layout, Mask, as_floats, is_default, labels_of, reindex
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.tables import is_pandas

INFINITY = 1e20
"""A bound of this size or more means that there is none, as in HiGHS."""


@dataclass(frozen=True, eq=False)
class Axis:
    """The rows or the columns of a program; ``index`` is their pandas index, if they had one."""

    kind: str
    names: tuple[Hashable, ...]
    index: Any = None

    @classmethod
    def of(cls, kind: str, size: int, names: Any, index: Any) -> Axis:
        if names is None:
            names = range(size) if index is None else index
        elif index is not None:
            raise InvalidArgumentError(
                f"{kind}_names is given, but the pandas labels already name the {kind}s; drop it."
            )
        try:
            names = tuple(names.tolist() if hasattr(names, "tolist") else names)
            repeated = [name for name, times in Counter(names).items() if times > 1]
        except TypeError:
            raise InvalidArgumentError(f"{kind}_names must be a list of names.") from None
        if len(names) != size:
            raise InvalidArgumentError(
                f"There are {len(names)} {kind} names for {size} {kind}s; give one for each."
            )
        if repeated:
            raise InvalidArgumentError(f"Two {kind}s are named {repeated[0]!r}; rename one.")
        return cls(kind, names, index)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {name: position for position, name in enumerate(self.names)}

    def position(self, argument: str, name: Hashable) -> int:
        if name not in self._positions:
            raise InvalidArgumentError(
                f"{argument} names {name!r}, which is not a {self.kind} of the program; "
                f"see its {self.kind}_names."
            )
        return self._positions[name]

    def read(self, argument: str, value: Any, default: float | None = None) -> Floats:
        """One number for all, one for each, or a dict or Series by name, filled by ``default``."""
        by_name = isinstance(value, Mapping) or len(labels_of(value) or ()) == 1
        if by_name and is_pandas(value) and len(value) == len(self) and is_default(value.index):
            by_name = any(position in self._positions for position in value.index)
        if not by_name:
            array = as_floats(argument, value)
            # A short list is more likely one of positions than one value for all.
            if array.shape == (1,) and len(self) > 1:
                raise InvalidArgumentError(
                    f"{argument} is a list of 1 for {len(self)} {self.kind}s; give one value for "
                    "each, a single value without a list, or a dict by name."
                )
            return Layout((len(self),)).align(argument, array)
        values = np.full(len(self), np.nan)
        for name, entry in value.items():
            position = self.position(argument, name)
            if not np.isnan(values[position]):
                raise InvalidArgumentError(f"{argument} names {name!r} twice; give it once.")
            values[position] = number(f"{argument}[{name!r}]", entry)
        missing = np.isnan(values)
        if default is None and missing.any():
            raise InvalidArgumentError(
                f"{argument} lacks {self.names[missing.argmax()]!r}; give every {self.kind}."
            )
        values[missing] = default
        return values

    def require(self, holds: Mask, argument: str, values: Floats, problem: str) -> None:
        if not holds.all():
            at = int(holds.argmin())
            raise InvalidArgumentError(
                f"{argument} is {values[at]:.10g} for {self.kind} {self.names[at]!r}, but {problem}"
            )

    def wrap(self, values: Floats) -> Any:
        """A Series if the program came from pandas, else an array of its own."""
        labels = None if self.index is None else (self.index,)
        return Layout((len(self),), labels).wrap(values.copy())

    def read_bounds(self, prefix: str, lower: Any, upper: Any) -> tuple[Floats, Floats]:
        """Two ends in order; None is no bound."""
        floor = 0.0 if self.kind == "column" else -np.inf
        low = self.read(f"{prefix}lower", -np.inf if lower is None else lower, floor)
        high = self.read(f"{prefix}upper", np.inf if upper is None else upper, np.inf)
        self.require(low < INFINITY, f"{prefix}lower", low, "no number is that large; lower it.")
        self.require(high > -INFINITY, f"{prefix}upper", high, "no number is that small; raise it.")
        self.require(low <= high, f"{prefix}lower", low, f"must not exceed {prefix}upper.")
        return np.where(low > -INFINITY, low, -np.inf), np.where(high < INFINITY, high, np.inf)


@dataclass(frozen=True, eq=False)
class Data:
    """Optimise ``c @ x + constant`` over ``row_lower <= A @ x <= row_upper`` and the bounds."""

    name: str
    rows: Axis
    columns: Axis
    c: Floats
    A: Any
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    maximize: bool
    constant: float

    @property
    def sense(self) -> int:
        """The factor that makes the objective a cost."""
        return -1 if self.maximize else 1

    def read_entries(self, argument: str, value: Any) -> Any:
        """A number for some entries of ``A``: a matrix, or a dict by ``(row, column)``."""
        if isinstance(value, Mapping):
            if odd := [key for key in value if not isinstance(key, tuple) or len(key) != 2]:
                raise InvalidArgumentError(
                    f"{argument} has the key {odd[0]!r}, but needs pairs (row, column)."
                )
            rows = [self.rows.position(argument, row) for row, _ in value]
            columns = [self.columns.position(argument, column) for _, column in value]
            numbers = [number(f"{argument}[{key!r}]", entry) for key, entry in value.items()]
            value = sp.csr_array((numbers, (rows, columns)), self.A.shape)
        elif len(labels_of(value) or ()) == 2:
            index = type(value)(index=list(self.rows.names), columns=list(self.columns.names)).axes
            value = reindex(argument, value, tuple(index), InvalidArgumentError)
        matrix = as_sparse(argument, value)
        if matrix.shape != self.A.shape:
            raise InvalidArgumentError(
                f"{argument} has shape {matrix.shape}, but needs that of A, {self.A.shape}."
            )
        return matrix


def number(argument: str, value: Any) -> float:
    """Read one real number, which may be infinite."""
    array = as_floats(argument, value)
    if array.ndim:
        raise InvalidArgumentError(f"{argument} has shape {array.shape}, but must be one number.")
    return float(array)


def as_sparse(argument: str, value: Any) -> Any:
    """Copy a dense or sparse matrix of finite numbers to a CSR array without stored zeros."""
    if not sp.issparse(value):
        value = as_floats(argument, value)
    if value.ndim != 2 or value.dtype.kind not in "biuf":
        raise InvalidArgumentError(
            f"{argument} has shape {value.shape} and type {value.dtype}, but must be a matrix of "
            "real numbers; write a single row as [[...]]."
        )
    matrix = sp.csr_array(value, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not (finite := np.isfinite(matrix.data)).all():
        entries, at = matrix.tocoo(), finite.argmin()
        raise InvalidArgumentError(
            f"{argument}[{entries.row[at]}, {entries.col[at]}] is {entries.data[at]}, "
            "but must be finite."
        )
    return matrix
