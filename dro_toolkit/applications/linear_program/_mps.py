"""Read an MPS file through HiGHS, and refuse what HiGHS would skip or read as zero."""

from __future__ import annotations

import os
import re
import tempfile
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from dro_toolkit.applications._files import FilePath, read_text
from dro_toolkit.errors import InvalidArgumentError, UnsupportedError

_FOR_HIGHS = {"NAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_ROW_SECTIONS = ("ROWS", "LAZYCONS", "USERCUTS")
_WITH_ARGUMENT = {"OBJSENSE", "OBJNAME", "LAZYCONS"}
_SECTIONS = {*_FOR_HIGHS, *_ROW_SECTIONS, *_WITH_ARGUMENT}
_PULP_SENSE = re.compile(r"\*\s*SENSE\s*:\s*(MAX|MIN)(IMI[SZ]E)?\s*", re.I)
_NOT_LINEAR = {
    *("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION"),
    *("SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ"),
}
_BOUNDS_WITH_VALUE = {"UP", "LO", "FX", "LI", "UI"}
_BOUNDS_WITHOUT_VALUE = {"FR", "MI", "PL", "BV"}
_ENDS = {
    "lower": {"LO", "LI", "MI", "FX", "FR", "BV"},
    "upper": {"UP", "UI", "PL", "FX", "FR", "BV"},
}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_SMALLEST_ENTRY = 1e-12
"""HiGHS drops coefficients up to this size, and allows no lower setting."""


def read_mps(path: FilePath, encoding: str | None) -> dict[str, Any]:
    """The arguments of `LinearProgram` for an MPS file."""
    text = read_text(path, encoding, fallback="latin-1")
    name = os.fspath(path)
    scan = _Scan(name, text.split("\n"))
    lp = _through_highs(name, scan.lines)
    if not lp.num_col_:
        raise InvalidArgumentError(f"{name} has no columns; check that it was saved whole.")
    matrix = lp.a_matrix_
    integer = [kind == highspy.HighsVarType.kInteger for kind in lp.integrality_]
    return {
        "c": np.array(lp.col_cost_),
        "A": sp.csc_array(
            (matrix.value_, matrix.index_, matrix.start_), (lp.num_row_, lp.num_col_)
        ),
        "row_lower": lp.row_lower_,
        "row_upper": lp.row_upper_,
        "lower": lp.col_lower_,
        "upper": lp.col_upper_,
        "integer": integer or False,
        "maximize": scan.maximize,
        "constant": lp.offset_,
        "row_names": [scan.row_names[alias] for alias in lp.row_names_],
        "column_names": [scan.column_names[alias] for alias in lp.col_names_],
        "name": Path(name).name,
    }


class _Scan:
    """Check each line, and list it in ``lines`` with single spaces and plain aliases for names.

    HiGHS reads a malformed number as far as it can, and passes over unknown names and repeated
    entries. Either would give another model than the file's author meant. What its releases
    read differently or not at all is settled here: the sense, which row is the objective, lazy
    rows, and a negative upper bound.
    """

    def __init__(self, name: str, lines: list[str]) -> None:
        self.name, self.line = name, 0
        self.lines: list[str] = []
        self.rows: dict[str, str] = {}
        self.columns: dict[str, str] = {}
        self.seen: set[tuple[str, str]] = set()
        self.vectors: dict[str, str] = {}
        self.section, self.column = "", ""
        self.maximize = False
        self.objective: str | None = None
        self.free_rows: list[str] = []
        """The rows that constrain nothing: those of type N, and user cuts."""
        self.dropped: set[str] = set()
        self.negative: list[str] = []
        """The columns with an upper bound below 0."""
        heads = {line.partition("$")[0].strip().upper() for line in lines}
        if "ROWS" not in heads:
            raise InvalidArgumentError(
                f"{name} is not an MPS file: it has no ROWS section. Export the model as MPS."
            )
        if "ENDATA" not in heads:
            raise InvalidArgumentError(
                f"{name} is truncated: it has no ENDATA line. Fetch or save it again."
            )
        for self.line, text in enumerate(lines, 1):
            if (sense := _PULP_SENSE.fullmatch(text)) and not self.section:
                self._sense([sense[1]])
            elif not text.startswith("*") and (text := self._without_comment(text)).strip():
                try:
                    self._read(text)
                except InvalidArgumentError:
                    # A name may start with a star, but stars alone before other words are none.
                    if (first := text.split()[0]).strip("*") or first in self._names():
                        raise
        self.row_names = {alias: original for original, alias in self.rows.items()}
        self.column_names = {alias: original for original, alias in self.columns.items()}

    def _fault(self, problem: str) -> InvalidArgumentError:
        return InvalidArgumentError(f"{self.name}, line {self.line}: {problem}")

    def _names(self) -> set[str]:
        return {*self.rows, *self.columns, *self.vectors.values()}

    def _without_comment(self, text: str) -> str:
        """A dollar starts a comment if it stands alone, or after two fields and is not a name."""
        for field, word in enumerate(re.finditer(r"\S+", text) if "$" in text else ()):
            named = word[0] in self.rows or word[0] in self.columns
            if word[0] == "$" or (word[0].startswith("$") and field > 1 and not named):
                return text[: word.start()]
        return text

    def _read(self, text: str) -> None:
        words = text.split()
        head = words[0].upper()
        alone = len(words) == 1
        if head in _NOT_LINEAR and (alone or (len(words) == 2 and not text[0].isspace())):
            raise self._not_linear(f"a {head} section")
        if self.section == "ENDATA":
            return
        is_heading = head in _WITH_ARGUMENT and len(words) == 2
        if head in _SECTIONS and (alone or is_heading or (head == "NAME" and not self.rows)):
            self._start(head)
            if alone or head not in ("OBJSENSE", "OBJNAME"):
                return
            words = words[1:]
        readers = {"OBJSENSE": self._sense, "OBJNAME": self._objective, "COLUMNS": self._column}
        readers |= {"RHS": self._vector, "RANGES": self._vector, "BOUNDS": self._bound}
        readers |= dict.fromkeys(_ROW_SECTIONS, self._row)
        if self.section not in readers or (alone and self.section not in ("OBJSENSE", "OBJNAME")):
            raise self._fault(
                f"{text.strip()[:40]!r} is neither a known section nor an entry of one; "
                "correct it, or start it with * if it is a comment."
            )
        try:
            readers[self.section](words)
        except InvalidArgumentError as as_free:
            # In the fixed layout a name may hold spaces.
            fields = [field for a, b in _FIXED_FIELDS if (field := text[a:b].strip())]
            if fields == words or " ".join(fields).split() != words:
                raise
            try:
                readers[self.section](fields)
            except InvalidArgumentError as as_fixed:
                spaced = any(" " in name for name in (*self.rows, *self.columns))
                raise (as_fixed if spaced else as_free) from None

    def _start(self, section: str) -> None:
        if section in (*_ROW_SECTIONS, "OBJNAME") and self.columns:
            raise self._fault(f"{section} comes after COLUMNS; move it before that section.")
        if section == "COLUMNS" and not self.columns:
            self._list_free_rows()
        if section == "ENDATA":
            # As in CPLEX and Gurobi: with the usual lower bound of 0, no value would be left.
            unbounded = [f" MI b {x}" for x in self.negative if (x, "lower") not in self.seen]
            after = self.lines.index("BOUNDS") + 1 if unbounded else 0
            self.lines[after:after] = unbounded
        self.section = section
        self.lines += [section] * (section in _FOR_HIGHS)

    def _list_free_rows(self) -> None:
        """HiGHS takes the first for the objective, and drops the others."""
        if self.objective is not None and self.objective not in self.free_rows:
            raise self._fault(
                f"OBJNAME is {self.objective!r}, but no row of type N above has that name; "
                "correct it."
            )
        self.lines.append(" N objective")
        if self.objective is not None:
            self.rows[self.objective] = "objective"
        self.dropped = {self.rows[row] for row in self.free_rows if row != self.objective}
        self.lines += [f" N {row}" for row in sorted(self.dropped)]

    def _not_linear(self, what: str) -> UnsupportedError:
        return UnsupportedError(
            f"{self.name}, line {self.line}: {what} is not part of a linear or mixed-integer "
            "program. Write the model in CVXPY and use sup_expectation."
        )

    def _sense(self, words: list[str]) -> None:
        sense = " ".join(words).upper()
        if sense not in ("MIN", "MAX", "MINIMIZE", "MAXIMIZE", "MINIMISE", "MAXIMISE"):
            raise self._fault(f"the sense is {sense!r}, but must be MIN or MAX.")
        self.maximize = sense.startswith("MAX")

    def _objective(self, words: list[str]) -> None:
        self.objective = " ".join(words)

    def _row(self, words: list[str]) -> None:
        if len(words) != 2 or words[0].upper() not in ("N", "L", "G", "E"):
            raise self._fault("a row needs its type (N, L, G or E) and then its name.")
        if words[1] in self.rows:
            raise self._fault(f"the row {words[1]!r} is declared twice; rename one.")
        self.rows[words[1]] = f"r{len(self.rows)}"
        if words[0].upper() == "N" and self.objective is None:
            self.objective = words[1]
        if words[0].upper() == "N" or self.section == "USERCUTS":
            self.free_rows.append(words[1])
        else:
            self.lines.append(f" {words[0].upper()} {self.rows[words[1]]}")

    def _column(self, words: list[str]) -> None:
        if len(words) == 3 and words[1].upper() == "'MARKER'":
            if words[2].upper() not in ("'INTORG'", "'INTEND'"):
                raise self._not_linear(f"the marker {words[2]}")
            self.lines.append(f" m 'MARKER' {words[2].upper()}")
            return
        column = words[0]
        if column != self.column and column in self.columns:
            raise self._fault(f"the column {column!r} appears again; keep its lines together.")
        alias = self.columns.get(column, f"x{len(self.columns)}")
        self._entries(alias, words[1:])
        self.column, self.columns[column] = column, alias

    def _vector(self, words: list[str]) -> None:
        named = len(words) % 2
        self._entries(self.section.lower() + "_", words[named:])
        self._one_vector(words[:named])

    def _one_vector(self, names: list[str]) -> None:
        if names and self.vectors.setdefault(self.section, names[0]) != names[0]:
            raise self._fault(
                f"{names[0]!r} starts a second set of {self.section}; keep the one you mean."
            )

    def _entries(self, owner: str, words: list[str]) -> None:
        if len(words) not in (2, 4):
            raise self._fault("expected a name, then one or two pairs of a row and a number.")
        entries: dict[tuple[str, str], str] = {}
        for row, value in zip(words[::2], words[1::2], strict=True):
            if row not in self.rows:
                raise self._fault(f"the row {row!r} is not in ROWS; declare it or correct it.")
            key = (owner, self.rows[row])
            if key in self.seen or key in entries:
                raise self._fault(f"the row {row!r} gets a second value here; keep one.")
            entries[key] = self._number(value)
        self.seen.update(entries)
        # Some releases of HiGHS take the right-hand side of any free row for the constant.
        dropped = () if self.section == "COLUMNS" else self.dropped
        self.lines += [
            f" {owner} {r} {value}" for (_, r), value in entries.items() if r not in dropped
        ]

    def _bound(self, words: list[str]) -> None:
        kind, rest, value = words[0].upper(), words[1:], ""
        if kind in ("SC", "SI"):
            raise self._not_linear("a semi-continuous column")
        if kind not in _BOUNDS_WITH_VALUE | _BOUNDS_WITHOUT_VALUE:
            raise self._fault(f"{words[0]!r} is not a type of bound, such as UP, LO, FX or FR.")
        if kind in _BOUNDS_WITH_VALUE or len(rest) == 3:
            value = self._number(rest.pop())
        if len(rest) not in (1, 2):
            raise self._fault("a bound needs its type, a name, its column and its value.")
        if rest[-1] not in self.columns:
            raise self._fault(f"the column {rest[-1]!r} is not in COLUMNS; correct its name.")
        alias = self.columns[rest[-1]]
        ends = {(alias, end) for end, kinds in _ENDS.items() if kind in kinds}
        if ends & self.seen:
            raise self._fault(f"the column {rest[-1]!r} gets this bound twice; keep one.")
        self._one_vector(rest[:-1])
        self.seen |= ends
        if kind in ("UP", "UI") and float(value) < 0:
            self.negative.append(alias)
        self.lines.append(f" {kind} b {alias} {value}")

    def _number(self, word: str) -> str:
        if not _NUMBER.fullmatch(word):
            raise self._fault(f"{word!r} is not a number; write it like -1234.5 or 1.2e3.")
        return word.lower().replace("d", "e")


def _through_highs(name: str, lines: list[str]) -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", _SMALLEST_ENTRY)
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "model.mps"), Path(folder, "log")
        copy.write_text("\n".join(lines) + "\n", encoding="ascii")
        highs.setOptionValue("log_file", str(log))
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        said = log.read_text(errors="replace").replace(str(copy), name).splitlines()
    faults = [line for line in said if line.startswith("ERROR") or "ignored" in line]
    if status == highspy.HighsStatus.kError or any("matrix" in line for line in faults):
        cause = " ".join(faults[0].split()[1:]) if faults else "no cause given"
        raise InvalidArgumentError(f"{name} is not a valid MPS file (HiGHS: {cause}); correct it.")
    return highs.getLp()
