import gzip

import pytest

from dro_toolkit.applications import Project
from dro_toolkit.errors import DROError
from tests.oracles import project as oracle

FILE = """\
************************************************************************
projects                      :  1
jobs (incl. supersource/sink ):  7
************************************************************************
PRECEDENCE RELATIONS:
jobnr.    #modes  #successors   successors
   1        1          3           2   3   6
   2        1          2           4   5
   3        1          1           5
   4        1          1           7
   5        1          1           7
   6        1          1           7
   7        1          0
************************************************************************
REQUESTS/DURATIONS:
jobnr. mode duration  R 1  R 2
------------------------------------------------------------------------
  1      1     0       0    0
  2      1     8       4    0
  3      1     9      10    0
  4      1     6       0    3
  5      1     5       3    0
  6      1     2       0    8
  7      1     0       0    0
************************************************************************
RESOURCEAVAILABILITIES:
  R 1  R 2
   12   13
************************************************************************
"""
DURATIONS = [0, 8, 9, 6, 5, 2, 0]


def read(tmp_path, content, **options):
    path = tmp_path / "tiny.sm"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return Project.from_psplib(path, **options)


@pytest.mark.parametrize(
    ("options", "factors", "beta"),
    [
        ({}, (0.95, 1, 1.15, 0.2 * 0.135426540877), 0.434902325419),
        ({"support": (0.85, 1.45)}, (0.85, 1, 1.45, 0.6 * 0.135426540877), 0.434902325419),
        ({"support": [0.5, 3], "mad": 0.3, "beta": 0.2}, (0.5, 1, 3, 0.3), 0.2),
        ({"support": (1, 1)}, (1, 1, 1, 0), 1),
    ],
)
def test_the_figures_match_enumeration(tmp_path, options, factors, beta):
    table = {
        "activity": range(1, 8),
        "predecessors": [[], [1], [1], [2], [2, 3], [1], [4, 5, 6]],
        "beta": [beta] * 7,
    }
    for name, factor in zip(("lower", "mean", "upper", "mad"), factors, strict=True):
        table[name] = [factor * duration for duration in DURATIONS]
    result = read(tmp_path, FILE, **options).expected_duration()
    for name, value in oracle.figures(table).items():
        assert getattr(result, name) == pytest.approx(value, rel=1e-10)
    assert result.exact and result.critical == [1, 2, 3, 4, 5, 7]


@pytest.mark.parametrize(
    "content",
    [
        FILE.replace("\n", "\r\n").encode("utf-8-sig"),
        FILE.encode("utf-16"),
        gzip.compress(FILE.encode()),
        FILE.lower().replace("   ", "\t").replace("\n", " \n\n"),
        ("von Jürgen\n" + FILE).encode("cp1252"),
    ],
    ids=["windows", "utf-16", "gzip", "case-and-spaces", "code-page"],
)
def test_every_way_of_saving_gives_the_same_project(tmp_path, content):
    assert read(tmp_path, content).to_frame().equals(read(tmp_path, FILE).to_frame())


def test_a_cut_or_a_lost_line_is_refused_or_harmless(tmp_path):
    whole = read(tmp_path, FILE).to_frame()
    lines = FILE.splitlines(keepends=True)
    damaged = [FILE[:n] for n in range(0, len(FILE), 5)]
    damaged += ["".join(lines[:n] + lines[n + 1 :]) for n in range(len(lines))]
    for content in damaged:
        try:
            assert read(tmp_path, content).to_frame().equals(whole)
        except DROError as error:
            assert "tiny.sm" in str(error)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2           4   5", "2           4", "line 8: job 2 announces 2 successors"),
        ("2           4   5", "2           4   9", "line 8: job 2 has the successor 9"),
        ("   2        1", "   2        3", "line 8: job 2 has 3 modes"),
        ("5        1          1           7", "5 1 1 2", "line 8: .* 2 -> 5 -> 2 form a cycle"),
        ("  3      1     9", "  3      1    -9", "line 20: .* whole numbers"),
        ("  3      1     9", "  3      1", "line 20: job 3 has 4 numbers"),
        ("  3      1     9", "  2      1     9", "line 20: job 2 is one too many"),
        (FILE, "NAME AFIRO\nROWS\n", "is not a PSPLIB file"),
        (FILE, FILE[:700], "truncated"),
        (FILE, FILE * 2, "a second time"),
    ],
    ids=range(10),
)
def test_faults_name_the_line(tmp_path, old, new, message):
    with pytest.raises(DROError, match=f"tiny.sm.*{message}"):
        read(tmp_path, FILE.replace(old, new))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"support": (1.15, 0.95)}, "support is"),
        ({"support": (95, 115)}, "support is"),
        ({"support": 0.1}, "support is"),
        ({"support": (0.9, float("inf"))}, "support is"),
        ({"support": (0.999, 2)}, "give mad"),
        ({"mad": 0.5}, "between 0 and 0.075"),
        ({"beta": 0.99}, "beta is 0.99"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(DROError, match=message):
        read(tmp_path, FILE, **options)
