"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[int, int], None]
"""Called with the work done and the work in all."""


@contextmanager
def progress_reporter(progress: bool | Progress, description: str) -> Iterator[Progress]:
    """A bar for ``True``, silence for ``False``, or the caller's own function."""
    if callable(progress):
        yield progress
        return
    if not progress:
        yield lambda done, total: None
        return
    from rich import console
    from rich.progress import Progress as Bar

    with Bar(console=console.Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None, visible=False)
        yield lambda done, total: bar.update(task, completed=done, total=total, visible=True)
