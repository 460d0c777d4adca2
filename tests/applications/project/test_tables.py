import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from dro_toolkit.applications import Project
from dro_toolkit.errors import DROError, InvalidArgumentError

CSV = """activity,predecessors,optimistic,likely,pessimistic
Dig,,1,2,6
Buy wood,,1.5,3,4
Pour,Dig,2,2.5,5
Frame,"Buy wood, Pour",3,4,9
"""
COLUMNS = {
    "activity": ["Dig", "Buy wood", "Pour", "Frame"],
    "predecessors": [[], [], ["Dig"], ["Buy wood", "Pour"]],
    "optimistic": [1, 1.5, 2, 3],
    "likely": [2, 3, 2.5, 4],
    "pessimistic": [6, 4, 5, 9],
}
FRAME = pd.DataFrame(COLUMNS)
INDEXED = FRAME.set_index("activity")
SEMICOLONS = CSV.replace(",", ";")


def assert_is_the_house(project):
    pd.testing.assert_frame_equal(project.to_frame(), Project(COLUMNS).to_frame())


def from_text(tmp_path, text, codec="utf-8", **options):
    path = tmp_path / "plan.csv"
    path.write_bytes(text.encode(codec))
    return Project.from_csv(path, **options)


def test_the_house_is_read_as_written():
    project = Project(COLUMNS)
    assert project.activities == COLUMNS["activity"]
    assert project.to_frame()["predecessors"].tolist() == COLUMNS["predecessors"]
    assert project.to_frame()["mean"].tolist() == pytest.approx([15 / 6, 17.5 / 6, 17 / 6, 28 / 6])
    assert repr(project) == "Project(4 activities, 3 links)"


@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        INDEXED,
        INDEXED.rename_axis(None),
        INDEXED.assign(name=["one", "two", "three", "four"]),
        FRAME.assign(ID=[4, 3, 2, 1], owner="us", mean=0),
        FRAME.rename(columns=lambda heading: f" {heading.upper()} "),
        FRAME.to_dict("records"),
        FRAME.to_dict(),
        INDEXED.to_dict("index"),
        {**INDEXED.to_dict("series"), "likely": INDEXED["likely"][::-1]},
        {**COLUMNS, "predecessors": [None, "-", " dig ", "POUR;buy  wood"]},
        {**COLUMNS, "predecessors": [np.nan, (), {"Dig"}, np.array(["Pour", "Buy wood", "Pour"])]},
        pd.read_csv(io.StringIO(CSV)),
        pd.read_csv(io.StringIO(CSV + ",,,,\n")).convert_dtypes(),
        pd.read_csv(io.StringIO(CSV), dtype=str),
    ],
)
def test_every_form_of_table_gives_the_same_project(table):
    assert_is_the_house(Project(table))


def test_a_frame_reads_back_also_through_a_file(tmp_path):
    frame = Project(COLUMNS).to_frame()
    assert_is_the_house(Project(frame))
    assert_is_the_house(from_text(tmp_path, frame.to_csv()))


@pytest.mark.parametrize("links", [[np.nan, 1.0, 2.0], ["", "1.0", "2"], [[], [1], "2 2"]])
def test_numbers_as_names(links):
    times = {"optimistic": 1, "likely": 2, "pessimistic": 3}
    frame = pd.DataFrame({"predecessors": links, **times}, index=[1, 2, 3])
    assert Project(frame).expected_duration().pert_path == [1, 2, 3]
    assert Project(frame.assign(id=[1, 2, 3]).reset_index(drop=True)).activities == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "codec"),
    [
        (CSV.replace("\n", "\r\n"), "utf-8-sig"),
        (CSV.replace(",", "\t").replace("\t ", ", "), "utf-16"),
        (CSV.replace(",", " , "), "utf-8"),
        (CSV.rstrip(), "utf-8"),
        ("sep=;\n" + SEMICOLONS.replace(".", ","), "utf-8"),
        ('The "new house,,\n\n' + CSV + ",,,,\n\n# end\n", "utf-8"),
        (CSV.replace("likely", "Most Likely Time (days)").replace("\n", ",\n"), "utf-8"),
        (CSV.replace("2.5", "2.500").replace("Buy wood", "Buy\xa0wood"), "utf-8"),
    ],
    ids=["windows", "tabs", "spaces", "no-end", "commas", "title", "headings", "decimals"],
)
def test_every_way_of_saving_gives_the_same_project(tmp_path, text, codec):
    assert_is_the_house(from_text(tmp_path, text, codec))


def test_an_activity_may_be_named_like_a_column():
    table = {"dependencies": {"predecessors": [], "optimistic": 1, "likely": 2, "pessimistic": 3}}
    assert Project(table).activities == ["dependencies"]


