"""Progress on standard error: a bar for work that can be counted, and a clock for the rest."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

Progress = Callable[[int, int], None]
"""Called with the work done and the work in all."""

PATIENCE = 2.0
"""The seconds for which a terminal may show nothing."""


class _ClockLine:
    """The terminal's last line, which a clock may use while nothing else is being shown."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._width = self._holds = 0
        self._free_since = time.monotonic()
        self.labels: list[str] = []

    def hold(self, change: int) -> None:
        with self._lock:
            self._holds += change
            self._free_since = time.monotonic()
            if self._width:
                self._write(f"\r{'':{self._width}}\r")
                self._width = 0

    def tick(self, start: float) -> None:
        with self._lock:
            now = time.monotonic()
            if self.labels and not self._holds and now - self._free_since >= PATIENCE:
                text = f"{self.labels[-1]}... {now - start:.0f} s"
                self._width = max(self._width, len(text))
                self._write(f"\r{text:{self._width}}")

    def _write(self, text: str) -> None:
        with suppress(OSError, ValueError):  # the terminal has gone
            sys.stderr.write(text)
            sys.stderr.flush()


_line = _ClockLine()


@contextmanager
def clock_hidden() -> Iterator[None]:
    """Keep the clock out of the way of what this block prints."""
    _line.hold(1)
    try:
        yield
    finally:
        _line.hold(-1)


@contextmanager
def clock(label: str, shown: bool = True) -> Iterator[None]:
    """Count the seconds on a terminal once it has been silent for ``PATIENCE``.

    Inside another clock's block, this only changes the label.
    """
    if not (shown and sys.stderr is not None and sys.stderr.isatty()):
        yield
        return
    start, finished = time.monotonic(), threading.Event()

    def run() -> None:
        while not finished.wait(PATIENCE / 8):
            _line.tick(start)

    _line.labels.append(label)
    if outermost := len(_line.labels) == 1:
        _line.hold(0)
        threading.Thread(target=run, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
        _line.labels.pop()
        if outermost:
            _line.hold(0)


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
    from rich.progress import TimeElapsedColumn

    columns = *Bar.get_default_columns(), TimeElapsedColumn()
    terminal = console.Console(stderr=True)
    with clock_hidden(), Bar(*columns, console=terminal, redirect_stdout=False) as bar:
        # Until the first report, which may wait for a compilation, the bar only pulses.
        task = bar.add_task(description, total=None, visible=terminal.is_terminal)
        yield lambda done, total: bar.update(task, completed=done, total=total, visible=True)
