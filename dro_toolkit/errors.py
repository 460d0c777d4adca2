"""Every exception that the package raises on purpose."""


class DROError(Exception):
    """Base class of the package's errors. The message gives the cause and the way out."""


class InvalidSetError(DROError, ValueError):
    """The data of a set are malformed, or no distribution fits them."""


class InvalidArgumentError(DROError, ValueError):
    """An argument, or the content of a file, is malformed or out of range."""


class UnsupportedError(DROError):
    """No rule gives an exact or safe result for this operator, set and expression."""


class TooLargeError(DROError):
    """A computation that grows exponentially would pass its stated limit."""


class UnboundedError(DROError):
    """The worst case is infinite whatever the decision."""


class SolveError(DROError):
    """A solve inside the package failed or ended inaccurate."""
