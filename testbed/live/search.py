"""Where to measure next, to find on the bench the highest power that meets the limits."""

from collections.abc import Sequence

import numpy as np

from testbed.config.limits import Limits
from testbed.offline.best import crossing_level_dbm
from testbed.offline.causes import noise_gap_db, why_bounded, why_missed
from testbed.offline.curves import Curve
from testbed.offline.point import FLOOR_MARGIN_DB, Point

MAX_STEPS = 12  # for each curve, beside those that climb out of the noise
MAX_ROUNDS = 60
_BRACKET_DB = 0.12
_UP_DB, _DOWN_DB = 1.0, 2.0


def _steps_taken(curve: Curve) -> int:
    searched = (level for level, step in enumerate(curve.steps) if step[0].kind == "search")
    return sum(noise_gap_db(curve, level) > FLOOR_MARGIN_DB for level in searched)


def between_levels_dbm(levels_dbm: Sequence[float], nearest: int) -> float | None:
    """The middle of the wider gap beside a level, if that gap is wide."""
    sides_dbm = levels_dbm[max(nearest - 1, 0) : nearest + 2]
    far_dbm = max(sides_dbm, key=lambda dbm: abs(dbm - levels_dbm[nearest]))
    return (far_dbm + levels_dbm[nearest]) / 2 if abs(far_dbm - levels_dbm[nearest]) > 1.1 * _UP_DB else None


def _towards_a_pass(curve: Curve, levels_dbm: list[float]) -> float | None:
    why = why_missed(curve, searched=True, capped=False)
    if why.direction:
        return levels_dbm[-1] + _UP_DB if why.direction > 0 else levels_dbm[0] - _DOWN_DB
    if why.cause not in ("noise", "distortion"):
        return None
    # Between noise and distortion, wide steps may have passed over the levels that meet the limits.
    return between_levels_dbm(levels_dbm, int(np.argmax(curve.least_margins_db)))


def is_in_the_noise(points: Sequence[Point], limits: Limits) -> bool:
    curve = Curve.of(points, limits)
    if curve is None or not curve.bounds or curve.top is not None:
        return False
    return why_missed(curve, searched=True, capped=False).cause == "noise"


def next_level_dbm(points: Sequence[Point], limits: Limits) -> float | None:
    """From one curve's points so far. None once a pass and a miss lie close together, or none can.

    It is at most 1 dB over a level that has been measured. The caller holds it to the safety limits.
    """
    curve, tried = Curve.of(points, limits), [point for point in points if point.kind == "search"]
    if curve is None or not curve.bounds or (tried and tried[-1].problem):
        return None
    if _steps_taken(curve) >= MAX_STEPS:
        return None
    levels_dbm = [step[0].level_dbm for step in curve.steps]
    if (top := curve.top) is None:
        level_dbm = _towards_a_pass(curve, levels_dbm)
    elif not curve.crossed(top):
        climbs = why_bounded(curve, top, searched=True, capped=False).direction > 0
        level_dbm = levels_dbm[top] + _UP_DB if climbs else None
    elif levels_dbm[top + 1] - levels_dbm[top] > _BRACKET_DB:
        crossing_dbm = crossing_level_dbm(curve, top)
        level_dbm = crossing_dbm + (-0.04 if crossing_dbm - levels_dbm[top] > 0.07 else 0.04)
    else:
        level_dbm = None
    if level_dbm is None or any(abs(point.level_dbm - level_dbm) < 2e-3 for point in points):
        return None
    return level_dbm
