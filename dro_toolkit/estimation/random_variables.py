"""SciPy's random variables, such as ``stats.Normal(mu=1)``, as classic frozen laws."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats


def is_random_variable(source: Any) -> bool:
    """Whether ``source`` is an instance of SciPy's newer distribution classes."""
    return hasattr(source, "iccdf") and not isinstance(source, type)


def frozen_entries(variable: Any) -> tuple[tuple[int, ...], list[Any]]:
    """The shape of a random variable, and a frozen law for each of its entries, flat."""
    shape = np.shape(variable.support()[0])
    return shape, [_frozen(variable, shape, index) for index in np.ndindex(shape)]


def _frozen(variable: Any, shape: tuple[int, ...], index: tuple[int, ...]) -> Any:
    def entry(values: Any) -> Any:
        where: Any = (..., *index)
        return np.asarray(values)[where]

    def at_points(name: str) -> Callable[..., Any]:
        def method(self: Any, x: Any) -> Any:
            return entry(getattr(variable, name)(np.reshape(x, np.shape(x) + (1,) * len(shape))))

        return method

    def draws(self: Any, size: Any = None, random_state: Any = None) -> Any:
        return entry(variable.sample(size or (), rng=np.random.default_rng(random_state)))

    def moments(self: Any) -> tuple[Any, ...]:
        return entry(variable.mean()), entry(variable.variance()), None, None

    # SciPy exports no base class to test against, and its continuous laws have a pmf too.
    discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__)
    density = "pmf" if discrete else "pdf"
    names = {density: density, "cdf": "cdf", "sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}
    methods = {f"_{old}": at_points(new) for old, new in names.items()}
    base = stats.rv_discrete if discrete else stats.rv_continuous
    kind = type("RandomVariable", (base,), {**methods, "_rvs": draws, "_stats": moments})
    low, high = (float(entry(end)) for end in variable.support())
    return kind(a=low, b=high, name=type(variable).__name__)()
