"""One activity, checked: its place in the network and what is known of its duration."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise

from dro_toolkit.applications.project._laws import pert_beta_law
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.tolerances import EDGE_OF_POSSIBLE


@dataclass(frozen=True)
class Duration:
    """The range, mean and MAD of a duration, and the range of ``beta = P(duration >= mean)``."""

    lower: float
    mean: float
    upper: float
    mad: float
    least_beta: float
    most_beta: float

    @property
    def beta_known(self) -> bool:
        return self.least_beta == self.most_beta

    def times(self, factor: float) -> Duration:
        scaled = (factor * value for value in (self.lower, self.mean, self.upper, self.mad))
        lower, mean, upper, mad = scaled
        return Duration(lower, mean, upper, mad, self.least_beta, self.most_beta)


@dataclass(frozen=True)
class Activity:
    """``predecessors`` are positions in the list of activities; ``place`` is for messages."""

    name: Hashable
    predecessors: tuple[int, ...]
    duration: Duration
    place: str


def check_order(place: str, **times: float) -> None:
    """Require times that are not negative and do not decrease in the order given."""
    names = list(times)
    if times[names[0]] < 0:
        raise InvalidSetError(
            f"{place}: {names[0]} is {times[names[0]]:g}, but a time cannot be negative."
        )
    for first, second in pairwise(names):
        if times[first] > times[second]:
            raise InvalidSetError(
                f"{place}: {first} is {times[first]:.15g}, but {second} is only "
                f"{times[second]:.15g}; the times must satisfy {' <= '.join(names)}."
            )


def checked_duration(
    place: str, lower: float, mean: float, upper: float, mad: float | None, beta: float | None
) -> Duration:
    """Check that some law fits times that are in order.

    Without ``mad`` the MAD is that of PERT's beta law, and so is beta unless it is given. With
    ``mad`` but without ``beta``, beta is unknown.
    """
    width = upper - lower
    if mad is None:
        law = pert_beta_law((mean - lower) / width) if width else (0.0, 1.0)
        if law is None:
            raise InvalidSetError(
                f"{place}: the mean {mean:g} is too near an end of [{lower:g}, {upper:g}] for "
                "PERT's beta law, whose standard deviation is a sixth of the range; give mad."
            )
        mad, beta = law[0] * width, law[1] if beta is None else beta
    most_mad = 2 * (mean - lower) * ((upper - mean) / width) if width else 0.0
    if not 0 <= mad <= most_mad * (1 + EDGE_OF_POSSIBLE):
        raise InvalidSetError(
            f"{place}: mad is {mad:.10g}, but mean {mean:g} on [{lower:g}, {upper:g}] needs it "
            f"between 0 and {most_mad:.10g}; change it or widen the range."
        )
    if beta is not None and not 0 <= beta <= 1:
        raise InvalidSetError(f"{place}: beta is {beta:g}, but a probability lies in [0, 1].")
    if mad == 0:
        return Duration(lower, mean, upper, 0.0, 1.0, 1.0)

    mad = min(mad, most_mad)
    least, most = mad / (2 * (upper - mean)), 1 - mad / (2 * (mean - lower))
    if beta is not None and not least - EDGE_OF_POSSIBLE <= beta <= most + EDGE_OF_POSSIBLE:
        raise InvalidSetError(
            f"{place}: beta is {beta:.10g}, but mean {mean:g} and mad {mad:g} on [{lower:g}, "
            f"{upper:g}] need it between {least:.10g} and {most:.10g}; change it or leave it out."
        )
    if beta is not None:
        least = most = min(max(beta, least), most)
    elif most - least < EDGE_OF_POSSIBLE:  # The largest MAD leaves one law only.
        most = least
    return Duration(lower, mean, upper, mad, least, most)
