"""Put a capture on the frame's own time base: delay, carrier offset, clock offset and slow phase drift."""

import cmath
import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.frame import join_blocks
from waveforms.metrics import mean_power
from waveforms.numerology import Numerology
from waveforms.receiver.acquisition import Fix, FrameNotFoundError, Pattern, ReceiveError, acquire
from waveforms.receiver.drift import smooth
from waveforms.receiver.tracking import LOW, Track, follow
from waveforms.receiver.tuning import lowered, offsets_to_try, tuned, without_line
from waveforms.resample import phasor, resample, tone
from waveforms.search.reference import oversample

_FOUND = (
    25.0  # in ``Fix.strength``, which is about 10 for noise. A tiny frame cannot reach it, and needs less
)
_SURE = 0.4  # in ``Track.explained``
_OFF_CENTRE = 0.08  # of the low rate; further out, its filter would cut the signal's edge


@dataclass(frozen=True, eq=False)
class Synced:
    """Consecutive slots of the capture: whole frames, or as much of one as there is."""

    slots: Complex  # [slots, samples]
    rotation: Complex  # the phasors that were applied to them
    index: Integers  # of each slot in the frame
    dc: complex  # what was subtracted from the capture first
    start_s: float  # of the first slot, from the capture's first sample
    frequency_offset_hz: float
    clock_offset_ppm: float  # positive when the capture has more samples to a frame than it should
    phase_drift_deg: float  # RMS about the straight line
    lost_slots: int  # slots that have power but not the frame, as after dropped samples


class Known:
    """What the receiver knows of a frame. ``grid`` [slots, N] has the subcarriers' values, and zero in other slots."""

    def __init__(self, grid: Complex, nm: Numerology) -> None:
        self.grid = grid
        self.pattern = Pattern(join_blocks(oversample(grid, LOW).astype(np.complex64), nm))


def _find_frame(low: Complex, frame: Known, nm: Numerology) -> Fix:
    known = frame.grid.any(axis=1)
    widest_gap = int(np.diff(np.flatnonzero(np.append(known, True))).max())
    fix = acquire(low, frame.pattern, float(known.mean()), least=(2 * widest_gap + 2) * LOW * nm.slot)
    if fix.strength < min(_FOUND, 0.4 * len(nm.active) * known.sum()):
        raise FrameNotFoundError
    return fix


def _lock(samples: Complex, down: float, known: Known, nm: Numerology) -> tuple[Track, Integers, float]:
    """The track, the slots to measure, and the carrier offset in cycles a sample."""
    doubtful = []  # another signal of ours has the same pilots
    for centre in offsets_to_try(samples, 1 / (LOW * down)):
        with suppress(FrameNotFoundError):
            low = without_line(lowered(samples, centre, down))
            fix = _find_frame(low, known, nm)
            if abs(fix.cycles_per_sample) > _OFF_CENTRE:
                centre += fix.cycles_per_sample / down
                low = without_line(lowered(samples, centre, down))
                fix = _find_frame(low, known, nm)
            track = follow(low, fix, known.grid[:, nm.active], nm)
            run = _whole_frames(track, len(samples) / down, len(known.grid))
            lock = track, run, centre + track.clock.cycles_per_sample / down
            if track.explained > _SURE:
                return lock
            doubtful.append(lock)
    if not doubtful:
        raise FrameNotFoundError
    return max(doubtful, key=lambda lock: lock[0].explained)


def _whole_frames(track: Track, length: float, slots_a_frame: int) -> Integers:
    """The slots to measure: whole frames if the capture of that length has one, or else all that it has."""
    run = np.intersect1d(track.run, track.clock.whole_slots(0, length))
    if not len(run) or track.lost > len(run) < slots_a_frame:
        raise FrameNotFoundError
    spare = len(run) % slots_a_frame if len(run) > slots_a_frame else 0
    # A burst is taken from its first slot; of a loop, the middle keeps clear of the capture's edges.
    skip = 0 if run[0] % slots_a_frame == 0 and spare > 2 else spare // 2
    return np.asarray(run[skip : len(run) - spare + skip])


def _drift_rad(track: Track, run: Integers, nm: Numerology, oversampling: int) -> Real:
    """The blocks' phases, smoothed, at every sample. Steps from block to block would spread the spectrum."""
    each = nm.slot * oversampling
    drift = smooth(np.interp(run, track.measured, track.phase_rad))
    drift = np.pad(drift, 1, "reflect", reflect_type="odd")
    middle = (nm.window_start + nm.subcarriers / 2) * oversampling
    # Each row runs from the middle of one block to that of the next.
    first = math.ceil(middle)
    lines = np.outer(np.diff(drift), (np.arange(each) + first - middle) / each)
    lines += drift[:-1, None]
    return lines.ravel()[each - first :][: len(run) * each]


def synchronise(
    samples: Complex, rate_hz: float, nm: Numerology, known: Known, oversampling: int, tracking: bool
) -> Synced:
    down = rate_hz / (LOW * nm.subcarriers / nm.symbol_duration_s)
    if len(samples) / down < LOW * nm.slot:
        raise ReceiveError(f"the capture is too short: {len(samples)} samples are less than one block")
    # Under three times the RMS that the symbols give, the mean may be data, and cannot upset the search.
    mean, symbols = complex(samples.mean(dtype=complex)), len(samples) * nm.bandwidth_hz / rate_hz
    dc = mean if abs(mean) ** 2 * symbols >= 9 * mean_power(samples) else 0j
    centred = samples - dc if dc else samples
    track, run, cycles_per_sample = _lock(centred, down, known, nm)
    if dc != mean and abs(cycles_per_sample) * rate_hz > nm.subcarriers / nm.symbol_duration_s:
        dc, centred = mean, samples - mean  # no data lies there

    clock, each = track.clock, nm.slot * oversampling
    start, step = clock.position(run[0]) * down, clock.step * down * LOW / oversampling
    slots = resample(tuned(centred, cycles_per_sample), start, step, len(run) * each)
    rotation = tone(-cycles_per_sample * step, len(slots))
    rotation *= cmath.exp(-2j * math.pi * cycles_per_sample * start)
    if tracking:
        steadying = phasor(-_drift_rad(track, run, nm, oversampling))
        slots *= steadying
        rotation *= steadying
    return Synced(
        slots=slots.reshape(len(run), each),
        rotation=rotation.reshape(len(run), each),
        dc=dc,
        index=run % len(known.grid),
        start_s=start / rate_hz,
        frequency_offset_hz=cycles_per_sample * rate_hz,
        clock_offset_ppm=(clock.step - 1) * 1e6,
        phase_drift_deg=math.degrees(float(track.phase_rad.std())),
        lost_slots=track.lost,
    )
