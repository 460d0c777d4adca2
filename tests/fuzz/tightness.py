"""How far safe bounds lie above a grid LP: ``python -m tests.fuzz.tightness FIRST COUNT``.

Of the random models of `tests.fuzz.cases` it keeps those in two dimensions whose result is safe.
The *excess* of a model is the largest ``(bound - grid) / max(abs(grid), 0.1)`` over its entries, in
the standard unit of the loss. The grid holds only some of the laws, so this overstates the gap.

With ``--cache FILE`` the grid values are kept, and a later run takes the same models, also those
that have become exact; delete the file when the generator changes. ``--finer`` divides the steps of
the grid by three where the excess is above 25%.
"""

import argparse
import json
import time
import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import dro_toolkit as dro
from tests.fuzz import families
from tests.fuzz.cases import Case, _family, _reachable
from tests.fuzz.families import FAMILIES

TARGET = 0.25
LEAST_SIZE = 0.1
"""A value nearer to zero is measured against this."""


class Measured(NamedTuple):
    seed: int
    family: str
    operator: str
    rule: str
    excess: float
    seconds: float
    max_size: str


def is_planar(seed, skipped):
    rng = np.random.default_rng(seed)
    family = _family(rng)
    return family.__name__ not in skipped and rng.integers(1, FAMILIES[family] + 1) == 2


def grid_value(case, losses):
    """The supremum over the laws on the grid, of the loss or for an infimum of its negative."""
    search, kind = case.search, case.operator[4:]
    sign = 1 if case.operator.startswith("sup") else -1
    if kind == "probability":
        return search.largest(sign * (losses >= case.level + sign * 1e-6) * 1.0)
    if kind == "value":
        return (sign * losses[_reachable(search)]).max()
    if kind != "quantile":
        return search.largest(sign * losses, case.eps if kind == "cvar" else None)
    levels = np.unique(losses)
    low, high = 0, len(levels) - 1
    while low < high:
        middle = (low + high) // 2
        tail = search.largest((losses > levels[middle]) * 1.0)
        if tail is None:
            return None
        low, high = (low, middle) if tail <= case.eps + 1e-9 else (middle + 1, high)
    return levels[low]


def on_finer_grid(seed):
    """The grid values with a third of the steps."""
    with mock.patch.object(families, "FINENESS", 3):
        case = Case(seed)
    values = case.tree(case.search.points).values
    return [grid_value(case, losses) for losses in values.reshape(len(values), -1).T]


def excess_over(bounds, grid):
    return float(np.max((bounds - grid) / np.maximum(np.abs(grid), LEAST_SIZE)))


def measure(seed, grids, finer=False):
    """The excess of one model, or None if it does not count. ``grids`` remembers which do."""
    known, grids[seed] = grids.get(seed), None
    try:
        case = Case(seed)
        if not len(case.search.points):
            return None
        node, start = case.tree(case.search.points), time.process_time()
        atom = case.atom(node.expr)
        if known is None and dro.explain(atom).exact:
            return None
        values = np.ravel(atom.value) / (1 if "probability" in case.operator else case.unit)
        seconds, report = time.process_time() - start, dro.explain(atom)
    except dro.DROError:
        if known is None:
            return None
        grids[seed] = known
        return Measured(seed, case.family.__name__, str(case.operator), "refused", np.inf, 0, "")
    known = known or [grid_value(case, f) for f in node.values.reshape(len(node.values), -1).T]
    if None in known:
        return None
    grids[seed], sign = known, 1 if case.operator.startswith("sup") else -1
    excess = excess_over(sign * values, known)
    if finer and TARGET < excess < np.inf and not case.search.separate:
        excess = min(excess, excess_over(sign * values, on_finer_grid(seed)))
    rule = "exact" if report.exact else report.method
    return Measured(
        seed,
        case.family.__name__,
        str(case.operator),
        rule,
        excess,
        seconds,
        str(case.options.get("max_size", "default")),
    )


def table(results, column):
    by_name = defaultdict(list)
    for result in results:
        by_name[getattr(result, column) if column else "all"].append(result)
    print(f"\n{column:44}models  median  90th pct  infinite  seconds")
    for name, group in sorted(by_name.items(), key=lambda item: -len(item[1]))[:20]:
        excess = np.array([result.excess for result in group])
        median, high = np.quantile(excess, [0.5, 0.9], method="inverted_cdf")
        figures = f"{len(group):6}{median:8.1%}{high:10.1%}{np.isinf(excess).sum():10}"
        print(f"{name[:43]:44}{figures}{sum(result.seconds for result in group):9.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--cache", type=Path, help="a file for the grid values")
    parser.add_argument("--save", type=Path, help="a file for the result of each model")
    parser.add_argument("--finer", action="store_true")
    parser.add_argument("--skip", nargs="*", default=(), help="families to leave out")
    asked = parser.parse_args()
    warnings.simplefilter("ignore")
    cached = asked.cache and asked.cache.exists()
    grids = {int(k): v for k, v in json.loads(asked.cache.read_text()).items()} if cached else {}
    seeds = (s for s in range(asked.first, asked.first + asked.count) if is_planar(s, asked.skip))
    results = [measure(seed, grids, asked.finer) for seed in seeds if grids.get(seed, True)]
    results = [result for result in results if result]
    for path, content in ((asked.cache, grids), (asked.save, results)):
        if path:
            path.write_text(json.dumps(content))
    for column in ("family", "operator", "rule", "max_size", ""):
        table(results, column)


if __name__ == "__main__":
    main()
