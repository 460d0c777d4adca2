"""Disturb the data: ``python -m tests.record.rounding SEEDS [PART_OF_A_NAME ...]``."""

import sys

import dro_toolkit as dro
from tests.record.cases import Model
from tests.record.results import agrees, recorded
from tests.record.table import CASES, matching


def change(case, seed, expected):
    """What differs from the recorded value and label under this seed, or None."""
    try:
        model = Model(case, seed)
    except (dro.DROError, AssertionError) as error:
        return repr(error)
    report = dro.explain(model.atom)
    if report.exact != expected["exact"] or not agrees(model.value, expected["value"]):
        return f"{model.value:.10g} (exact={report.exact}, {report.method}) for {expected}"
    return None


if __name__ == "__main__":
    record, seeds, fragile = recorded(), range(1, int(sys.argv[1]) + 1), 0
    names = matching(sys.argv[2:])
    for name in names:
        changes = {s: text for s in seeds if (text := change(CASES[name], s, record[name]))}
        if changes:
            fragile += 1
            print(f"{name}: seeds {list(changes)}: {changes[min(changes)]}", flush=True)
    print(f"{fragile} of {len(names)} cases depend on rounding.")
    sys.exit(fragile > 0)
