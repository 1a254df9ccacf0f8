"""Put a capture on the frame's own time base: delay, carrier offset, clock offset and slow phase drift."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from waveforms.acquisition import Fix, ReceiveError, acquire
from waveforms.arrays import Complex, Integers, Mask, Real
from waveforms.frame import join_blocks
from waveforms.metrics import inner
from waveforms.numerology import Numerology
from waveforms.resample import phasor, resample
from waveforms.search.reference import oversample

_LOW = 2  # oversampling at which the estimates are made


class FrameNotFoundError(ReceiveError):
    def __init__(self) -> None:
        super().__init__(
            "wrong signal: the capture does not hold this frame; check the reference and the rate"
        )


@dataclass(frozen=True, eq=False)
class Synced:
    """Consecutive slots of the capture: whole frames, or as much of one as there is."""

    slots: Complex  # [slots, samples]
    rotation: Complex  # the phasors that were applied to them
    index: Integers  # of each slot in the frame
    start_s: float  # of the first slot, from the capture's first sample
    frequency_offset_hz: float
    clock_offset_ppm: float  # positive when the capture has more samples to a frame than it should
    phase_drift_deg: float  # RMS about the straight line
    lost_slots: int  # slots that have power but not the frame, as after dropped samples


@dataclass(frozen=True)
class _Clock:
    """Slot j begins at ``start + j · slot · step`` of the low-rate capture."""

    start: float
    step: float
    cycles_per_sample: float
    slot: int

    def position(self, j: float) -> float:
        return self.start + j * self.slot * self.step

    def whole_slots(self, low: float, high: float) -> Integers:
        length, slack = self.slot * self.step, 0.3
        first = math.ceil((low - slack - self.start) / length)
        return np.arange(first, math.floor((high + slack - self.start) / length))


def subcarriers_of(slots: Complex, numerology: Numerology) -> Complex:
    """[slots, active subcarriers], through a window that keeps clear of the taper and of the next block."""
    factor = slots.shape[1] // numerology.slot
    start, size = int(numerology.window_start * factor), numerology.subcarriers * factor
    values = fft.fft(slots[:, start : start + size])[:, numerology.bins]
    turn = np.exp(2j * np.pi * numerology.bins * (numerology.cp * factor - start) / size)
    out: Complex = values * (turn * math.sqrt(numerology.subcarriers) / size)
    return out


def _line(x: Integers, y: Real) -> tuple[float, float]:
    """Slope, and value at x = 0."""
    centred = x - x.mean()
    slope = float(centred @ y / (centred @ centred)) if len(x) > 1 else 0.0
    return slope, float(y.mean() - slope * x.mean())


def _best_run(score: Real) -> slice:
    """The consecutive entries with the largest sum."""
    total = np.concatenate([[0], np.cumsum(score)])
    stop = int(np.argmax(total - np.minimum.accumulate(total)))
    return slice(stop - int(np.argmin(total[: stop + 1][::-1])), stop)


@dataclass(frozen=True, eq=False)
class _Track:
    clock: _Clock  # corrected
    run: Integers  # the slots that hold the frame
    measured: Integers  # those of them with a phase
    phase_rad: Real  # what the corrected clock leaves
    lost: int
    settled: bool


def _track(low: Complex, clock: _Clock, j: Integers, centre: float, grid: Complex, nm: Numerology) -> _Track:
    """Measure each known slot's delay and phase against the channel, and correct the clock by their trend."""
    count, first = len(j) * clock.slot, clock.position(j[0])
    time = resample(low, first, clock.step, count)
    time *= phasor((first + clock.step * np.arange(count)) * (-2 * np.pi * clock.cycles_per_sample))
    seen, sent = subcarriers_of(time.reshape(len(j), -1), nm), grid[j % len(grid)]
    known = sent.any(axis=1)
    if not known.any():
        raise ReceiveError("the capture is too short: it holds no whole pilot block")
    at, products, weights = j[known], (seen * np.conj(sent))[known], np.abs(sent[known]) ** 2

    # Adjacent slots give the phase step without ambiguity, whatever the channel.
    adjacent = np.flatnonzero(np.diff(at) == 1)
    step_rad = float(np.angle(inner(products[adjacent], products[adjacent + 1])))
    products = products * np.exp(-1j * step_rad * at)[:, None]
    # The first channel estimate comes from few enough slots to share one phase and one delay.
    anchor = np.argmax(np.abs(products).sum(axis=1) / (1 + np.abs(at - centre) / 256))
    near = np.flatnonzero(np.abs(at - at[anchor]) <= 8)
    near = near[np.abs(products[near]).sum(axis=1) > 0.5 * np.abs(products[anchor]).sum()]
    channel = products[near].sum(axis=0) / weights[near].sum(axis=0)

    ramp = 2 * np.pi * nm.bins / nm.subcarriers  # undoes a delay in samples before oversampling
    power = np.mean(np.abs(seen) ** 2, axis=1)
    for _pass in range(2):
        matched, strength = products * np.conj(channel), np.abs(channel) ** 2
        if not strength.any():
            raise FrameNotFoundError
        upper = np.cumsum(strength) > strength.sum() / 2
        upper[0], upper[-1] = False, True
        halves = matched[:, upper].sum(axis=1), matched[:, ~upper].sum(axis=1)
        gain = (np.abs(halves[0]) + np.abs(halves[1])) / (weights * strength).sum(axis=1)
        score = np.where(power > 0.3 * np.median(power[known][near]), 0.01, -0.01)
        score[known] = np.minimum(gain, 1) - 0.5
        run = j[_best_run(score)]
        good: Mask = np.isin(at, run) & (gain > 0.3)
        if not good.any():
            raise FrameNotFoundError
        apart = np.average(nm.bins[upper], weights=strength[upper] + 1e-30) - np.average(
            nm.bins[~upper], weights=strength[~upper] + 1e-30
        )
        turn = np.unwrap(np.angle(halves[0] * np.conj(halves[1]))[good])
        drift, _ = _line(at[good], -turn * nm.subcarriers / (2 * np.pi * apart))
        pivot = float(at[near].mean())
        level = products[good] * phasor(np.outer(drift * (at[good] - pivot), ramp))
        phase = np.unwrap(np.angle((level * np.conj(channel)).sum(axis=1)))
        channel = (np.exp(-1j * phase)[:, None] * level).sum(axis=0) / weights[good].sum(axis=0)

    # Centre the window on the channel's mean delay, which leaves the most room for echoes on both sides.
    beside = np.flatnonzero(np.diff(nm.bins) == np.diff(nm.bins).min())
    gap = nm.bins[beside[0] + 1] - nm.bins[beside[0]]
    delay = -float(np.angle(inner(channel[beside], channel[beside + 1]))) * nm.subcarriers / (2 * np.pi * gap)
    slope, offset = _line(at[good], phase)
    middle = (nm.window_start + nm.subcarriers / 2) / nm.slot
    corrected = replace(
        clock,
        start=clock.start + _LOW * (delay - drift * (pivot + middle)),
        step=clock.step + drift / nm.slot,
        cycles_per_sample=clock.cycles_per_sample
        + (slope + step_rad) / (2 * np.pi * clock.slot * clock.step),
    )
    outside = ~np.isin(j, run) & (power > 0.5 * np.median(power[np.isin(j, run)]))
    settled = abs(delay) + abs(drift) * len(run) < 0.05 and abs(slope + step_rad) < 0.003
    return _Track(corrected, run, at[good], phase - offset - slope * at[good], int(outside.sum()), settled)


