"""Carry the row of a point back from a worker, whatever its results are."""

from __future__ import annotations

import pickle
import sys
from dataclasses import dataclass
from typing import Any

from dro_toolkit.evaluation.point import Point, Row, run_point


@dataclass(frozen=True)
class Parcel:
    """A row that can always be pickled: a result that cannot is left out, and is the row's error.

    Dask waits for ever for a result that it cannot send, and one that cannot be loaded breaks a
    process pool. Between threads nothing is pickled, so there every result arrives.
    """

    row: Row

    def __reduce__(self) -> tuple[Any, ...]:
        pickles, faults = [], []
        for name, result in self.row.items():
            try:
                pickles.append((str(name), _dumps((name, result))))
            except Exception as failure:
                faults.append(_fault(str(name), failure))
        return _unpacked, (pickles, faults)


def run_in_worker(point: Point) -> Parcel:
    """`run_point` for an executor."""
    return Parcel(run_point(point))


def _dumps(item: Any) -> bytes:
    try:
        return pickle.dumps(item)
    except Exception:
        # An executor that has loaded cloudpickle, as Dask has, also sends local classes.
        if "cloudpickle" not in sys.modules:
            raise
        return sys.modules["cloudpickle"].dumps(item)


def _unpacked(pickles: list[tuple[str, bytes]], faults: list[str]) -> Parcel:
    row: Row = {}
    for name, data in pickles:
        try:
            row.update([pickle.loads(data)])
        except Exception as failure:
            faults.append(_fault(name, failure))
    if faults:
        row |= {"status": "error", "error": " ".join([row.get("error", ""), *faults]).strip()}
    return Parcel(row)


def _fault(name: str, failure: Exception) -> str:
    return (
        f"The result {name!r} cannot be pickled to leave its worker ({type(failure).__name__}: "
        f"{failure}); return numbers or arrays from it."
    )
