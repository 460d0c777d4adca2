"""Ready tools for particular problems."""

from dro_toolkit.applications.project import DurationBounds, ExpectedDuration, Project

__all__ = ["DurationBounds", "ExpectedDuration", "Project"]
