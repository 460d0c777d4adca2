"""The expected violation of each uncertain side, written with the public operators.

A side falls short by ``g(x) + sum_k t_k(x) z_k``, and its violation is the positive part of that.
With the dependence unknown, the worst law gives each ``z_k`` the points -1, 0 and 1 and makes all
terms rise together. Entries with one MAD then act as a single entry of reach ``sum_k |t_k(x)|``
(Roos 2021, theorem 5.4), so they are pooled before the operator sees them. The same law is worst
for both sides of a ranged row, and other rows share no entry: the worst cases add up exactly.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.applications.linear_program._uncertainty import Uncertainty
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.atoms.expectation import inf_expectation, sup_expectation
from dro_toolkit.atoms.explain import explain
from dro_toolkit.sets.mean_mad import MeanMAD, MeanMADBeta

_ROUNDING = 1e-12
"""A shortfall below this share of the terms that it is summed from is rounding error."""


def worst_violation(shortfall: Any, reach: Any, side: Ints, mad: Floats) -> cp.Expression:
    """The worst expected violation of each side, given the reach, side and MAD of each group."""
    z = Uncertain(MeanMAD(np.zeros(len(mad)), mad, -1, 1))
    return sup_expectation(_violation(shortfall, reach, side, z))


def can_fail(uncertainty: Uncertainty, x: Floats, tolerance: Floats) -> Mask:
    """The sides that some data break at ``x`` by more than rounding and their row's tolerance."""
    y = np.append(x, 1.0)
    reach = np.bincount(uncertainty.side, np.abs(uncertainty.deviation * y[uncertainty.column]))
    noise = _ROUNDING * (abs(uncertainty.shortfall) @ np.abs(y)) + tolerance[uncertainty.row]
    return uncertainty.shortfall @ y + reach > noise


def worst_at(uncertainty: Uncertainty, x: Floats, failing: Mask) -> tuple[Floats, bool]:
    """The weighted worst expected violation of each side at ``x``, and whether it is exact."""
    y = np.append(x, 1.0)
    side, mad, reach = uncertainty.groups()
    shortfall = uncertainty.shortfall @ y
    worst = worst_violation(shortfall, reach @ np.abs(y), side, mad)
    values = np.where(failing, worst.value, 0.0)
    return uncertainty.weight * values, explain(worst).exact


def best_at(
    uncertainty: Uncertainty, x: Floats, failing: Mask, beta: Floats
) -> tuple[Floats, bool]:
    """The weighted least expected violation of each side at ``x``, and whether it is exact.

    ``beta`` has one probability for each entry. What is not exact is a lower bound.
    """
    y = np.append(x, 1.0)
    shortfall, terms = uncertainty.shortfall @ y, uncertainty.deviation * y[uncertainty.column]
    terms[uncertainty.mad == 0] = 0
    reach = np.bincount(uncertainty.side, np.abs(terms))
    values = np.where(failing, np.maximum(shortfall, 0), 0.0)
    # A side that always or never holds is linear in its entries, and has its value at the mean.
    bent = failing & (np.abs(shortfall) < reach)
    if not bent.any():
        return uncertainty.weight * values, True
    used = bent[uncertainty.side] & (terms != 0)
    side = np.unique(uncertainty.side[used], return_inverse=True)[1]
    z = Uncertain(MeanMADBeta(np.zeros(len(side)), uncertainty.mad[used], beta[used], -1, 1))
    best = inf_expectation(_violation(shortfall[bent], terms[used], side, z))
    values[bent] = best.value
    # The two sides of a ranged row share their coefficients, but may have different best laws.
    coupled = np.bincount(uncertainty.row[bent][np.bincount(side) > 1], minlength=1).max() > 1
    return uncertainty.weight * values, explain(best).exact and not coupled


def _violation(shortfall: Any, terms: Any, side: Ints, z: Uncertain) -> cp.Expression:
    owner = sp.csr_array((np.ones(len(side)), (side, np.arange(len(side)))))
    return cp.pos(shortfall + owner @ cp.multiply(terms, z))
