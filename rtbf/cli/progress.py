"""A progress bar on a terminal, and silence elsewhere."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. What is printed or logged meanwhile appears above it."""
    if not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    terminal = sys.stderr
    handlers = [
        h for h in logging.root.handlers if isinstance(h, logging.StreamHandler) and h.stream is terminal
    ]
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(escape(label), total=total)
        try:
            for handler in handlers:
                handler.setStream(sys.stderr)
            yield lambda amount: bar.advance(task, amount)
        finally:
            for handler in handlers:
                handler.setStream(terminal)
