"""The next level of one curve in a plan without levels: as few as will place its limit."""

from collections.abc import Sequence

import numpy as np

from testbed.config.limits import Limits
from testbed.live.prediction import crossing_dbm
from testbed.live.search import between_levels_dbm
from testbed.offline.best import crossing_level_dbm, interpolation_doubt_db
from testbed.offline.causes import is_saturated, output_slope, why_missed
from testbed.offline.curves import Curve
from testbed.offline.point import OVERRANGED, Point

MOST_CAPTURES = 16  # of one curve, in one repeat
MOST_UP_DB = 3.0
_MOST_DOWN_DB = 5.0
_OVERSHOOT = 1.3  # of a step down, since a curve flattens towards its floor
_DEEPEST_DB = 8.0  # under the starting level, before a curve that has stopped improving is given up
_COMPRESSING = 0.8  # decibels of output for each of drive, under which the steps are halved
_DOUBT_DB = 0.025  # of the interpolation, where the run is content
_NEAR_DB = 0.2
_NARROW_DB = 0.12
_NEAR_MARGIN_DB = 0.5
_PAST_HOPE_DB = 3.0  # a miss by less may be a hump, with a sweet spot above it
_FLATTENED_DB = 1.0  # unless its peaks are compressed by as much
_STEADY_FALL = 0.5  # decibels of margin for each of drive
_MOST_LOST = 3


def _is_placed(curve: Curve, top: int, predicted_dbm: float) -> bool:
    """Whether another level would move the figure no more than ``_DOUBT_DB``."""
    levels_dbm = curve.means("level_dbm")[top : top + 2]
    if len(curve.steps) < 3:
        return False
    if (gap_db := levels_dbm[1] - levels_dbm[0]) <= _NARROW_DB:
        return True
    found_dbm = crossing_level_dbm(curve, top)
    # The last two are for a sharp knee, as predistortion makes.
    return bool(
        interpolation_doubt_db(curve, top, found_dbm) <= _DOUBT_DB
        and (abs(predicted_dbm - found_dbm) <= _DOUBT_DB or gap_db <= _NEAR_DB)
        and np.abs(curve.least_margins_db[top : top + 2]).min() <= _NEAR_MARGIN_DB
    )


def _aim_dbm(predicted_dbm: float, low_dbm: float, high_dbm: float) -> float:
    """At the prediction; but if the pass or the miss lies near it already, just to the other side."""
    under_db, over_db = predicted_dbm - low_dbm, high_dbm - predicted_dbm
    if min(under_db, over_db) <= _NEAR_DB:
        predicted_dbm += _NEAR_DB if under_db < over_db else -_NEAR_DB
    clear_db = min(_NEAR_DB, (high_dbm - low_dbm) / 2)
    return min(max(predicted_dbm, low_dbm + clear_db), high_dbm - clear_db)


def _step_up_db(curve: Curve) -> float:
    return MOST_UP_DB if output_slope(curve) > _COMPRESSING else MOST_UP_DB / 2


def has_a_hump(curve: Curve) -> bool:
    """Whether, above its first miss, more drive anywhere leaves the margin hardly worse."""
    levels_dbm, margins_db = curve.means("level_dbm"), curve.least_margins_db
    steps_db, missed = np.diff(levels_dbm), np.minimum.accumulate(margins_db)[:-1] < 0
    return bool((missed & (steps_db > 0.5) & (np.diff(margins_db) > -_STEADY_FALL * steps_db)).any())


