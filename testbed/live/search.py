"""Where to measure next, to find on the bench the highest power that meets the limits."""

from collections.abc import Sequence

from testbed.config.plan import Limits
from testbed.offline.best import Curve, best_of
from testbed.offline.point import Point

MAX_STEPS = 12
_BRACKET_DB = 0.12


def next_level_dbm(points: Sequence[Point], limits: Limits, highest_dbm: float) -> float | None:
    """From one curve's points so far. None once a pass and a miss lie close together, or none can."""
    if (curve := Curve.of(points, limits)) is None or points[-1].problem:
        return None
    levels = [step[0].level_dbm for step in curve.steps]
    margins = curve.margins(curve.values)[:, :, 0].min(axis=0)
    if (top := curve.top) is None:
        # Less drive helps only while distortion, not noise or the waveform itself, is what misses.
        helps = len(levels) == 1 or (margins[0] - margins[1]) > 0.3 * (levels[1] - levels[0])
        level_dbm = levels[0] - 2 if helps else None
    elif not curve.crossed(top):
        stuck = top + 1 < len(levels) or curve.steps[top][0].target_reached is False
        level_dbm = (
            min(levels[top] + 1, highest_dbm) if not stuck and highest_dbm > levels[top] + 0.05 else None
        )
    elif levels[top + 1] - levels[top] > _BRACKET_DB:
        crossing_dbm = best_of(points, limits)[0].level_dbm or 0.0
        level_dbm = crossing_dbm + (-0.04 if crossing_dbm - levels[top] > 0.07 else 0.04)
    else:
        level_dbm = None
    return None if level_dbm is None or round(level_dbm, 3) in levels else round(level_dbm - 5e-4, 3)
