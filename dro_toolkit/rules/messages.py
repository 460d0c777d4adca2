"""What the rules of this package say about a bound that carries no information."""

COLLAPSED = (
    "The bound has collapsed to the worst point of the support within the event: the set lets the "
    "event be so rare that all its mass can lie there. Widen the event, or state more."
)

DELICATE = (
    "The set lets the event be extremely rare, so the counterpart is ill conditioned: check the "
    "solver's status, and compare its optimum with .value."
)

TOO_RARE = (
    "Uses only the support within the event: the mean can be within a thousandth of the spread "
    "from a face of the event, which can then be too rare for a solver to resolve."
)

TIED = (
    "Uses only the support within the event: some laws of the set miss the event altogether, and "
    "what the set states may keep the others from its worst point."
)

INFINITE = (
    "the support is unbounded, and the set lets mass move ever further out in a direction in which "
    "the expression grows. Bound the support, widen the event, or state more moments or dispersion."
)