def _follow(low: Complex, fix: Fix, grid: Complex, nm: Numerology) -> _Track:
    """Track over ever more of the capture, so that a clock offset never moves a window off its block."""
    clock = _Clock(fix.frame_start, 1.0, fix.cycles_per_sample, nm.slot * _LOW)
    middle, reach = (fix.segment.start + fix.segment.stop) / 2, (fix.segment.stop - fix.segment.start) / 2
    centre = (middle - clock.start) / clock.slot
    for attempt in range(8):
        j = clock.whole_slots(max(middle - reach, 0), min(middle + reach, len(low)))
        if not len(j):
            raise ReceiveError("the capture is too short: it holds no whole block")
        track = _track(low, clock, j, centre, grid, nm)
        clock = track.clock
        if abs(clock.step - 1) > 5e-3:
            raise FrameNotFoundError
        if reach >= len(low) and (track.settled or attempt >= 4):
            break
        reach *= 16
    return track


def _smooth(values: Real, half: int = 5) -> Real:
    """A quadratic Savitzky-Golay filter, continued past the ends along their slope."""
    weights = 3 * half**2 + 3 * half - 1 - 5 * np.arange(-half, half + 1) ** 2
    return np.convolve(np.pad(values, half, "reflect", reflect_type="odd"), weights / weights.sum(), "valid")


