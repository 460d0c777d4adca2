"""MPS files as they come, and as they should not."""

import gzip

import numpy as np
import pytest

import dro_toolkit as dro
from dro_toolkit.applications.linear_program import LinearProgram

MPS = """\
* A mill with every section.
NAME          MILL
OBJSENSE
    MAX
ROWS
 N  PROFIT
 L  WOOD
 G  ORDERS
 E  BLEND
 N  NOTE
COLUMNS
    M1        'MARKER'                 'INTORG'
    TABLES    PROFIT            70.0   WOOD               4.5
    TABLES    BLEND              1.0   NOTE               9.0
    M2        'MARKER'                 'INTEND'
    CHAIRS    PROFIT            50.0   WOOD               3.0
    CHAIRS    ORDERS             1.0   BLEND             -1.0
RHS
    RHS       WOOD             240.0   ORDERS            10.0
    RHS       PROFIT           -12.0   BLEND              2.0
RANGES
    RNG       ORDERS            30.0   BLEND             -6.0
BOUNDS
 UP BND       TABLES            90.0
 MI BND       CHAIRS
ENDATA
"""


def read(tmp_path, content, name="mill.mps"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return LinearProgram.from_mps(tmp_path / name)


@pytest.mark.parametrize(
    "content",
    [
        MPS,
        gzip.compress(MPS.encode()),
        MPS.replace("\n", "\r\n").encode("utf-8-sig"),
        gzip.compress(MPS.replace("\n", "\r\n").encode("utf-16")),
        MPS.replace("A mill", "Müller").encode("cp1252"),
        MPS.lower(),
        "\n\n".join("\t".join(line.split()) for line in MPS.splitlines()),
        MPS.replace("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE").replace(" 240.0", "2.4D+2"),
        MPS.replace("TABLES", "TAB LE").replace("ORDERS", "OR DER"),
        MPS.replace("    RHS   ", " " * 10).replace("BND", "   "),
        MPS.replace("TABLES", "NAME").replace("CHAIRS", "SOS").replace("WOOD", "RHS"),
        MPS.replace("    RHS   ", "    *RHS* ").replace("PROFIT", "*OBJ* ").replace("BND", "*B*"),
        MPS.replace("RANGES", "   * an indented remark\nRANGES"),
        MPS.replace("OBJSENSE\n    MAX\n", "").replace("* A", "*SENSE:Maximize\n* A"),
        "*SENSE:Minimize\n" + MPS,
        MPS.replace("9.0\n", "9.0 $ a b\n").replace(" L  WOOD", " L  WOOD $oak\n $ remark"),
        MPS.replace("WOOD ", "$WOOD").replace(" L  WOOD", " L  $WOOD"),
        MPS.replace("ROWS", "OBJNAME\n PROFIT\nROWS\n N  NOTE").replace(" N  NOTE\nCOL", "COL"),
        MPS.replace("ROWS", "OBJNAME PROFIT\nROWS"),
        MPS.replace(" E  BLEND", "LAZYCONS 2\n E  BLEND"),
        MPS.replace(" N  NOTE", "USERCUTS\n L  NOTE").replace("RANGES", " RHS NOTE 5\nRANGES"),
    ],
    ids=range(21),
)
def test_every_spelling_gives_the_same_program(tmp_path, content):
    lp = read(tmp_path, content, "mill.txt")
    assert lp.A.toarray().tolist() == [[4.5, 3], [0, 1], [1, -1]]
    assert (lp.c.tolist(), lp.constant, lp.maximize) == ([70, 50], 12, True)
    assert (lp.row_lower.tolist(), lp.row_upper.tolist()) == ([-np.inf, 10, -4], [240, 40, 2])
    assert (lp.lower.tolist(), lp.upper.tolist()) == ([0, -np.inf], [90, np.inf])
    assert lp.integer.tolist() == [True, False]


def test_names_reach_the_results(tmp_path):
    lp = read(tmp_path, MPS.replace("WOOD", "BÖIS"))
    assert (lp.row_names, lp.column_names) == (["BÖIS", "ORDERS", "BLEND"], ["TABLES", "CHAIRS"])
    nominal = lp.violation_frontier(rhs=0.01, points=2).nominal
    assert nominal.objective == pytest.approx(70 * 31 + 50 * 33.5 + 12)
    assert "BÖIS" in nominal.violated_rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n", "not an MPS file"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (MPS[:400], "truncated"),
        (gzip.compress(MPS.encode())[:100], "truncated"),
        ("ROWS\n N C\nENDATA", "no columns"),
        (MPS.replace("4.5", "4,5"), "line 13: '4,5' is not a number"),
        (MPS.replace("4.5", "nan"), "line 13: 'nan' is not a number"),
        (MPS.replace("4.5", "1e30"), "not a valid MPS file"),
        (MPS.replace("4.5", "1e-14"), "not a valid MPS file"),
        (MPS.replace("   4.5", ""), "line 13: expected"),
        (MPS.replace(" L  WOOD", " L  OAK"), "line 13: the row 'WOOD' is not in ROWS"),
        (MPS.replace(" L  WOOD", " X  WOOD"), "line 7: a row needs its type"),
        (MPS.replace(" N  NOTE", " N  WOOD"), "line 10: the row 'WOOD' is declared twice"),
        (MPS.replace("NOTE               9", "WOOD 9"), "line 14: the row 'WOOD' gets a second"),
        (MPS.replace("CHAIRS    ORDERS", "TABLES    ORDERS"), "line 17: the column 'TABLES'"),
        (MPS.replace("RHS       PROFIT", "RHS2      PROFIT"), "line 20: 'RHS2' starts a second"),
        (MPS.replace("BND       CHAIRS", "BND STOOLS"), "line 25: the column 'STOOLS'"),
        (MPS.replace("RANGES", "RANGE"), "line 21: 'RANGE' is neither"),
        (MPS.replace("90.0", "-1\n LO BND TABLES 0"), "column 'TABLES'"),
        (MPS.replace("ROWS", "OBJNAME WOOD\nROWS"), "line 12: OBJNAME is 'WOOD'"),
        (MPS.replace("RANGES", "LAZYCONS\n L LATE\nRANGES"), "line 21: LAZYCONS comes after"),
        (MPS.replace(" UP ", " SC "), "line 24: a semi-continuous"),
        (MPS.replace("ENDATA", "QUADOBJ\n TABLES TABLES 2\nENDATA"), "line 26: a QUADOBJ"),
        (MPS + "NAME Q\nQUADOBJ\n TABLES TABLES 2\nENDATA", "line 28: a QUADOBJ"),
        (MPS.replace("MAX", "UP"), "line 4"),
    ],
    ids=range(26),
)
def test_faulty_files_are_named(tmp_path, content, message):
    with pytest.raises(dro.DROError, match=f"mill.mps.*{message}"):
        read(tmp_path, content)


def test_a_right_hand_side_of_a_free_row_is_not_the_constant(tmp_path):
    lp = read(tmp_path, MPS.replace("RANGES", "    RHS  NOTE  5\nRANGES"))
    assert lp.constant == 12


@pytest.mark.parametrize(
    ("bounds", "ends"),
    [("-2", [-np.inf, -2]), ("-2\n LO BND CHAIRS -7", [-7, -2]), ("0", [0, 0])],
)
def test_a_negative_upper_bound_alone_frees_the_lower(tmp_path, bounds, ends):
    lp = read(tmp_path, MPS.replace(" MI BND       CHAIRS", f" UP BND CHAIRS {bounds}"))
    assert [lp.lower[1], lp.upper[1]] == ends


def test_missing_file(tmp_path):
    with pytest.raises(dro.DROError, match="absent.mps does not exist"):
        LinearProgram.from_mps(tmp_path / "absent.mps")
