"""Why a curve has no highest clean power, or only a lower bound, and what to do about it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from testbed.config.axes import Setting
from testbed.config.plan import Analysis
from testbed.offline.curves import LIMITS, Curve, limit_words
from testbed.offline.plateaus import FLAT, HALF_DB, SPAN_DB, is_waveforms_own, plateau_db
from testbed.offline.point import FLOOR_MARGIN_DB, OVERRANGED, Point

Cause = Literal[
    "noise", "floor", "waveform", "distortion", "overrange", "sweep", "safety", "saturation", "unmeasured"
]
_SATURATED_SLOPE = 0.5
_PAD = "add attenuation before the receiver, and declare it in paths.output"
_NOISY = "it is limited by the receiver's noise"
_QUIETER = "raise capture.averages, or take loss out of the output path"


@dataclass(frozen=True)
class Why:
    cause: Cause
    note: str  # a few words, for a table
    advice: str
    direction: int = 0  # the way along the level in which the answer lies, if a search can get there


def ceiling_warning(setting: Setting) -> str:
    """A run's record that its search could go no higher on this setting's curve."""
    return f"the search stopped at the most drive that the safety limits and the source allow: {setting.curve_words}"


def uncorrected(analysis: Analysis) -> str:
    """What these settings leave in the EVM, which back-off cannot lower."""
    if analysis.equaliser == "flat":
        return 'the flat equaliser counts linear distortion, so try analysis.equaliser = "one-tap"'
    return "" if analysis.tracking else "phase noise counts without tracking, so try analysis.tracking = true"


def _or_search(advice: str, searched: bool) -> str:
    return advice if searched else f"{advice}, or set limits.search = true"


def why_lost(point: Point, where: str) -> Why:
    if point.problem == OVERRANGED:
        return Why("overrange", f"overranged {where}", f"the receiver was overranged {where}; {_PAD}")
    return Why("unmeasured", f"no metrics {where}", f"there are no metrics {where} ({point.problem})")


def why_unjudged(curve: Curve) -> Why:
    if not curve.unjudged:
        return Why("unmeasured", "every limit is dropped", "every limit is dropped; set one under [limits]")
    words = limit_words(curve.unjudged)
    return Why(
        "unmeasured", "no limit could be judged", f"no point has a figure for {words}; the warnings say why"
    )


def output_slope(curve: Curve) -> float:
    """Decibels of output for each of drive, at the top of the curve; 1 until there is a span to tell by."""
    drive_dbm, output_dbm = curve.means("input_dbm"), curve.values["output_dbm"][:, 0]
    if not len(lower := np.flatnonzero(drive_dbm <= drive_dbm[-1] - 0.5)):
        return 1.0
    return float((output_dbm[-1] - output_dbm[lower[-1]]) / (drive_dbm[-1] - drive_dbm[lower[-1]]))


def is_saturated(curve: Curve) -> bool:
    """Where a run that chooses its own levels climbs no further."""
    return output_slope(curve) < _SATURATED_SLOPE


def _why_no_higher(curve: Curve, capped: bool) -> Why | None:
    """What ended the curve, if it was not merely the sweep."""
    if lost := curve.lost_above:
        return why_lost(lost, f"from {lost.level_dbm:g} dBm")
    if capped:
        advice = (
            "the safety limits or the source allow no more drive; `testbed check` shows which, "
            "unless it is sweep.highest_input_dbm"
        )
        return Why("safety", "the most drive allowed", advice)
    if curve.steps[-1][0].target_reached is False:
        return Why("saturation", "the most output reached", "the servo could not reach a higher output power")
    if curve.is_chosen and is_saturated(curve):
        advice = "the run does not drive a saturated amplifier harder of its own accord; give the plan levels"
        return Why("saturation", "saturation", advice)
    return None


def why_bounded(curve: Curve, top: int, *, searched: bool, capped: bool) -> Why:
    """For a curve that never crosses a limit above its best level."""
    if top + 1 < len(curve.steps):
        return Why("saturation", "the most output reached", "more drive gives no more output power")
    if curve.is_chosen:
        why = Why("sweep", "the highest level taken", "the run did not climb as far as this limit", 1)
    else:
        why = Why("sweep", "the sweep's top", _or_search("the sweep ends too low; raise it", searched), 1)
    return _why_no_higher(curve, capped) or why


def noise_gap_db(curve: Curve, level: int) -> float:
    """How far the receiver's noise lies under the figure that is nearest its limit."""
    name = list(curve.bounds)[int(np.argmin(curve.margins(curve.values)[:, level, 0]))]
    judged = LIMITS[name]
    gap_db = curve.noise_db(name)[level] - judged.quality_db(curve.values)[level, 0]
    return float(np.nan_to_num(gap_db, nan=np.inf))