def synchronise(
    samples: Complex, rate_hz: float, nm: Numerology, grid: Complex, oversampling: int, tracking: bool
) -> Synced:
    """``grid`` [slots, N] holds what is known to be sent, and zero in the other slots."""
    down = rate_hz / (_LOW * nm.subcarriers / nm.symbol_duration_s)
    if len(samples) / down < _LOW * nm.slot:
        raise ReceiveError(f"the capture is too short: {len(samples)} samples are less than one block")
    low = resample(samples, 0.0, down, math.ceil(len(samples) / down))
    known = grid.any(axis=1)
    reference = join_blocks(oversample(grid, _LOW).astype(np.complex64), nm)
    widest_gap = int(np.diff(np.flatnonzero(np.append(known, True))).max())
    fix = acquire(low, reference, float(known.mean()), least=(2 * widest_gap + 2) * _LOW * nm.slot)
    if fix.strength < min(25, 0.4 * len(nm.active) * known.sum()):
        raise FrameNotFoundError
    track = _follow(low, fix, grid[:, nm.active], nm)
    clock = track.clock

    run = np.intersect1d(track.run, clock.whole_slots(0, len(samples) / down))
    if not len(run) or track.lost > len(run) < len(grid):
        raise FrameNotFoundError
    spare = len(run) % len(grid) if len(run) > len(grid) else 0
    # A burst is taken from its first slot; of a loop, the middle keeps clear of the capture's edges.
    skip = 0 if run[0] % len(grid) == 0 and spare > 2 else spare // 2
    run = run[skip : len(run) - spare + skip]

    each = nm.slot * oversampling
    step = clock.step * down * _LOW / oversampling
    slots = resample(samples, clock.position(run[0]) * down, step, len(run) * each)
    index = np.arange(len(slots))
    phase = (clock.position(run[0]) + index * (step / down)) * (-2 * np.pi * clock.cycles_per_sample)
    if tracking:
        drift = _smooth(np.interp(run, track.measured, track.phase_rad))
        drift = np.pad(drift, 1, "reflect", reflect_type="odd")
        middle = (nm.window_start + nm.subcarriers / 2) * oversampling
        phase -= np.interp(index, np.arange(-1, len(run) + 1) * each + middle, drift)
    rotation = phasor(phase)
    slots *= rotation
    return Synced(
        slots=slots.reshape(len(run), each),
        rotation=rotation.reshape(len(run), each),
        index=run % len(grid),
        start_s=clock.position(run[0]) * down / rate_hz,
        frequency_offset_hz=clock.cycles_per_sample * rate_hz / down,
        clock_offset_ppm=(clock.step - 1) * 1e6,
        phase_drift_deg=math.degrees(float(track.phase_rad.std())),
        lost_slots=track.lost,
    )
