"""When the reader may do work that nobody is waiting for.

A low priority would do the same for a run, but would also starve the answer to a click, and cannot be undone.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import psutil

_SHARE = 0.1  # of one core
_SPARE_CORES = 0.5
_SAMPLE_S = 0.2  # idle time is counted in hundredths of a second
_LONGEST_REST_S = 15.0


class Usage(NamedTuple):
    clock_s: float
    own_s: float  # of the processor, by this process
    idle_s: float  # of all cores together


def _usage() -> Usage:
    return Usage(time.monotonic(), time.process_time(), psutil.cpu_times().idle)


class Pace:
    """While no core is idle, each second of work, asked for or not, is followed by nine of rest."""

    def __init__(self, usage: Callable[[], Usage] = _usage) -> None:
        self._usage, self._last, self._owed_s = usage, usage(), 0.0

    def rested(self) -> bool:
        now = self._usage()
        clock_s, own_s, idle_s = (new - old for new, old in zip(now, self._last, strict=True))
        if clock_s >= _SAMPLE_S:
            owed_s = 0.0 if idle_s > _SPARE_CORES * clock_s else self._owed_s + own_s / _SHARE - clock_s
            self._last, self._owed_s = now, min(max(owed_s, 0.0), _LONGEST_REST_S)
        return self._owed_s == 0
