"""The set given by a mean and bounds on the expectations of convex functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Layout, broadcast, count, generator
from dro_toolkit.errors import InvalidSetError, UnsupportedError
from dro_toolkit.estimation.integrals import expectation
from dro_toolkit.estimation.scipy_laws import read_law
from dro_toolkit.estimation.table import read_table
from dro_toolkit.set_data.formula import Formula
from dro_toolkit.set_data.mean_dispersion import DispersionData
from dro_toolkit.sets.checks import check_mean
from dro_toolkit.sets.formulas import read_dispersion, require_defined
from dro_toolkit.sets.views import WithMean, WithRange
from dro_toolkit.tolerances import EDGE_OF_POSSIBLE


class MeanDispersion(WithMean, WithRange):
    """All laws on ``lower <= z <= upper`` with ``E z = mean`` and ``E dispersion(z) <= bound``.

    Parameters
    ----------
    mean, lower, upper
        Scalars, arrays or pandas objects; they broadcast.
    dispersion
        A function from a CVXPY expression of that shape to a convex expression of any shape, or to
        a list of these. It gets ``z`` itself, so subtract the mean where that is meant:
        ``lambda z: cp.abs(D @ (z - mean))``, ``lambda z: cp.square(cp.pos(z - mean))``.
    bound
        One number for each entry of the dispersion, or one for all; at least the dispersion at the
        mean. Results are exact if it is larger than that.
    """

    _shown = ("mean", "dispersion", "bound", "lower", "upper")
    dispersion: Formula
    _data: DispersionData

    def __init__(
        self,
        mean: Any,
        dispersion: Callable[[Any], Any],
        bound: Any,
        lower: Any = -np.inf,
        upper: Any = np.inf,
    ) -> None:
        layout, (mean, lower, upper) = broadcast(mean=mean, lower=lower, upper=upper)
        check_mean(layout, mean, lower, upper)
        formula = read_dispersion(dispersion, layout)
        require_defined(formula, lower, upper)
        bound_layout = layout if formula.expr.shape == layout.shape else Layout(formula.expr.shape)
        bound = bound_layout.align("bound", bound, InvalidSetError)
        bound_layout.require(
            np.isfinite(bound), "bound", bound, "must be finite; leave that entry out."
        )
        (least,) = formula.at(mean[None, :])
        bound_layout.require(
            least <= bound + EDGE_OF_POSSIBLE * np.abs(bound),
            "bound",
            bound,
            lambda i: (
                f"the dispersion at the mean is {least[i]:.10g}, and no law has less (Jensen's "
                "inequality); raise the bound, or centre the dispersion at the mean."
            ),
        )
        varies = (lower < mean) & (mean < upper)
        data = DispersionData(
            mean=mean,
            center=mean,
            lower=np.where(varies, lower, mean),
            upper=np.where(varies, upper, mean),
            dispersion=formula,
            bound=bound,
            slack=np.where(bound - least > EDGE_OF_POSSIBLE * np.abs(bound), bound - least, 0.0),
        )
        self._freeze(_layout=layout, _data=data, _ends=(lower, upper), dispersion=formula)

    @classmethod
    def from_samples(
        cls,
        data: Any,
        dispersion: Callable[[Any], Any],
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        confidence: float | None = None,
        missing: str = "error",
    ) -> MeanDispersion:
        """The set with the mean and the mean dispersion of the observations, one a row.

        ``missing="drop"`` leaves out rows with a missing value. ``confidence`` is refused.
        """
        if confidence is not None:
            raise UnsupportedError(
                "MeanDispersion needs a known mean, so it takes no confidence; use "
                "MeanMAD.from_samples or Chebyshev.from_samples for that."
            )
        table = read_table(data, missing=missing)
        formula = read_dispersion(dispersion, table.layout)
        bound = formula.at(table.rows).mean(axis=0)
        return cls._fitted(table.layout, table.mean, formula, bound, table.support(lower, upper))

    @classmethod
    def from_distribution(
        cls,
        law: Any,
        dispersion: Callable[[Any], Any],
        lower: Any = None,
        upper: Any = None,
        *,
        draws: int = 10_000,
        rng: Any = 0,
    ) -> MeanDispersion:
        """The same for a frozen scipy.stats law, on its own support unless another is given.

        For a scalar the bound is integrated. For a vector it is the mean over ``draws`` draws, in
        which the entries of a list of laws are independent.
        """
        scipy_law = read_law(law)
        formula = read_dispersion(dispersion, scipy_law.layout)
        if scipy_law.layout.size == 1:
            bound = expectation(scipy_law.marginals[0], formula.at)
        else:
            bound = formula.at(scipy_law.draw(count("draws", draws), generator(rng))).mean(axis=0)
        return cls._fitted(
            scipy_law.layout, scipy_law.mean, formula, bound, scipy_law.support(lower, upper)
        )

    @classmethod
    def _fitted(
        cls, layout: Layout, mean: Floats, formula: Formula, bound: Floats, ends: Any
    ) -> MeanDispersion:
        if not np.isfinite(bound).all():
            raise InvalidSetError(
                "dispersion has no finite mean under these data; use one that grows more slowly "
                "and is defined on the whole support."
            )
        bound = np.maximum(bound, formula.at(mean[None, :])[0]).reshape(formula.expr.shape)
        return cls(layout.labelled(mean), formula, bound, *map(layout.labelled, ends))

    @property
    def bound(self) -> Any:
        """The bound on each entry of the dispersion."""
        shape = self.dispersion.expr.shape
        return (self._layout if shape == self.shape else Layout(shape)).wrap(self._data.bound)
