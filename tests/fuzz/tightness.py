"""How far safe bounds lie above a grid LP: ``python -m tests.fuzz.tightness FIRST COUNT``.

Of the random models of `tests.fuzz.cases` it keeps those in two dimensions whose result is safe.
The *excess* of a model is the largest ``(bound - grid) / max(abs(grid), 0.1)`` over its entries, in
the standard unit of the loss. The grid holds only some of the laws, so this overstates the gap.

With ``--cache FILE`` the grid values are kept, and a later run takes the same models, also those
that have become exact.
"""

import argparse
import json
import time
import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dro_toolkit as dro
from tests.fuzz.cases import Case, _family, _reachable
from tests.fuzz.families import FAMILIES

LEAST_SIZE = 0.1
"""A value nearer to zero is measured against this."""


class Measured(NamedTuple):
    seed: int
    family: str
    operator: str
    rule: str
    excess: float
    seconds: float


def is_planar(seed):
    rng = np.random.default_rng(seed)
    return rng.integers(1, FAMILIES[_family(rng)] + 1) == 2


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


def measure(seed, grids):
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
        return Measured(seed, case.family.__name__, str(case.operator), "refused", np.inf, 0)
    known = known or [grid_value(case, f) for f in node.values.reshape(len(node.values), -1).T]
    if None in known:
        return None
    grids[seed], sign = known, 1 if case.operator.startswith("sup") else -1
    excess = np.max((sign * values - known) / np.maximum(np.abs(known), LEAST_SIZE))
    rule = "exact" if report.exact else report.method
    return Measured(seed, case.family.__name__, str(case.operator), rule, float(excess), seconds)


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
    asked = parser.parse_args()
    warnings.simplefilter("ignore")
    cached = asked.cache and asked.cache.exists()
    grids = {int(k): v for k, v in json.loads(asked.cache.read_text()).items()} if cached else {}
    seeds = filter(is_planar, range(asked.first, asked.first + asked.count))
    results = [measure(seed, grids) for seed in seeds if grids.get(seed, True)]
    results = [result for result in results if result]
    for path, content in ((asked.cache, grids), (asked.save, results)):
        if path:
            path.write_text(json.dumps(content))
    for column in ("family", "operator", "rule", ""):
        table(results, column)


if __name__ == "__main__":
    main()
