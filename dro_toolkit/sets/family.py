"""Sets whose size is a parameter."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from dro_toolkit.arrays import as_floats
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.setting import Setting


class Family:
    """The data ``build(value)`` of a set for each value of a setting. ``build`` is picklable."""

    def __init__(self, setting: Setting, build: Callable[[float], SetData]) -> None:
        self.setting, self.build = setting, build
        self._last: tuple[float, SetData] | None = None

    def present(self) -> SetData:
        """The data at the present value."""
        value = self.setting.present()
        if self._last is None or self._last[0] != value:
            self._last = value, self.build(value)
        return self._last[1]

    @cached_property
    def typical(self) -> SetData:
        """The data at the stand-in."""
        return self.build(self.setting.stand_in)

    @cached_property
    def every(self) -> SetData:
        """The same, marked so that a counterpart has to hold for every value."""
        return self.typical.for_every_value(self.setting)


def sized(
    name: str,
    given: Any,
    build: Callable[[float], SetData],
    stand_in: float,
    read: Callable[[Any], float] | None = None,
) -> dict[str, Any]:
    """The attributes of a set whose argument ``name`` is a number or a parameter.

    ``read`` checks a value; by default it is one finite number >= 0.
    """
    read = read or partial(_read_size, name)
    if not Setting.is_given(name, given, InvalidSetError):
        return {name: read(given), "_data": build(read(given))}
    if given.shape:
        raise InvalidSetError(f"{name} has shape {given.shape}, but must be one number.")
    family = Family(Setting(name, given, read, stand_in), build)
    return {name: given, "_data": family.present(), "_family": family}


def _read_size(name: str, value: Any) -> float:
    size = as_floats(name, value, InvalidSetError)
    if size.shape or not 0 <= size < np.inf:
        shown = repr(value) if size.shape else f"{size:g}"
        raise InvalidSetError(f"{name} is {shown}, but must be one finite number >= 0.")
    return float(size)
