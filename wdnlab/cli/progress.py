"""The progress of long work, on a terminal."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from wdnlab.study.loop import Progress


@contextmanager
def showing(label: str) -> Iterator[Callable[[Progress], None] | None]:
    """A ``progress`` callback that keeps one line of standard error up to date, and then clears it.

    It is None if standard error is a file or a pipe, which the line would only clutter.
    """
    shown = ""

    def show(progress: Progress) -> None:
        nonlocal shown
        if (line := f"{label}: {progress.fraction:.0%}") != shown:
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
            shown = line

    try:
        yield show if sys.stderr.isatty() else None
    finally:
        if shown:
            print("\r" + " " * len(shown), end="\r", file=sys.stderr, flush=True)
