"""Ctrl-C, SIGTERM and SIGHUP as one exception, held back while a file is committed or the bench made safe."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self

STOP_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, n)]


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.exit_status = 128 + number


class Interrupts:
    """Only the main thread can take signals; elsewhere this does nothing, and the guardian stands in."""

    def __init__(self) -> None:
        self._previous: dict[int, Any] = {}
        self._pending: int | None = None
        self._holding = 0

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
                if not under_nohup:
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, _frame: object) -> None:
        # Only the first raises: a second Ctrl-C must not cut short the shutdown that the first began.
        if self._pending is None:
            self._pending = number
            self.check()

    def check(self) -> None:
        """Raise for a signal that was held back, or that a library swallowed."""
        if self._pending is not None and not self._holding:
            raise Interrupted(self._pending)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._holding += 1
        try:
            yield
        finally:
            self._holding -= 1
