"""Where the draws of a simulation come from: held-out rows, or laws."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Floats, count
from dro_toolkit.distributions.distribution import Distribution
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.estimation.random_variables import is_random_variable
from dro_toolkit.estimation.scipy_laws import is_law, read_law
from dro_toolkit.estimation.table import Table, read_rows
from dro_toolkit.sets.base import UncertaintySet, data_of, layout_of
from dro_toolkit.sets.scenarios import Scenarios

DEFAULT_DRAWS = 100_000

Sampler = Callable[[int, np.random.Generator], Any]


class Draws:
    """Batches of ``n`` draws of some `Uncertain` arrays, each flattened, one draw a row."""

    def __init__(
        self, source: Any, uncertains: Sequence[Uncertain], n: Any, missing: str = "error"
    ) -> None:
        self.uncertains, self.joint = uncertains, None
        self.tables: dict[int, Table] = {}
        self.samplers: dict[int, Sampler] = {}
        if isinstance(source, Distribution) and _covers(source, uncertains):
            self.joint = source
        else:
            for z, given in zip(uncertains, _by_uncertain(source, uncertains), strict=True):
                name = "source" if len(uncertains) == 1 else f"source[{z.name()}]"
                if sampler := _sampler(given, z, name):
                    self.samplers[id(z)] = sampler
                else:
                    self.tables[id(z)] = read_rows(given, layout_of(z.set), name, missing)
        self.n, self.index = self._length(n, missing)

    def _length(self, n: Any, missing: str) -> tuple[int, Any]:
        if not self.tables:
            return DEFAULT_DRAWS if n is None else count("n", n), None
        first, *others = self.tables.values()
        if others and missing == "drop":
            raise InvalidArgumentError(
                "missing='drop' could put the rows of several tables out of step; drop them first."
            )
        indexed = [table.index for table in self.tables.values() if table.index is not None]
        if any(len(t) != len(first) for t in others) or not all(
            index.equals(indexed[0]) for index in indexed
        ):
            raise InvalidArgumentError(
                "The tables in source differ in their rows; row i of each must be the same draw."
            )
        if n is not None and count("n", n) != len(first):
            raise InvalidArgumentError(
                f"n is {n}, but {first.name} has {len(first)} rows and all are used; leave n out."
            )
        return len(first), indexed[0] if indexed else None

    def batches(
        self, numbers: int, width: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, list[Floats]]]:
        """Each batch with its first draw. One draw takes ``width`` of the ``numbers`` allowed.

        The random stream does not depend on ``width``, so one seed gives the same draws for any
        expression of the same arrays.
        """
        drawn = max(numbers // sum(z.size for z in self.uncertains), 16)
        parts = -(-drawn // max(numbers // width, 16))
        step = -(-drawn // parts)
        for start in range(0, self.n, drawn):
            block = self._block(start, min(start + drawn, self.n), rng)
            for first in range(0, len(block[0]), step):
                yield start + first, [rows[first : first + step] for rows in block]

    def _block(self, start: int, stop: int, rng: np.random.Generator) -> list[Floats]:
        if self.joint is not None:
            law = self.joint
            edges = np.cumsum([layout.size for layout in law._layouts])[:-1]
            parts = np.split(law._draw(stop - start, rng), edges, axis=1)
            by_id = dict(zip(map(id, law._uncertains), parts, strict=True))
            return [by_id[id(z)] for z in self.uncertains]
        return [self._of(z, start, stop, rng) for z in self.uncertains]

    def verify(self) -> None:
        """Name the first cell of a table that is missing or infinite. A batch does not look."""
        for table in self.tables.values():
            table.complete("error", InvalidArgumentError)

    def _of(self, z: Uncertain, start: int, stop: int, rng: np.random.Generator) -> Floats:
        if id(z) in self.tables:
            return self.tables[id(z)].rows[start:stop]
        drawn = self.samplers[id(z)](stop - start, rng)
        table = read_rows(drawn, layout_of(z.set), "the sample of source")
        if len(table) != stop - start:
            raise InvalidArgumentError(
                f"source gave {len(table)} draws when asked for {stop - start}; it must return "
                "one a row."
            )
        return table.complete("error", InvalidArgumentError).rows


def _covers(law: Distribution, uncertains: Sequence[Uncertain]) -> bool:
    return set(map(id, uncertains)) <= set(map(id, law._uncertains))


def _by_uncertain(source: Any, uncertains: Sequence[Uncertain]) -> list[Any]:
    keyed = isinstance(source, Mapping) and any(isinstance(key, Uncertain) for key in source)
    if not keyed and len(uncertains) == 1:
        return [source]
    given = {id(key): value for key, value in source.items()} if keyed else {}
    for z in uncertains:
        if id(z) not in given:
            raise InvalidArgumentError(
                f"source has no draws for the Uncertain {z.name()}; pass a dict with a source "
                "for each, as in {demand: rows, price: law}."
            )
    return [given[id(z)] for z in uncertains]


def _sampler(source: Any, z: Uncertain, name: str) -> Sampler | None:
    """A function of a count and a generator; None if the source is a table."""
    if isinstance(source, Scenarios):
        listed = data_of(source).member(np.arange(source.size))
        return lambda n, rng: layout_of(source).labelled_rows(listed.draw(n, rng))
    if isinstance(source, UncertaintySet):
        raise InvalidArgumentError(
            f"{name} is a set of laws, but must be one law: use worst_case_distribution(atom), "
            "hit_and_run(set) or held-out rows."
        )
    if isinstance(source, Distribution):
        return (source[z] if _covers(source, [z]) else source).sample
    if isinstance(source, list | tuple) and source and isinstance(source[0], Distribution):
        raise InvalidArgumentError(f"{name} is a list of laws; simulate under each in turn.")
    if type(source).__name__.endswith("_frozen") and not hasattr(source, "dist"):
        return lambda n, rng: np.reshape(source.rvs(size=n, random_state=rng), (n, -1))
    if isinstance(source, stats.gaussian_kde):
        return lambda n, rng: source.resample(n, rng).T
    if is_random_variable(source):
        shape = z.shape if np.ndim(source.median()) == 0 else ()
        return lambda n, rng: source.sample((n, *shape), rng=rng)
    if is_law(source):
        law = read_law(source, name, InvalidArgumentError)
        if law.layout.shape == ():
            return lambda n, rng: law.marginals[0].rvs(size=(n, *z.shape), random_state=rng)
        return lambda n, rng: law.layout.labelled_rows(law.draw(n, rng))
    return source if callable(source) else None
