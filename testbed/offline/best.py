"""The headline: the highest output power at which each scheme meets the limits."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from testbed.config.axes import CurveKey, by_curve
from testbed.config.plan import Limits
from testbed.offline.jackknife import METRICS, interval, replicates
from testbed.offline.point import Point
from waveforms.arrays import Real

_INTERPOLATED = ("level_dbm", "papr_db", "drain_efficiency_percent", "pae_percent")


@dataclass(frozen=True, kw_only=True)
class Best:
    scheme: str
    modulation: str
    frequency_hz: float
    predistorted: bool
    repeat: None = None  # repeats are pooled
    note: str | None = None  # why there is no figure, or only a lower bound
    limited_by: str | None = None  # "evm", "aclr", or "sweep" when its top still meets the limits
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
        return dict(vars(self))


def _mean(points: Sequence[Point], name: str) -> float:
    return float(np.mean(np.array([getattr(point, name) for point in points], float)))


def _steps(points: Iterable[Point]) -> list[list[Point]]:
    """Measured points by level, in rising order of input power."""
    by_level = defaultdict(list)
    for point in points:
        if point.problem is None:
            by_level[point.level_dbm].append(point)
    steps: list[list[Point]] = []
    for step in sorted(by_level.values(), key=lambda step: _mean(step, "input_dbm")):
        if steps and _mean(step, "input_dbm") - _mean(steps[-1], "input_dbm") < 0.005:
            steps[-1] += step  # targets out of reach all end at the same drive
        else:
            steps.append(step)
    return steps


@dataclass(frozen=True, eq=False)
class Curve:
    """One scheme's sweep. ``values`` are [levels, replicates]."""

    steps: list[list[Point]]
    values: dict[str, Real]
    limits: Limits

    @classmethod
    def of(cls, points: Iterable[Point], limits: Limits) -> "Curve | None":
        if not (steps := _steps(p for p in points if p.aclr_db is not None)):
            return None
        rows = {metric: [replicates(step, metric) for step in steps] for metric in METRICS}
        width = None if len({len(row) for row in rows["evm_db"]}) == 1 else 1
        return cls(steps, {m: np.array([row[:width] for row in rows[m]]) for m in METRICS}, limits)

    def margins(self, values: dict[str, Real]) -> Real:
        """[2, …]: decibels in hand against the EVM limit, and the ACLR limit."""
        aclr_db = np.minimum(values["aclr_lower_db"], values["aclr_upper_db"])
        return np.array([self.limits.evm_db - values["evm_db"], aclr_db - self.limits.aclr_db])

    @property
    def top(self) -> int | None:
        """The level with the most output among those that meet the limits."""
        passing = np.flatnonzero(self.margins(self.values).min(axis=0)[:, 0] >= 0)
        return int(passing[np.argmax(self.values["output_dbm"][passing, 0])]) if len(passing) else None

    def crossed(self, top: int) -> bool:
        return top + 1 < len(self.steps) and bool(self.margins(self.values)[:, top + 1, 0].min() < 0)


def _at_crossing(curve: Curve, top: int) -> tuple[dict[str, Any], Real]:
    """Interpolate between the last level that passes and the next. Also the output's replicates."""
    from scipy.interpolate import PchipInterpolator

    drive = np.array([_mean(step, "input_dbm") for step in curve.steps])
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
        means = np.array([_mean(step, name) for step in curve.steps])
        found[name] = (
            float(PchipInterpolator(drive, means)(between[last])) if np.isfinite(means).all() else None
        )
    found["output_low_dbm"], found["output_high_dbm"] = interval(output)
    return found | {"input_dbm": float(between[last]), "limited_by": ("evm", "aclr")[binding]}, output


def best_of(points: Sequence[Point], limits: Limits) -> tuple[Best, Real | None]:
    """For the points of one curve. Also the replicates of a figure that a limit sets."""
    best = Best(**CurveKey.of(points[0]).values())
    if (curve := Curve.of(points, limits)) is None:
        return replace(best, note="no point has both EVM and ACLR"), None
    best = replace(best, calibrated=curve.steps[0][0].calibrated)
    if (top := curve.top) is None:
        missed = curve.margins(curve.values)[:, :, 0].max(axis=1) < 0
        which = " and ".join(np.array(["EVM", "ACLR"])[missed]) or "EVM or ACLR"
        return replace(best, note=f"misses the {which} limit at every level"), None
    step = curve.steps[top]
    bits = sum(point.bits or 0 for point in step)
    ber = sum(point.bit_errors or 0 for point in step) / bits if bits else None
    best = replace(best, ber=ber, bits=bits or None, near_floor=any(point.near_floor for point in step))
    if curve.crossed(top):
        found, output = _at_crossing(curve, top)
        return replace(best, **found), output
    means = {name: _mean(step, name) for name in (*_INTERPOLATED, "input_dbm")}
    found = {name: value if np.isfinite(value) else None for name, value in means.items()}
    found |= {metric: float(values[top, 0]) for metric, values in curve.values.items()}
    return replace(best, limited_by="sweep", note="the sweep's top", **found), None


def find_best(points: Iterable[Point], limits: Limits) -> list[Best]:
    """A row for each curve. Nothing is extrapolated."""
    found = {key: best_of(own, limits) for key, own in by_curve(points).items()}
    rows = []
    for key, (best, output) in found.items():
        _, ofdm = found.get(CurveKey(key.condition, key.series._replace(scheme="ofdm")), (None, None))
        if ofdm is not None and best.output_dbm is not None:
            paired = output is not None and len(output) == len(ofdm)
            low, high = interval(output - ofdm) if paired and output is not None else (None, None)
            gain_db = best.output_dbm - float(ofdm[0])
            best = replace(best, gain_over_ofdm_db=gain_db, gain_low_db=low, gain_high_db=high)
        rows.append(best)
    return rows
