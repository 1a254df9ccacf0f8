"""The headline: the highest output power at which each scheme meets the limits."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from testbed.config.axes import CurveKey, by_curve
from testbed.config.limits import Limits
from testbed.offline.causes import Why, why_bounded, why_lost, why_missed, why_unjudged
from testbed.offline.curves import Curve
from testbed.offline.jackknife import interval
from testbed.offline.plateaus import beside
from testbed.offline.point import Point
from waveforms.arrays import Real

BASELINE = "ofdm"
_INTERPOLATED = ("level_dbm", "papr_db", "drain_efficiency_percent", "pae_percent")


@dataclass(frozen=True, kw_only=True)
class Best:
    scheme: str
    modulation: str
    frequency_hz: float
    predistorted: bool
    repeat: None = None  # repeats are pooled
    note: str | None = None  # why there is no figure, or only a lower bound
    limited_by: str | None = None  # "evm", "aclr", or "sweep" for a lower bound
    unjudged: tuple[str, ...] = ()  # the plan's limits that the captures gave no figure for
    cause: str | None = None  # of a missing figure or a lower bound, as is the advice
    advice: str | None = None
    output_dbm: float | None = None
    output_low_dbm: float | None = None
    output_high_dbm: float | None = None
    gain_over_ofdm_db: float | None = None
    gain_low_db: float | None = None
    gain_high_db: float | None = None
    level_dbm: float | None = None
    input_dbm: float | None = None
    papr_db: float | None = None
    evm_db: float | None = None
    aclr_lower_db: float | None = None
    aclr_upper_db: float | None = None
    drain_efficiency_percent: float | None = None
    pae_percent: float | None = None
    ber: float | None = None  # of the highest measured level that meets the limits, as is ``bits``
    bits: int | None = None
    near_floor: bool = False
    calibrated: bool = False
    drain_v: float | None = None
    quiescent_a: float | None = None

    @property
    def group(self) -> tuple[Any, ...]:
        return CurveKey.of(self).flat()

    def row(self) -> dict[str, Any]:
        return vars(self) | {"unjudged": list(self.unjudged)}


def _at_crossing(curve: Curve, top: int) -> tuple[dict[str, Any], Real]:
    """Interpolate between the last level that passes and the next. Also the output's replicates."""
    from scipy.interpolate import PchipInterpolator

    drive = curve.means("input_dbm")
    between = np.linspace(drive[top], drive[top + 1], 2001)
    fine = {metric: PchipInterpolator(drive, values)(between) for metric, values in curve.values.items()}
    margins = curve.margins(fine)
    last = int(np.argmax(margins[:, :, 0].min(axis=0) < 0)) - 1
    binding = int(np.argmin(margins[:, last + 1, 0]))
    # Each replicate's crossing follows from the slopes here, so that none needs a level past the sweep.
    near = slice(max(last - 100, 0), last + 101)
    slope = np.ptp(fine["output_dbm"][near, 0]) / np.ptp(margins[binding, near, 0])
    output = fine["output_dbm"][last] + slope * (margins[binding, last] - margins[binding, last, 0])
    found: dict[str, Any] = {metric: float(values[last, 0]) for metric, values in fine.items()}
    for name in _INTERPOLATED:
        means = curve.means(name)
        found[name] = (
            float(PchipInterpolator(drive, means)(between[last])) if np.isfinite(means).all() else None
        )
    found["output_low_dbm"], found["output_high_dbm"] = interval(output)
    return found | {"input_dbm": float(between[last]), "limited_by": list(curve.bounds)[binding]}, output


def crossing_level_dbm(curve: Curve, top: int) -> float:
    return float(_at_crossing(curve, top)[0]["level_dbm"])


def _explained(best: Best, why: Why) -> Best:
    return replace(best, note=why.note, cause=why.cause, advice=why.advice)


def _best_of(
    key: CurveKey, curve: Curve, others: Sequence[Curve], searched: bool, capped: bool
) -> tuple[Best, Real | None]:
    """Also the replicates of a figure that a limit sets."""
    best = Best(**key.values(), calibrated=curve.steps[0][0].calibrated, unjudged=curve.unjudged)
    if not curve.bounds:
        return _explained(best, why_unjudged(curve)), None
    if (top := curve.top) is None:
        return _explained(best, why_missed(curve, others, searched=searched, capped=capped)), None
    step = curve.steps[top]
    bits = sum(point.bits or 0 for point in step)
    ber = sum(point.bit_errors or 0 for point in step) / bits if bits else None
    best = replace(best, ber=ber, bits=bits or None, near_floor=any(point.near_floor for point in step))
    if curve.crossed(top):
        found, output = _at_crossing(curve, top)
        return replace(best, **found), output
    means = {name: float(curve.means(name)[top]) for name in (*_INTERPOLATED, "input_dbm")}
    found = {name: value if np.isfinite(value) else None for name, value in means.items()}
    found |= {metric: float(values[top, 0]) for metric, values in curve.values.items()}
    why = why_bounded(curve, top, searched=searched, capped=capped)
    return _explained(replace(best, limited_by="sweep", **found), why), None


def _comparable(one: Best, other: Best) -> bool:
    """Unless one of them is held by a limit that the other was spared."""
    return one.limited_by not in other.unjudged and other.limited_by not in one.unjudged


def find_best(points: Iterable[Point], limits: Limits, capped: Collection[CurveKey] = ()) -> list[Best]:
    """A row for each curve. Nothing is extrapolated. ``capped`` are the curves that may have no more drive."""
    groups = by_curve(points)
    curves = {key: curve for key, own in groups.items() if (curve := Curve.of(own, limits))}
    found: dict[CurveKey, tuple[Best, Real | None]] = {}
    for key, own in groups.items():
        if key in curves:
            searched = any(point.kind == "search" for point in own)
            found[key] = _best_of(key, curves[key], beside(key, curves), searched, key in capped)
        else:
            found[key] = _explained(Best(**key.values()), why_lost(own[0], "at every level")), None
    rows = []
    for key, (best, output) in found.items():
        baseline, ofdm = found.get(
            CurveKey(key.condition, key.series._replace(scheme=BASELINE)), (best, None)
        )
        if ofdm is not None and best.output_dbm is not None and _comparable(best, baseline):
            paired = output is not None and len(output) == len(ofdm)
            low, high = interval(output - ofdm) if paired and output is not None else (None, None)
            gain_db = best.output_dbm - float(ofdm[0])
            best = replace(best, gain_over_ofdm_db=gain_db, gain_low_db=low, gain_high_db=high)
        rows.append(best)
    return rows
