"""Read the jobs, durations and precedences of a single-mode PSPLIB file (Kolisch, Sprecher 1997).

The ``psplib`` package is not used: it takes jobs by position without checking their numbers or
counts, so a file that has lost a line is read as another project, and it names no line in errors.
"""

from __future__ import annotations

import os
import re

from dro_toolkit.applications._files import FilePath, read_text
from dro_toolkit.applications.project._activities import Activity, Duration
from dro_toolkit.errors import InvalidArgumentError, UnsupportedError

_Line = tuple[str, str]
"""Where a line is, for messages, and its text."""
_Row = tuple[str, list[int]]

_PRECEDENCES, _DURATIONS, _RESOURCES = (
    "PRECEDENCE RELATIONS",
    "REQUESTS/DURATIONS",
    "RESOURCEAVAILABILITIES",
)


def read_psplib(path: FilePath, relative: Duration) -> list[Activity]:
    """The jobs, named by their numbers; each lasts ``relative`` times its listed duration."""
    text = read_text(path, fallback="latin-1")
    file = os.fspath(path)
    lines = [(f"{file}, line {n}", line.strip()) for n, line in enumerate(text.split("\n"), 1)]
    jobs = _job_count(file, lines)
    links = _section(file, lines, _PRECEDENCES, _DURATIONS)
    for place, row in links:
        if row[1] > 1:
            raise UnsupportedError(
                f"{place}: job {row[0]} has {row[1]} modes, but only single-mode (.sm) files are "
                "read; choose a mode for each job and pass a table to Project."
            )
    durations = _by_job(file, _DURATIONS, _section(file, lines, _DURATIONS, _RESOURCES), jobs)
    successors = _by_job(file, _PRECEDENCES, links, jobs)

    predecessors: dict[int, list[int]] = {job: [] for job in durations}
    for job, (place, (_, count, *following)) in successors.items():
        if count != len(following):
            raise InvalidArgumentError(
                f"{place}: job {job} announces {count} successors, but lists {len(following)}; "
                "correct the line."
            )
        for successor in following:
            if successor not in predecessors:
                raise InvalidArgumentError(
                    f"{place}: job {job} has the successor {successor}, but the jobs are "
                    f"numbered 1 to {jobs}; correct the line."
                )
            predecessors[successor].append(job - 1)
    columns = max(len(row) for _, row in durations.values())
    for job, (place, row) in durations.items():
        if len(row) < columns:
            raise InvalidArgumentError(
                f"{place}: job {job} has {len(row) + 1} numbers, but other jobs have "
                f"{columns + 1}; correct the line."
            )
    return [
        Activity(job, tuple(predecessors[job]), relative.times(row[1]), successors[job][0])
        for job, (_, row) in durations.items()
    ]


def _job_count(file: str, lines: list[_Line]) -> int:
    for _, text in lines:
        if match := re.fullmatch(r"jobs\b.*:\s*([1-9]\d{0,8})", text, re.IGNORECASE):
            return int(match[1])
    raise InvalidArgumentError(
        f"{file} is not a PSPLIB file, or is truncated: it has no line 'jobs (incl. "
        "supersource/sink ): N'. For a table of activities, use Project.from_csv."
    )


def _heading(file: str, lines: list[_Line], title: str) -> int:
    wanted = title.replace(" ", "")
    places = [n for n, (_, t) in enumerate(lines) if "".join(t.upper().split()).startswith(wanted)]
    if not places:
        raise InvalidArgumentError(
            f"{file} ends without the section {title}, so it is truncated or not a PSPLIB file; "
            "fetch it again."
        )
    if len(places) > 1:
        raise InvalidArgumentError(
            f"{lines[places[1]][0]}: the section {title} begins a second time; keep one project "
            "in a file."
        )
    return places[0]


def _section(file: str, lines: list[_Line], title: str, next_title: str) -> list[_Row]:
    """The rows of numbers between two headings."""
    rows = []
    for place, text in lines[_heading(file, lines, title) + 1 : _heading(file, lines, next_title)]:
        if not text.strip("*-") or text.lower().startswith("jobnr"):
            continue
        words = text.split()
        if len(words) < 3 or not all(re.fullmatch(r"[0-9]{1,15}", word) for word in words):
            raise InvalidArgumentError(
                f"{place}: a row of {title} holds three or more whole numbers >= 0, but this is "
                f"{' '.join(words)[:60]!r}; correct the line."
            )
        rows.append((place, [int(word) for word in words]))
    return rows


def _by_job(file: str, title: str, rows: list[_Row], jobs: int) -> dict[int, _Row]:
    """The rest of each job's row, in the order of the jobs."""
    by_job: dict[int, _Row] = {}
    for place, (job, *rest) in rows:
        if job in by_job or not 1 <= job <= jobs:
            raise InvalidArgumentError(
                f"{place}: job {job} is one too many in {title}, which must list the jobs 1 to "
                f"{jobs} once each; correct the line."
            )
        by_job[job] = place, rest
    if len(by_job) < jobs:
        missing = next(job for job in range(1, jobs + 1) if job not in by_job)
        raise InvalidArgumentError(
            f"{file}: job {missing} of {jobs} is missing from {title}; restore its line."
        )
    return dict(sorted(by_job.items()))
