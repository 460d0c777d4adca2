"""Trade a linear program's objective against its expected violation (Roos 2021, chapter 5)."""

from dro_toolkit.applications.linear_program._frontier import ViolationFrontier
from dro_toolkit.applications.linear_program._model import ViolationModel
from dro_toolkit.applications.linear_program._program import LinearProgram
from dro_toolkit.applications.linear_program._solution import BestCase, ViolationSolution

__all__ = ["BestCase", "LinearProgram", "ViolationFrontier", "ViolationModel", "ViolationSolution"]
