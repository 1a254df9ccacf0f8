"""A figure that stops improving with back-off lies on a floor, whether or not a calibration has measured one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.config.axes import CurveKey, by_curve
from testbed.config.limits import Limits
from testbed.offline.curves import LIMITS, Curve
from testbed.offline.point import Point

SPAN_DB = 1.9  # of power, for a slope that a short frame's scatter does not decide
FLAT = 0.3  # dB for each dB. Third-order distortion has 2
HALF_DB = 3.0  # within this of a figure, a cause makes up half of it or more
_ON_IT_DB = 1.0
_ALL_POINTS = Limits(evm_db=None, aclr_db=None)


def plateau_db(curve: Curve, name: str) -> float | None:
    """The quality, higher being better, that back-off does not raise. Levels that noise rules are left out."""
    judged = LIMITS[name]
    if judged.metrics[0] not in curve.values:
        return None
    quality_db = judged.quality_db(curve.values)[:, 0]
    clear = ~(curve.noise_db(name) - quality_db < HALF_DB)
    # Against output power, since near saturation every figure is flat against the drive.
    quality_db, output_dbm = quality_db[clear], curve.values["output_dbm"][clear, 0]
    if not len(output_dbm) or not len(higher := np.flatnonzero(output_dbm >= output_dbm[0] + SPAN_DB)):
        return None
    if quality_db[0] - quality_db[higher[0]] >= FLAT * (output_dbm[higher[0]] - output_dbm[0]):
        return None
    return float(quality_db[: higher[0] + 1].max())


def is_waveforms_own(curve: Curve, name: str, level_db: float, others: Sequence[Curve]) -> bool:
    """Whether it leaks as much before the amplifier, or another waveform did clearly better on the same bench."""
    if name == "aclr" and curve.means("played_aclr_db")[0] < level_db + HALF_DB:
        return True
    if name == "mask" and curve.means("played_mask_db")[0] < level_db + HALF_DB:
        return True
    judged = LIMITS[name]
    return any(
        judged.quality_db(other.values)[:, 0].max() > level_db + 2 * HALF_DB
        for other in others
        if judged.metrics[0] in other.values
    )


def beside(key: CurveKey, curves: dict[CurveKey, Curve]) -> list[Curve]:
    """The other waveforms' curves, under the same conditions."""
    return [
        curve
        for other, curve in curves.items()
        if other != key
        and (other.condition, other.series.predistorted) == (key.condition, key.series.predistorted)
    ]


def _flagged(point: Point, name: str, level_db: float) -> Point:
    judged = LIMITS[name]
    quality_db = min(judged.better * getattr(point, metric) for metric in judged.metrics)
    if point.floor_measured:
        what = "the floor is in the amplifier or the waveform, or the bench has changed since its calibration"
        if (floor_db := getattr(point, judged.floor or "")) and judged.better * floor_db < level_db + HALF_DB:
            what = "that is the bench's own floor"
    else:
        what = "the floor is in the bench, the amplifier or the waveform; `testbed calibrate` measures the bench's"
        point = replace(point, **{judged.floor or "": None})  # type: ignore[arg-type]  # noise is not all of it
    if quality_db < level_db - _ON_IT_DB - HALF_DB:
        return point
    warning = f"{judged.words} stops improving with back-off: {what}"
    return replace(point, near_floor=True, warnings=(*point.warnings, warning))


def flag_plateaus(points: Sequence[Point], limits: Limits) -> list[Point]:
    """The same points, with what only a whole sweep can show. A waveform's own error, as clipping has, is no floor."""
    found = {point.index: point for point in points}
    groups = by_curve(points)
    curves = {key: curve for key, own in groups.items() if (curve := Curve.of(own, _ALL_POINTS))}
    for key, curve in curves.items():
        for name in (name for name in limits.bounds(key.condition.modulation) if LIMITS[name].floor):
            level_db = plateau_db(curve, name)
            if level_db is not None and not is_waveforms_own(curve, name, level_db, beside(key, curves)):
                for point in (point for step in curve.steps for point in step):
                    found[point.index] = _flagged(found[point.index], name, level_db)
    return list(found.values())
