"""Linear rows with fixed coefficients in independent mean-MAD coordinates."""

from __future__ import annotations

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.exp_polynomial import exp_polynomial_margin
from dro_toolkit.planning.rule import Rows
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.independent.bernstein import Bernstein
from dro_toolkit.rules.independent.exposure import Exposure, SumBound


class ExpPolynomial(SumBound):
    """Bernstein's bound with an exponential polynomial in place of the exponential. Safe.

    It lies between that bound and the CVaR. It is convex in the coefficients but has no conic
    form, so they must be numbers or parameters. The counterpart is one number a row.

    If ``capped``, the capped bound of `Bernstein` is taken where it is less.
    """

    name = "exp-polynomial"
    reference = "Postek et al. (2018), Theorem 3"
    needs = f"{SumBound.needs}, whose coefficients hold no variables"

    def __init__(self, capped: bool = False) -> None:
        self.capped, self.note = capped, "Bernstein's bound is taken where it is less." * capped

    def applies(self, task: Task) -> Rows:
        return super().applies(task) & ~task.form.linear.decided

    def margin(self, terms: Exposure, sizes: Floats) -> Floats:
        rows, row = np.unique(terms.row, return_inverse=True)
        by_polynomial = exp_polynomial_margin(
            terms.values * sizes[:, None], terms.weights, row, terms.eps[rows]
        )
        on_range = np.bincount(terms.row, sizes, terms.size)
        margin = np.minimum(np.bincount(rows, by_polynomial, terms.size), on_range)
        return (
            np.minimum(margin, Bernstein(capped=True).margin(terms, sizes))
            if self.capped
            else margin
        )
