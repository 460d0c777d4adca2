"""The best and worst expected duration of a project (Roos 2021, chapter 6)."""

from dro_toolkit.applications.project._expectation import DurationBounds
from dro_toolkit.applications.project._project import Project
from dro_toolkit.applications.project._result import ExpectedDuration

__all__ = ["DurationBounds", "ExpectedDuration", "Project"]
