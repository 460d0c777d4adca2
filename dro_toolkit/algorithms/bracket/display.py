"""The progress bar of `bracket`."""

from __future__ import annotations

from dro_toolkit.algorithms.bracket.result import relative_gap
from dro_toolkit.extras import optional


class Display:
    """Counts the rounds and shows the ends, if it is ``shown`` at all."""

    def __init__(self, shown: bool) -> None:
        self._bar = None
        if shown:
            tqdm = optional("tqdm", "data", "A progress bar").tqdm
            self._bar = tqdm(desc="bracket", unit=" rounds", leave=False)

    def tick(self) -> None:
        """Show the time within a long round."""
        if self._bar is not None:
            self._bar.refresh()

    def round(self, lower: float, upper: float) -> None:
        if self._bar is not None:
            self._bar.update()
            gap = relative_gap(lower, upper)
            self._bar.set_postfix_str(f"[{lower:.8g}, {upper:.8g}], gap {gap:.3%}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
