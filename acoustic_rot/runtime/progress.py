"""Progress bars on standard error: off in library use, on once the command line asks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

shown: ContextVar[bool] = ContextVar("progress_shown", default=False)


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a bar of `total` units."""
    if not shown.get():
        yield lambda amount: None
        return

    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(description), total=total)
        token = shown.set(False)  # one bar at a time
        try:
            yield lambda amount: bar.advance(task, amount)
        finally:
            shown.reset(token)
