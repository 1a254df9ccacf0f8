"""The time that emulated instruments live by."""

import heapq
import itertools
import threading
import time
from collections.abc import Callable

_LONGEST_S = 60.0  # by then every output has come to rest


class Clock:
    """Real time, or with ``virtual`` a time that passes only as it is spent, and costs none."""

    def __init__(self, *, virtual: bool = False) -> None:
        self.virtual = virtual
        self.now_s = 0.0  # as of the last ``catch_up``, or of the action that is running
        self._spent_s, self._began_s = 0.0, time.monotonic()
        self._due: list[tuple[float, int, Callable[[], None]]] = []
        self._periodic: list[tuple[float, float, Callable[[], None]]] = []
        self._order = itertools.count()
        self._lock = threading.RLock()

    def spend(self, duration_s: float) -> None:
        if self.virtual:
            with self._lock:
                self._spent_s += duration_s
        else:
            time.sleep(duration_s)
        self.catch_up()

    def later(self, delay_s: float, action: Callable[[], None]) -> None:
        with self._lock:
            heapq.heappush(self._due, (self.now_s + delay_s, next(self._order), action))

    def every(self, period_s: float, phase_s: float, action: Callable[[], None]) -> None:
        """Of the turns since the last ``catch_up`` only the latest is taken, as befits a meter."""
        self._periodic.append((period_s, phase_s, action))

    def catch_up(self) -> None:
        """Do what has come due, in order."""
        with self._lock:
            until_s = self._spent_s + (0.0 if self.virtual else time.monotonic() - self._began_s)
            for period_s, phase_s, action in self._periodic:
                if (turn_s := (until_s - phase_s) // period_s * period_s + phase_s) > self.now_s:
                    self.later(turn_s - self.now_s, action)
            while self._due and self._due[0][0] <= until_s:
                self.now_s, _, action = heapq.heappop(self._due)
                action()
            self.now_s = until_s

    def finish(self) -> None:
        """Let whatever is under way come to its end, without waiting for it."""
        with self._lock:
            self._spent_s += _LONGEST_S
            self.catch_up()
