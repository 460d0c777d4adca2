"""The recorded results. ``python -m tests.record.results [PART_OF_A_NAME ...]`` writes them anew.

Write them only to add a case or to keep an improvement, and read the difference before committing.
"""

import json
import sys
from pathlib import Path

import numpy as np

import dro_toolkit as dro
from tests.record.cases import Model
from tests.record.laws import worst_law
from tests.record.table import CASES, matching

FILE = Path(__file__).with_name("results.json")
TOLERANCE = 2e-6
"""How far a value may move, in standard units and relative to ``1 + |value|``."""


def recorded():
    """By name: the value in standard units, its label and method, and whether it has a law."""
    entries = json.loads(FILE.read_text(encoding="utf-8"))
    return {name: entry | {"value": float(entry["value"])} for name, entry in entries.items()}


def allowance(value):
    return TOLERANCE * (1 + abs(value)) if np.isfinite(value) else 0


def agrees(value, expected):
    return expected - allowance(expected) <= value <= expected + allowance(expected)


def computed(case):
    model = Model(case)
    report = dro.explain(model.atom)
    law = bool(np.isfinite(model.value)) and worst_law(model) is not None
    return {"value": model.value, "exact": report.exact, "method": report.method, "law": law}


def write(names):
    entries = (recorded() if FILE.exists() else {}) | {n: computed(CASES[n]) for n in names}
    lines = []
    for name in CASES:
        value = entries[name]["value"]
        value = float(f"{value:.10g}") if np.isfinite(value) else str(value)
        lines.append(f"  {json.dumps(name)}: {json.dumps(entries[name] | {'value': value})}")
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    write(matching(sys.argv[1:]))