def test_numbered_activities_in_a_file(tmp_path):
    text = "id,predecessors,min,mode,max\n1.0,,1,2,3\n2.0,1,1,2,3\n3.0,1 2.0,1,2,3\n"
    assert from_text(tmp_path, text).expected_duration().pert_path == [1, 2, 3]


def test_a_code_page_can_be_named(tmp_path):
    text = CSV.replace("Frame", "Façade")
    assert from_text(tmp_path, text, "cp1252", encoding="cp1252").activities[-1] == "Façade"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("Pour,Dig", "Pour,Dug"), "line 4, activity 'Pour': the predecessor 'Dug'"),
        (CSV.replace("Dig,,", "Dig,Frame,"), "line 2: .*'Dig' -> 'Pour' -> 'Frame' -> 'Dig'"),
        (CSV.replace("Pour,Dig", "Pour,Pour"), "line 4: .*'Pour' -> 'Pour' form a cycle"),
        (CSV.replace("1,2,6", "1,7,6"), "line 2, activity 'Dig': likely is 7, but pessimistic"),
        (CSV.replace("1,2,6", "-1,2,6"), "line 2.*cannot be negative"),
        (CSV.replace("1,2,6", "1,,6"), "line 2.*likely is missing"),
        (CSV.replace("1,2,6", "1,2d,6"), "line 2.*likely is '2d'"),
        (CSV.replace("1,2,6", "1,2,inf"), "line 2.*pessimistic is 'inf'"),
        (CSV.replace("1,2,6", '1,2,"1,200"'), "line 2.*separator of thousands"),
        (SEMICOLONS.replace(".", ",").replace(";9", ";1.200"), "line 5.*separator of thousands"),
        (CSV.replace("Buy wood,,", "Dig,,"), "line 3: the activity 'Dig' is already in .*line 2"),
        (CSV.replace("Buy wood,,", ",,"), "line 3: the activity has no name"),
        (CSV.replace('"', ""), "line 5 has more cells"),
        (CSV + "Total,,7.5,11.5,24\n", "line 6.*a row of totals"),
        (CSV[:-5], "line 5 stops after 3 of 5 cells"),
        (CSV[:-12], "line 5 is not valid CSV"),
        (CSV.replace("likely", "min"), "line 1: the columns 'optimistic' and 'min' mean the same"),
        (CSV.replace("activity", "what"), "has no column activity"),
        (CSV.splitlines()[0], "has no activities"),
        ("NAME AFIRO\nROWS\n", "has no header"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_faults_in_a_file_name_their_place(tmp_path, text, message):
    with pytest.raises(DROError, match=f"plan.csv.*{message}"):
        from_text(tmp_path, text)


ROW = {"activity": "A", "predecessors": [], "lower": 1, "mean": 2, "upper": 5, "mad": 1}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([{**ROW, "mad": 1.6}], "activity 'A': mad is 1.6, .* between 0 and 1.5"),
        ([{**ROW, "mad": None}], "activity 'A': mad is missing"),
        ([{**ROW, "mean": ""}], "activity 'A': mean is missing"),
        ([{**ROW, "mean": 6}], "activity 'A': mean is 6, but upper is only 5"),
        ([{**ROW, "beta": 0.6}], "activity 'A': beta is 0.6, .* between 0.1666666667 and 0.5"),
        ([{**ROW, "beta": 45}], "a probability"),
        ([{**ROW, "upper": True}], "upper is True"),
        ([{**ROW, "upper": pd.Timedelta(days=5)}], "upper is Timedelta"),
        ([{**ROW, "predecessors": [7]}], "the predecessor 7 is not an activity"),
        ({**COLUMNS, "likely": [1, 2]}, "'likely' has 2 entries"),
        (FRAME.drop(columns="predecessors"), "no column predecessors"),
        ([ROW, {"activity": "B", "predecesors": "A"}], "row 2: the column 'predecesors'"),
        (FRAME.rename(columns={"activity": "nr"}), "no column activity"),
        (
            [{**ROW, "id": "B"}, {**ROW, "activity": "B", "id": "A", "predecessors": "A"}],
            "activity or to id",
        ),
        ({**COLUMNS, "id": list("WXYZ"), "predecessors": ["", "W", "X", "Q"]}, "predecessor 'Q'"),
        ([], "no activities"),
        (None, "must be a DataFrame"),
        ([[1, 2, 3]], "must be a DataFrame"),
    ],
)
def test_faults_in_a_table_name_the_activity(table, message):
    with pytest.raises(DROError, match=message):
        Project(table)


