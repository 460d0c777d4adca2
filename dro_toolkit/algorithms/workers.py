"""Hand jobs to the user's executor."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future
from itertools import islice
from typing import Any, TypeVar

from dro_toolkit.errors import InvalidArgumentError

Tag = TypeVar("Tag")
_WORKERS = 8
"""How many workers an executor is taken to have if it does not say."""


def checked_executor(executor: Any) -> Executor | None:
    """Read ``executor``: None, a ``concurrent.futures`` executor, or a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor()
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InvalidArgumentError(
            f"executor is {executor!r}, but must be an executor such as ProcessPoolExecutor(4), "
            "or a Dask client."
        )
    return executor


def in_order(
    function: Callable[..., Any],
    jobs: Iterable[tuple[Tag, tuple[Any, ...]]],
    executor: Executor | None,
) -> Generator[tuple[Tag, Any], None, None]:
    """For each tag and its arguments, the tag and the result. Only the arguments are sent.

    A job is drawn once a worker is about free, so there may be no end of them.
    """
    jobs = iter(jobs)
    if executor is None:
        yield from ((tag, function(*arguments)) for tag, arguments in jobs)
        return
    running: deque[tuple[Tag, Future[Any]]] = deque()
    width = getattr(executor, "_max_workers", _WORKERS) + 1
    try:
        while True:
            for tag, arguments in islice(jobs, width - len(running)):
                running.append((tag, executor.submit(function, *arguments)))
            if not running:
                return
            tag, future = running.popleft()
            yield tag, future.result()
    finally:
        for _, future in running:
            future.cancel()
