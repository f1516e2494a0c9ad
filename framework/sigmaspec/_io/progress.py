"""A progress bar that appears only where someone is watching."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from rich.console import Console
from rich.progress import Progress, TaskID

_drawing = threading.Lock()


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that takes the work done and its total, and moves a bar.

    The bar is drawn on standard error, if that is a terminal, no other bar is there, and the logger
    ``sigmaspec`` is at level INFO, as it is on the command line.

    Parameters
    ----------
    title : str
        What is being done.

    Examples
    --------
    >>> from sigmaspec import progress_bar
    >>> with progress_bar("Counting") as advance:
    ...     for done in range(3):
    ...         advance(done + 1, 3)
    """
    with ExitStack() as stack:

        @cache
        def shown() -> tuple[Progress, TaskID] | None:
            console, log = Console(stderr=True), logging.getLogger("sigmaspec")
            wanted = console.is_terminal and log.isEnabledFor(logging.INFO)
            if not (wanted and _drawing.acquire(blocking=False)):
                return None
            stack.callback(_drawing.release)
            bar = stack.enter_context(Progress(console=console, transient=True))
            return bar, bar.add_task(title)

        def advance(done: int, total: int) -> None:
            if drawn := shown():
                drawn[0].update(drawn[1], completed=done, total=total)
            if done == total:
                stack.close()
                shown.cache_clear()

        yield advance