def _climbing_helps(curve: Curve, name: str) -> bool:
    """At the top level noise rules, more drive has been lowering it, and what is not noise leaves room."""
    judged = LIMITS[name]
    noise_db, drive_dbm = curve.noise_db(name), curve.means("input_dbm")
    quality_db, gap_db = judged.quality_db(curve.values)[-1, 0], noise_gap_db(curve, -1)
    lower = np.flatnonzero(drive_dbm <= drive_dbm[-1] - SPAN_DB)
    # Noise that follows the receiver's range, or an amplifier in saturation, does not yield to drive.
    if len(lower) and noise_db[-1] - noise_db[lower[-1]] < FLAT * (drive_dbm[-1] - drive_dbm[lower[-1]]):
        return False
    if gap_db < 1.0:  # what is not noise is too small to tell
        return True
    rest_db = quality_db - 10 * np.log10(1 - 10 ** (-gap_db / 10))
    return gap_db < HALF_DB and bool(rest_db > judged.better * curve.bounds[name])


def _why_floor(
    curve: Curve, name: str, level_db: float, others: Sequence[Curve], note: str, left_in: str
) -> Why:
    judged, point = LIMITS[name], curve.steps[0][0]
    figure = judged.words if judged.floor else f"the {judged.words}'s margin"
    stops = f"{figure} is no better than {judged.better * level_db:z.1f} dB, however low the drive"
    if is_waveforms_own(curve, name, level_db, others):
        what = "taper or options" if name == "aclr" else "options"
        return Why(
            "waveform", note, f"{stops}, and that is the waveform's own; change its {what}, or the limit"
        )
    if name == "evm" and left_in:
        return Why("floor", note, f"{stops}; {left_in}")
    if not judged.floor:
        return Why("floor", note, f"{stops}; look at the waveform's own spectrum, and for the bench's spurs")
    if not point.floor_measured:
        return Why("floor", note, f"{stops}; `testbed calibrate` shows whether that floor is the bench's")
    if _on_measured_floor(curve, name, level_db):
        return Why(
            "floor", note, f"{stops}, and that is the bench's own floor; improve the bench, or ease the limit"
        )
    advice = f"{stops}, though the bench's floor is better; look at the amplifier's bias and at the waveform"
    return Why("floor", note, advice)


def _on_measured_floor(curve: Curve, name: str, quality_db: float) -> bool:
    judged = LIMITS[name]
    if not (judged.floor and curve.steps[0][0].floor_measured):
        return False
    return bool(judged.better * curve.means(judged.floor)[0] < quality_db + HALF_DB)


def _why_as_played(curve: Curve, name: str, note: str, searched: bool) -> Why | None:
    """If the waveform misses this limit before any amplifier, which one level is enough to show."""
    if name == "evm" or not curve.means(f"played_{name}_db")[0] < curve.bounds[name]:
        return None
    misses = f"the waveform itself misses the {limit_words([name])} limit"
    if name == "mask" and curve.steps[0][0].mask_absolute:
        advice = _or_search(f"{misses} at this power; filter it, or lower the sweep", searched)
        return Why("waveform", note, advice, -1)
    return Why("waveform", note, f"{misses}, before any amplifier; taper or filter it, or ease the limit")


def why_missed(
    curve: Curve, others: Sequence[Curve] = (), *, searched: bool, capped: bool, left_in: str = ""
) -> Why:
    """For a curve on which no level meets the limits. ``others`` are other schemes' on the same bench.

    ``left_in`` is the advice of ``uncorrected``.
    """
    margins_db, names = curve.margins(curve.values)[:, :, 0], list(curve.bounds)
    always = [name for name, own in zip(names, margins_db, strict=True) if own.max() < 0]
    limit = "limits" if len(always) > 1 else "limit"
    note = f"misses the {limit_words(always) or limit_words(names, ' or ')} {limit} at every level"
    nearest = int(np.argmax(curve.least_margins_db))
    name, at_top = (names[int(np.argmin(margins_db[:, level]))] for level in (nearest, -1))
    judged, gap_db = LIMITS[name], noise_gap_db(curve, nearest)
    quality_db = float(judged.quality_db(curve.values)[:, 0].max())

    for each in always:
        if (level_db := plateau_db(curve, each)) is not None and noise_gap_db(curve, nearest) > HALF_DB:
            return _why_floor(curve, each, level_db, others, note, left_in)
    # One that no drive cures comes first.
    if own := [why for each in always if (why := _why_as_played(curve, each, note, searched))]:
        return max(own, key=lambda why: why.direction)
    if _climbing_helps(curve, at_top):
        if stop := _why_no_higher(curve, capped):
            return Why("noise", note, f"{_NOISY}, and {stop.advice}. Or {_QUIETER}")
        return Why("noise", note, _or_search(f"{_NOISY}; raise the sweep", searched), 1)
    if gap_db < HALF_DB or (nearest > 0 and gap_db < FLOOR_MARGIN_DB):
        advice = f"{_NOISY}, which more drive does not cure; {_QUIETER}"
        return Why("noise", note, advice)
    if nearest > 0 or _on_measured_floor(curve, name, quality_db):
        return _why_floor(curve, name, quality_db, others, note, left_in)
    cure = "the run did not go low enough for this limit" if curve.is_chosen else "lower the sweep"
    return Why("distortion", note, _or_search(f"it is limited by distortion; {cure}", searched), -1)
