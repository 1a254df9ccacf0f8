"""Where a curve will cross its limits, from the few levels that it has so far."""

import math

import numpy as np

from testbed.offline.curves import Curve
from waveforms.arrays import Real

_USUAL_SLOPE = 2.2  # decibels of margin for each of drive: a little over third-order distortion's 2
_LEAST_SLOPE = 0.02
_MOST_BEND = 3.0  # per dB


def _along_a_bend(levels_dbm: Real, margins_db: Real) -> float | None:
    """The zero of a − b·exp(c·level) through three falling points. That follows a knee, and a floor too."""
    from scipy.optimize import brentq

    steps_db, falls_db = levels_dbm[1:] - levels_dbm[0], margins_db[0] - margins_db[1:]

    def misfit(bend: float) -> float:
        grown = np.expm1(bend * steps_db) if bend else steps_db
        return float(grown[1] / grown[0] - falls_db[1] / falls_db[0])

    if (
        misfit(-_MOST_BEND) * misfit(_MOST_BEND) >= 0
        or abs(bend := brentq(misfit, -_MOST_BEND, _MOST_BEND)) < 1e-4
    ):
        return None
    grown = margins_db[0] * math.expm1(bend * steps_db[0]) / falls_db[0]
    return float(levels_dbm[0] + math.log1p(grown) / bend) if grown > -1 else None


def _zero_dbm(levels_dbm: Real, margins_db: Real, below: int) -> float:
    """Of one limit's margin, between the level ``below`` and the next. Either may lie past an end."""
    if len(levels_dbm) == 1:
        return float(levels_dbm[0] + margins_db[0] / _USUAL_SLOPE)
    first = min(max(below, 0), len(levels_dbm) - 2)
    slope = (margins_db[first] - margins_db[first + 1]) / (levels_dbm[first + 1] - levels_dbm[first])
    nearest = min(max(below, 0), len(levels_dbm) - 1)
    straight_dbm = float(levels_dbm[nearest] + margins_db[nearest] / max(slope, _LEAST_SLOPE))
    starts = [start for start in (first - 1, first) if 0 <= start <= len(levels_dbm) - 3]
    threes = [slice(start, start + 3) for start in starts]
    for three in sorted(threes, key=lambda three: np.abs(levels_dbm[three] - straight_dbm).sum()):
        if (np.diff(margins_db[three]) < 0).all():
            bent_dbm = _along_a_bend(levels_dbm[three], margins_db[three])
            return straight_dbm if bent_dbm is None else bent_dbm
    return straight_dbm


def crossing_dbm(curve: Curve) -> float:
    """The level at which the first limit is reached: above the highest that passes, or below them all."""
    levels_dbm, margins_db = curve.means("level_dbm"), curve.margins(curve.values)[:, :, 0]
    below = -1 if curve.top is None else curve.top
    if below + 1 < len(levels_dbm):  # only the limits that the next level misses
        missed = margins_db[:, below + 1] < 0
        margins_db = margins_db[missed] if missed.any() else margins_db
    return min(_zero_dbm(levels_dbm, own_db, below) for own_db in margins_db)