SPREAD = """ID,Predecessors,,,Optimistic,Most likely,Pessimistic
1,,,,1,2,3
2,,,,2,3,4
3,,,,8,9,10
4,1,2,3,1,2,3
"""
LINKS_LAST = "id,min,mode,max,pred,,\n1,1,2,3,,,\n2,2,3,4,,,\n3,8,9,10,,,\n4,1,2,3,1,2,3\n"


def with_column(heading, *cells):
    lines = SPREAD.replace("4,1,2,3,", "4,1,2,,").splitlines()
    return "".join(f"{a},{b}\n" for a, b in zip(lines, (heading, *cells), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        SPREAD,
        LINKS_LAST,
        SPREAD.replace("Predecessors,,", "Depends on,Depends on 2,Depends on 3"),
        SPREAD.replace("Predecessors,,", "Pred,Pred,Pred"),
        SPREAD.replace("Predecessors,,", "1st predecessor,2nd predecessor,3rd predecessor"),
        SPREAD.replace("Predecessors", '"Predecessor\nIDs"').replace(
            "Most likely", "Most probable"
        ),
        SPREAD.replace("Optimistic,Most likely", '"Optimistic\n(in\ndays)",Likely days'),
        SPREAD.replace("Optimistic,Most likely,Pessimistic", "Best (min),Time (m),Worst (max)"),
        SPREAD.replace("4,1,2,3,", '4,"1FS; 2 fs",,3FS+0 days,'),
        with_column("Predecessor #2", "", "", "", "3"),
    ],
    ids=range(10),
)
def test_no_link_is_dropped(tmp_path, text):
    for project in (from_text(tmp_path, text), Project(pd.read_csv(io.StringIO(text)))):
        assert project.to_frame()["predecessors"].tolist() == [[], [], [], [1, 2, 3]]
        assert project.to_frame()["mean"].tolist() == [2, 3, 9, 2]


@pytest.mark.parametrize(
    "column",
    [
        ("Crew", 2, 3, 1, 3),
        ("Slack", 3, 0, 0, 0),
        ("Successors", 4, 4, "", ""),
        ("Dependency type", "", "", "", "FS"),
        ("Lag", 0, 0, 0, "0d"),
        ("Unit", "days", "d", "Day", ""),
        ("Predicted cost (per hour)", 10, 20, "", 5),
    ],
)
def test_a_harmless_column_is_passed_over(tmp_path, column):
    assert repr(from_text(tmp_path, with_column(*column))) == "Project(4 activities, 2 links)"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_column("Waits for", "", "", "", 3), "line 5: the column 'Waits for'"),
        (with_column("Successors", 4, 4, 4, ""), "line 4: the column 'Successors'"),
        (with_column("Lag", "", "", "", "2d"), "line 5: the column 'Lag'"),
        (with_column("Unit", "days", "days", "weeks", "days"), "different units.*line 4.* weeks"),
        (SPREAD.replace("Optimistic,Most likely", "Min (h),Likely [days]"), "different units"),
        (SPREAD.replace("Optimistic,Most likely", "Min workdays,Mode calendar days"), "units"),
        (SPREAD.replace("4,1,", "4,1FS+2d,"), "line 5.*'1FS.2d' is not modelled"),
        (SPREAD + "Total,1,2,3,12,16,20\n", "line 6.*a row of totals"),
        (SPREAD.replace("4,1,", "4,1SS,"), "line 5.*'1SS' is not modelled"),
        (SPREAD.replace("Predecessors", "Vorher"), "Not understood: 'Vorher'"),
        (SPREAD.replace("Most likely", "Guess"), "likely is missing.*Not understood: 'Guess'"),
    ],
    ids=range(11),
)
def test_what_would_change_the_duration_is_named(tmp_path, text, message):
    with pytest.raises(DROError, match=message):
        from_text(tmp_path, text)


def test_tables_of_other_libraries():
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    from_csv = polars.read_csv(io.StringIO(CSV))
    for table in (from_csv, from_csv.lazy(), arrow.table(COLUMNS), FRAME.to_records(index=False)):
        assert_is_the_house(Project(table))
    assert repr(Project(polars.read_csv(io.StringIO(SPREAD)))) == "Project(4 activities, 3 links)"


def test_a_path_is_sent_to_the_readers():
    with pytest.raises(InvalidArgumentError, match="Project.from_csv"):
        Project("plan.csv")


def test_it_works_without_the_extras():
    script = f"""
import sys
sys.modules.update(pandas=None, matplotlib=None)
from dro_toolkit.applications import Project
result = Project({COLUMNS}).expected_duration()
print(round(result.pert, 9))
result.plot()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "10.0\n"
    assert "pip install 'dro_toolkit[plot]'" in run.stderr
