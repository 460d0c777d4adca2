"""The base of the package's own scalar functions, which say for themselves what their form is."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import Atom
from dro_toolkit.analysis.form import Form
from dro_toolkit.arrays import Floats


class Composite(Atom):
    """A scalar function of its arguments that lives only inside operators."""

    @abstractmethod
    def form(self, args: Sequence[Form]) -> Form:
        """The one row of the function, given the forms of its arguments."""

    @abstractmethod
    def values(self, inputs: Floats) -> Floats:
        """The function for each row of ``inputs``, which has the arguments' entries in C order."""

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def numeric(self, values: list[Any]) -> Any:
        dense = (value.toarray() if sp.issparse(value) else value for value in values)
        return self.values(np.concatenate([np.ravel(value) for value in dense])[None, :])[0]

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(self.args)
