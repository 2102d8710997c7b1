"""A progress bar on standard error, for work that turns out to be long."""

import sys
import threading
import time
from typing import Any, Self

_DELAY = 1.5  # seconds before a bar that nobody asked for appears


class Progress:
    """Shown if `show` is True; if it is None, only in a terminal or notebook and after a delay."""

    def __init__(self, show: bool | None, title: str, total: float) -> None:
        self._notebook = "ipykernel" in sys.modules
        wanted = show or (show is None and (self._notebook or (sys.stderr is not None and sys.stderr.isatty())))
        self._after = time.monotonic() + (0 if show else _DELAY) if wanted else float("inf")
        self._title, self._total, self._done = title, total, 0.0
        self._bar: Any = None
        self._lock = threading.Lock()

    def update(self, done: float | None = None, title: str | None = None) -> None:
        """Record the work done so far, and redraw. Any thread may call it."""
        with self._lock:
            self._update(done, title)

    def _update(self, done: float | None, title: str | None) -> None:
        self._done, self._title = self._done if done is None else done, title or self._title
        if self._bar is None and time.monotonic() >= self._after:
            from rich import progress
            from rich.console import Console

            # Notebooks redraw a line of plain output, which needs no widgets.
            console = Console(stderr=True, force_jupyter=False, force_terminal=self._notebook or None)
            columns = progress.Progress.get_default_columns()
            self._bar = progress.Progress(*columns, console=console, redirect_stdout=False, redirect_stderr=False)
            self._bar.add_task(self._title, total=self._total, completed=self._done)
            self._bar.start()
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done, description=self._title)

    def advance(self, more: float) -> None:
        """Record further work."""
        self.update(self._done + more)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._after = float("inf")
            if self._bar is not None:
                self._bar.stop()
