"""The forms that a value in a plan may take."""

import math
from typing import Any

from testbed.config.reading import nearest

MAX_POINTS = 50_000


def as_list(value: Any) -> Any:
    """One value, a list, or {start, stop, step} with the stop included."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else [value]
    for key in set(value) - {"start", "stop", "step"}:
        raise ValueError(f"unknown key {key}; {nearest(key, ['start', 'stop', 'step'])}")
    start, stop, step = numbers = [value.get(key, math.nan) for key in ("start", "stop", "step")]
    if not all(type(x) in (int, float) and math.isfinite(x) for x in numbers) or step <= 0 or stop < start:
        raise ValueError("a range is {start = …, stop = …, step = …}, and rises by a step above 0")
    if (steps := (stop - start) / step) > MAX_POINTS:
        raise ValueError(f"the range has {steps:.3g} steps; the limit is {MAX_POINTS:,}")
    return [round(start + i * step, 9) for i in range(math.floor(steps + 1e-9) + 1)]


def lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value