def _for_a_sweet_spot(curve: Curve, top: int, thorough: bool) -> float | None:
    """Above the limit, an amplifier's distortion may dip and pass again, until its peaks are compressed."""
    levels_dbm, margins_db = list(curve.means("level_dbm")), curve.least_margins_db
    for level in range(top + 1, len(levels_dbm) - 1):
        if thorough and levels_dbm[level + 1] - levels_dbm[level] > MOST_UP_DB + _NEAR_DB:
            return float(levels_dbm[level] + levels_dbm[level + 1]) / 2
        is_dip = level > top + 1 and margins_db[level] > max(margins_db[level - 1], margins_db[level + 1])
        if is_dip and (level_dbm := between_levels_dbm(levels_dbm, level)) is not None:
            return level_dbm
    flattened = curve.means("papr_db")[-1] - curve.means("captured_papr_db")[-1] > _FLATTENED_DB
    past_hope = not thorough and margins_db[-1] < -_PAST_HOPE_DB
    falling = len(levels_dbm) < 2 or margins_db[-1] < margins_db[-2]
    if is_saturated(curve) or (falling and (flattened or past_hope)):
        return None
    return float(levels_dbm[-1] + _step_up_db(curve))


def _towards_a_pass(curve: Curve, start_dbm: float) -> float | None:
    levels_dbm, why = list(curve.means("level_dbm")), why_missed(curve, searched=True, capped=False)
    if why.direction > 0:
        return float(levels_dbm[-1] + _step_up_db(curve))
    nearest = int(np.argmax(curve.least_margins_db))
    deep = levels_dbm[0] <= start_dbm - _DEEPEST_DB
    if why.direction < 0 or (why.cause != "noise" and not deep):
        fall_db = _OVERSHOOT * (levels_dbm[0] - crossing_dbm(curve))
        level_dbm = _aim_dbm(levels_dbm[0] - fall_db, -np.inf, levels_dbm[0])
        return float(max(level_dbm, levels_dbm[0] - _MOST_DOWN_DB))
    if why.cause == "noise" and nearest == 0 and len(levels_dbm) == 1:
        return float(levels_dbm[0] - MOST_UP_DB)  # one level does not show on which side the best lies
    return between_levels_dbm(levels_dbm, nearest) if why.cause in ("noise", "distortion") else None


def _wanted_dbm(curve: Curve, start_dbm: float, thorough: bool) -> float | None:
    if (top := curve.top) is None:
        level_dbm = _towards_a_pass(curve, start_dbm)
        return _for_a_sweet_spot(curve, -1, thorough) if level_dbm is None else level_dbm
    levels_dbm, predicted_dbm = curve.means("level_dbm"), crossing_dbm(curve)
    if curve.crossed(top):
        if len(levels_dbm) == 2 and levels_dbm[1] - levels_dbm[0] < 2.5 * _NEAR_DB:  # a third shows the bend
            above_dbm = _for_a_sweet_spot(curve, top, thorough)
            return float(levels_dbm[0] - 1) if above_dbm is None else above_dbm
        if not _is_placed(curve, top, predicted_dbm):
            return _aim_dbm(predicted_dbm, levels_dbm[top], levels_dbm[top + 1])
        return _for_a_sweet_spot(curve, top, thorough)
    if top + 1 < len(levels_dbm) or is_saturated(curve):
        return None
    return float(min(_aim_dbm(predicted_dbm, levels_dbm[top], np.inf), levels_dbm[top] + _step_up_db(curve)))


def next_level_dbm(
    points: Sequence[Point], limits: Limits, start_dbm: float, *, thorough: bool
) -> float | None:
    """From one curve's points so far. None once its limit is placed, or cannot be.

    It is at most ``MOST_UP_DB`` over a level that has been measured. The caller holds it to the safety limits.
    A ``thorough`` curve is followed up to compression, however far it misses on the way.
    """
    lost = [point for point in points if point.problem]
    if len(lost) >= _MOST_LOST:
        return None
    if (curve := Curve.of(points, limits)) is None:
        return points[-1].level_dbm + (-_MOST_DOWN_DB if points[-1].problem == OVERRANGED else MOST_UP_DB)
    if not curve.bounds or (level_dbm := _wanted_dbm(curve, start_dbm, thorough)) is None:
        return None
    if (above := curve.lost_above) and level_dbm > above.level_dbm - _NARROW_DB:
        level_dbm = (curve.steps[-1][0].level_dbm + above.level_dbm) / 2
    return None if any(abs(point.level_dbm - level_dbm) < 0.02 for point in points) else level_dbm
