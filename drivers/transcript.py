"""What was said to and by the instruments, for the log."""

import threading
import time
from collections.abc import Callable


class Transcript:
    def __init__(self) -> None:
        self.on_line: Callable[[], None] | None = None  # a sign of life, for whoever watches for a hang
        self._lines: list[str] = []
        self._lock = threading.Lock()
        self._owner = threading.get_ident()
        self._start_s = time.monotonic()

    def add(self, instrument: str, text: str) -> None:
        """Record ``> command`` or ``< reply``. Sample data is given by its size, never its bytes."""
        with self._lock:
            self._lines.append(f"{time.monotonic() - self._start_s:10.3f} {instrument} {text}")
        if self.on_line and threading.get_ident() == self._owner:
            self.on_line()

    def take(self) -> list[str]:
        """The lines since the last call."""
        with self._lock:
            lines, self._lines = self._lines, []
        return lines
