"""A linear or mixed-integer program, from a file or from arrays."""

from __future__ import annotations

import os
from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dro_toolkit.applications._files import FilePath
from dro_toolkit.applications.linear_program._data import Axis, Data, as_sparse, number
from dro_toolkit.applications.linear_program._frontier import ViolationFrontier
from dro_toolkit.applications.linear_program._model import ViolationModel
from dro_toolkit.applications.linear_program._mps import read_mps
from dro_toolkit.applications.linear_program._uncertainty import read_uncertainty
from dro_toolkit.arrays import Floats, Layout, Mask, as_floats, flag, is_default, labels_of, reindex
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.tables import as_pandas


class LinearProgram:
    """Optimise ``c @ x + constant`` over ``row_lower <= A @ x <= row_upper`` and bounds on ``x``.

    Parameters
    ----------
    c, lower, upper, integer
        One value for all columns, one for each, or a dict or Series by name.
    A
        A dense or sparse matrix, or a DataFrame, whose labels name the rows and columns.
    row_lower, row_upper
        The same for the rows. Equal ends make an equality; None is no bound.
    name
        What messages and plots call the program.
    """

    def __init__(
        self,
        c: Any,
        A: Any,
        *,
        row_lower: Any = None,
        row_upper: Any = None,
        lower: Any = 0,
        upper: Any = None,
        integer: Any = False,
        maximize: bool = False,
        constant: float = 0,
        row_names: Any = None,
        column_names: Any = None,
        name: str = "the program",
    ) -> None:
        A = A if column_names is not None else as_pandas("A", A)
        matrix = as_sparse("A", A)
        if 0 in matrix.shape:
            raise InvalidArgumentError(f"A has shape {matrix.shape}; give a row and a column.")
        row_index, column_index = labels_of(A) or (None, None)
        if row_names is not None and row_index is not None and is_default(row_index):
            row_index = None
        if column_index is None and column_names is None and len(labels_of(c) or ()) == 1:
            column_index = c.index
        rows = Axis.of("row", matrix.shape[0], row_names, row_index)
        columns = Axis.of("column", matrix.shape[1], column_names, column_index)
        costs, whole = columns.read("c", c, 0.0), columns.read("integer", integer, 0.0)
        columns.require(np.isfinite(costs), "c", costs, "must be finite.")
        columns.require(np.isin(whole, (0, 1)), "integer", whole, "must be True or False.")
        if not np.isfinite(constant := number("constant", constant)):
            raise InvalidArgumentError(f"constant is {constant}, but must be finite.")
        self._data = Data(
            str(name),
            rows,
            columns,
            costs,
            matrix,
            *rows.read_bounds("row_", row_lower, row_upper),
            *columns.read_bounds("", lower, upper),
            whole == 1,
            flag("maximize", maximize, InvalidArgumentError),
            constant,
        )

    @classmethod
    def from_mps(cls, path: FilePath, *, encoding: str | None = None) -> LinearProgram:
        """Read a fixed or free MPS file, which may be gzipped.

        ``encoding`` is for names in a file that is neither Unicode nor Latin-1.
        """
        arguments = read_mps(path, encoding)
        try:
            return cls(**arguments)
        except InvalidArgumentError as error:
            raise InvalidArgumentError(f"{os.fspath(path)}: {error}") from None

    @classmethod
    def from_arrays(
        cls,
        c: Any,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        bounds: Any = (0, None),
        *,
        integrality: Any = False,
        **options: Any,
    ) -> LinearProgram:
        """Take the arguments of ``scipy.optimize.linprog``. Pandas objects are aligned by label.

        The rows of ``A_ub`` come first. ``options`` go to `LinearProgram`, such as ``maximize``.
        """
        A_ub, A_eq = as_pandas("A_ub", A_ub), as_pandas("A_eq", A_eq)
        labelled = [axes[-1] for axes in map(labels_of, (c, A_ub, A_eq)) if axes]
        costs = as_floats("c", c).ravel()
        columns = Layout(costs.shape, tuple(labelled[:1]) or None)
        below, at_most = _block("ub", A_ub, b_ub, columns)
        equal, exactly = _block("eq", A_eq, b_eq, columns)
        if labelled:
            costs = costs if "column_names" in options else columns.wrap(costs)
            if labels_of(integrality):
                integrality = columns.align("integrality", integrality)
            if len(labels_of(bounds) or ()) == 2:
                bounds = reindex("bounds", bounds.T, (labelled[0],), InvalidArgumentError).T
        indexes = [labels_of(A) or labels_of(b) for A, b in ((A_ub, b_ub), (A_eq, b_eq))]
        names = [name for index in indexes if index for name in index[0]]
        if len(set(names)) == len(names) == len(at_most) + len(exactly):
            options.setdefault("row_names", names)
        pairs = np.array((0, None) if bounds is None else bounds, dtype=object)
        if pairs.shape not in ((2,), (1, 2), (len(costs), 2)):
            raise InvalidArgumentError("bounds must be a pair (min, max), or one for each column.")
        absent = np.vectorize(lambda end: end is None)(pairs)
        ends = as_floats("bounds", np.where(absent, [-np.inf, np.inf], pairs))
        return cls(
            costs,
            sp.vstack([below, equal]),
            row_lower=np.append(np.full(len(at_most), -np.inf), exactly),
            row_upper=np.append(at_most, exactly),
            lower=ends[..., 0].squeeze(),
            upper=ends[..., 1].squeeze(),
            integer=as_floats("integrality", 0 if integrality is None else integrality).squeeze(),
            **options,
        )

    def with_uncertainty(
        self,
        *,
        rhs: Any = None,
        lhs: Any = None,
        mad: Any = 0.5,
        lhs_mad: Any = None,
        weights: Any = None,
        relative: bool = True,
        decimals: int | None = 2,
        nominal_feasibility: bool = True,
        time_limit: float | None = None,
    ) -> ViolationModel:
        """Say which data of the inequalities are uncertain (Roos 2021, sections 5.2.3 and 5.3).

        An uncertain datum has its nominal value as mean and stays within a given deviation of it.
        Nothing is assumed of dependence. The violation of a solution is the largest expectation of
        the weighted sum of the amounts by which it breaks the rows.

        Parameters
        ----------
        rhs
            The deviation of the right-hand sides: one number, one for each row, or a dict by name.
        lhs
            That of the coefficients: one number, a matrix like ``A``, or a dict by (row, column).
        mad
            The mean absolute deviation as a share of the deviation, for all rows or by row.
            None if it is unknown, which is as bad as 1.
        lhs_mad
            Replaces ``mad`` for coefficients; given like ``lhs``. An entry of 0 keeps ``mad``.
        weights
            What a unit of violation counts: ``"relative"`` for one over the right-hand side (1 if
            that is 0), ``"absolute"`` for 1, or numbers by row. A row of weight 0 is certain. The
            default is ``"relative"`` for a relative ``rhs`` alone, else ``"absolute"``.
        relative
            Whether deviations are shares of the nominal magnitudes, or amounts.
        decimals
            One number for ``lhs`` applies to the coefficients with more decimals than this, which
            are taken for measurements; None takes every nonzero.
        nominal_feasibility
            Whether the uncertain rows must also hold at their nominal data. Others always must.
        time_limit
            The seconds that one solve may take before a `SolveError`.
        """
        seconds = np.inf if time_limit is None else number("time_limit", time_limit)
        if seconds <= 0:
            raise InvalidArgumentError(f"time_limit is {time_limit}, but must be > 0 or None.")
        return ViolationModel(
            self._data,
            read_uncertainty(self._data, rhs, lhs, mad, lhs_mad, weights, relative, decimals),
            flag("nominal_feasibility", nominal_feasibility, InvalidArgumentError),
            seconds,
        )

    def violation_frontier(
        self, *, rhs: Any = None, lhs: Any = None, points: int = 10, **options: Any
    ) -> ViolationFrontier:
        """The trade-off between objective and worst-case expected violation.

        Short for ``with_uncertainty(rhs=rhs, lhs=lhs, **options).frontier(points)``.
        """
        return self.with_uncertainty(rhs=rhs, lhs=lhs, **options).frontier(points)

    @property
    def name(self) -> str:
        """What messages and plots call the program."""
        return self._data.name

    @property
    def row_names(self) -> list[Hashable]:
        """The names of the rows; their positions if none were given."""
        return list(self._data.rows.names)

    @property
    def column_names(self) -> list[Hashable]:
        """The names of the columns; their positions if none were given."""
        return list(self._data.columns.names)

    @property
    def A(self) -> Any:
        """The coefficients, as a sparse array. This and the arrays below are copies."""
        return self._data.A.copy()

    @property
    def c(self) -> Floats:
        return self._data.c.copy()

    @property
    def row_lower(self) -> Floats:
        return self._data.row_lower.copy()

    @property
    def row_upper(self) -> Floats:
        return self._data.row_upper.copy()

    @property
    def lower(self) -> Floats:
        return self._data.lower.copy()

    @property
    def upper(self) -> Floats:
        return self._data.upper.copy()

    @property
    def integer(self) -> Mask:
        return self._data.integer.copy()

    @property
    def maximize(self) -> bool:
        return self._data.maximize

    @property
    def constant(self) -> float:
        return self._data.constant

    def __repr__(self) -> str:
        data = self._data
        return (
            f"<LinearProgram: {'maximise' if data.maximize else 'minimise'} {data.name}, "
            f"{len(data.rows):,} rows, {len(data.columns):,} columns "
            f"({data.integer.sum():,} integer), {data.A.nnz:,} nonzeros>"
        )


def _block(kind: str, A: Any, b: Any, columns: Layout) -> tuple[Any, Floats]:
    if A is None and b is None:
        return sp.csr_array((0, columns.size)), np.zeros(0)
    if A is None or b is None:
        raise InvalidArgumentError(f"Only one of A_{kind} and b_{kind} is given; give both.")
    if (labels := labels_of(A)) and columns.labels:
        A = reindex(f"A_{kind}", A, columns.labels, InvalidArgumentError)
    matrix = as_sparse(f"A_{kind}", A)
    if matrix.shape[1] != columns.size:
        raise InvalidArgumentError(
            f"A_{kind} has {matrix.shape[1]} columns, but needs one for each of the "
            f"{columns.size} in c."
        )
    return matrix, Layout(matrix.shape[:1], labels and labels[:1]).align(f"b_{kind}", b)
