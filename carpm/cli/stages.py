"""Say on stderr what a long run is doing, where no progress bar can."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Seconds: of the run and of a stage, before it is worth a line; and between the lines of one stage.
LONG_RUN, LONG_STAGE, BETWEEN_LINES = 6.0, 1.0, 30.0


def shows_bars() -> bool:
    """The samplers draw theirs on stdout, so both streams must be the terminal."""
    return sys.stderr.isatty() and sys.stdout.isatty()


class Stages:
    def __init__(self) -> None:
        self.start = time.monotonic()

    @contextmanager
    def __call__(self, description: str, has_bars: bool = False) -> Iterator[None]:
        done = threading.Event()
        if not (has_bars and shows_bars()):
            threading.Thread(target=self._narrate, args=(description, done), daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _narrate(self, description: str, done: threading.Event) -> None:
        pause = max(LONG_STAGE, self.start + LONG_RUN - time.monotonic())
        while not done.wait(pause):
            print(f"carpm: {description}, at {time.monotonic() - self.start:.0f} s", file=sys.stderr, flush=True)
            pause = BETWEEN_LINES
