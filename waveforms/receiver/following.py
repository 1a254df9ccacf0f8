"""Put a capture on the time base of any reference, looped or not.

Sample u of the reference lies at ``start + u · stretch`` of the capture, turned by a carrier offset and a slow
drift. The capture also holds the receiver's DC, and the source's LO leakage, which turns with the signal.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.metrics import inner, mean_power
from waveforms.receiver.acquisition import Fix, WrongSignalError, strongest_segment
from waveforms.receiver.drift import above_noise
from waveforms.receiver.path import MARGIN, OWN_SHARE_OF_TONE, Path, fit_in_order, fit_path
from waveforms.receiver.runs import best_run, between_slips
from waveforms.receiver.tuning import lowered, offsets_to_try
from waveforms.resample import USABLE_FRACTION, phasor, resample, tone

EDGE = 18  # samples at a capture's ends that interpolation cannot get right
_FIRST_REACH = 1500  # samples on each side, over which 300 ppm moves a symbol by a quarter of its length
_GROWTH = 4
_UNSETTLED = 0.4  # samples by which a step moves one end of its span against the other
_MOST_PASSES = 24
_PATH_SAMPLES = 8000
_USUAL_CLOCK_ERROR, _MOST_CLOCK_ERROR = 1e-4, 5e-3
_QUIET = 0.05  # of the mean power: a block under this has no phase to speak of
_CLEAR = 0.7  # a correlation under which a block's is too unsteady to show where the signal breaks off
_NOT_HERE = "wrong signal: the capture does not match the reference"


@dataclass(frozen=True, eq=False)
class Reference:
    """Of about unit power, and at the low rate: about twice the width of its band."""

    samples: Complex
    looped: bool
    is_sweep: bool = False  # so that a clock offset does the same to it as a drift in phase

    def take(self, first: int, count: int) -> Complex:
        """With ``MARGIN`` more on each side."""
        index = np.arange(first - MARGIN, first + count + MARGIN)
        taken = self.samples.take(index, mode="wrap")
        return taken if self.looped else np.where((index >= 0) & (index < len(self.samples)), taken, 0)


@dataclass(frozen=True, eq=False)
class TimeBase:
    """Places are samples of the capture."""

    start: float
    stretch: float
    cycles_per_sample: float
    held: tuple[float, float]  # the places between which the capture holds the reference, unbroken
    places: Real = field(default_factory=lambda: np.zeros(0))  # of the blocks that have power
    drift_rad: Real = field(default_factory=lambda: np.zeros(0))  # what the carrier offset leaves there
    phase_drift_deg: float = 0.0  # its RMS as measured, noise included
    dc: complex = 0j
    leakage: complex | None = None  # after the carrier correction; None where it cannot be told from DC

    def drift_at(self, places: Real) -> Real:
        return np.interp(places, self.places, self.drift_rad) if len(self.places) else np.zeros(len(places))


@dataclass(frozen=True, eq=False)
class _Span:
    """A stretch of the low-rate capture, on the reference's time base and without the carrier offset."""

    first: int  # sample of the reference
    places: Real
    seen: Complex
    sent: Complex  # with margins
    turning: Complex  # what the capture's DC has become
    drift: Complex  # as phasors

    @property
    def plain(self) -> Complex:
        return self.sent[MARGIN:-MARGIN]

    def path(self, held: tuple[float, float], settled: bool) -> Path:
        """Fitted where the reference is known to be. Until the clock has settled, only a filter."""
        low, high = np.searchsorted(self.places, held) if settled else (0, len(self.places))
        part = strongest_segment(self.plain[low:high], min(_PATH_SAMPLES, high - low))
        part = slice(low + part.start, low + part.stop)
        steadying, sent = np.conj(self.drift[part]), self.sent[part.start : part.stop + 2 * MARGIN]
        tones = [self.turning[part] * steadying, np.ones(len(steadying), complex)] if settled else []
        return fit_path(self.seen[part] * steadying, sent, tones, linear=not settled)


@dataclass(frozen=True, eq=False)
class _Capture:
    low: Complex
    dc_cycles: float  # where tuning has put its DC
    reference: Reference
    block: int

    def bounds(self, base: TimeBase) -> tuple[float, float]:
        low, high = 0.0, float(len(self.low))
        if not self.reference.looped:
            low, high = (
                max(low, base.start),
                min(high, base.start + len(self.reference.samples) * base.stretch),
            )
        edge = min(EDGE, (high - low) / 8)
        return low + edge, high - edge

    def span(self, base: TimeBase, low: float, high: float) -> _Span:
        first = math.ceil((low - base.start) / base.stretch)
        count = int((high - low) / base.stretch) // self.block * self.block
        if count < self.block:
            raise WrongSignalError(_NOT_HERE)
        places = base.start + (first + np.arange(count)) * base.stretch

        def carrier(cycles: float) -> Complex:
            return tone(cycles * base.stretch, count) * np.complex64(np.exp(2j * np.pi * cycles * places[0]))

        seen = resample(self.low, places[0], base.stretch, count) * carrier(-base.cycles_per_sample)
        turning = carrier(self.dc_cycles - base.cycles_per_sample)
        if abs(self.dc_cycles) > USABLE_FRACTION / 2:  # the filter has taken it
            turning[:] = 0
        return _Span(
            first, places, seen, self.reference.take(first, count), turning, phasor(base.drift_at(places))
        )


@dataclass(frozen=True, eq=False)
class _Blocks:
    """In each block that has power, y ≈ g·(m − τ·m′) for the path's model m."""

    numbers: Integers
    middles: Real  # as samples of the span; a burst may fill only part of its last block
    energy: Real
    gain: Complex
    delays: Real
    sharpness: Real  # the weight of each delay
    error: Real
    likeness: Real  # the correlation with the plain reference

    def __getitem__(self, part: slice) -> "_Blocks":
        return _Blocks(*(values[part] for values in vars(self).values()))


def _energy(rows: Complex) -> Real:
    return np.asarray(np.sum(np.abs(rows) ** 2, axis=1, dtype=float))


def _read_blocks(seen: Complex, plain: Complex, model: Complex, slope: Complex, block: int) -> _Blocks:
    energy = _energy(plain.reshape(-1, block))
    loud = np.flatnonzero((energy > _QUIET * energy.mean()) & model.reshape(-1, block).any(axis=1))
    if not len(loud):
        raise WrongSignalError(_NOT_HERE)
    seen, plain, model, slope = (values.reshape(-1, block)[loud] for values in (seen, plain, model, slope))
    likeness = np.abs(np.sum(seen * np.conj(plain), axis=1)) / np.sqrt(_energy(seen) * energy[loud] + 1e-300)
    energy = _energy(model)
    middles = loud * float(block) + np.sum(np.abs(model) ** 2 * np.arange(block), axis=1) / energy
    gain = np.sum(seen * np.conj(model), axis=1) / energy
    # The part of m′ that lies along m is a phase, which g has taken. Of a single tone nothing is left.
    slope = (slope - model * (np.sum(slope * np.conj(model), axis=1) / energy)[:, None]) * gain[:, None]
    sharpness = _energy(slope) + 1e-6 * energy * np.abs(gain) ** 2 + 1e-300
    delays = -np.sum(seen * np.conj(slope), axis=1).real / sharpness
    error = _energy(seen - gain[:, None] * model)
    return _Blocks(loud, middles, energy, gain, delays, sharpness, error, likeness)


def _unbroken(blocks: _Blocks) -> slice:
    """The blocks that hold the reference with one timing, less the one next to a break."""
    count, usual = len(blocks.numbers), float(np.quantile(blocks.likeness, 0.9))
    if usual < _CLEAR or count < 8:
        return slice(0, count)
    run = best_run(
        (np.minimum(blocks.likeness / usual, 1) - 0.7) * np.minimum(blocks.energy / blocks.energy.mean(), 1)
    )
    held = blocks[run]
    if np.all(np.diff(held.numbers) == 1) and held.sharpness.min() > 0.02 * held.sharpness.mean():
        steady = between_slips(held.delays / 2)
        run = slice(run.start + steady.start, run.start + steady.stop)
    run = slice(run.start + int(run.start > 0), run.stop - int(run.stop < count))
    if run.stop - run.start < 2:
        raise WrongSignalError(_NOT_HERE)
    return run


def _weighted_line(x: Real, y: Real, weights: Real) -> tuple[float, float]:
    """Slope, and the x about which it turns."""
    pivot = float(np.average(x, weights=weights))
    spread = float(np.sum(weights * (x - pivot) ** 2))
    return (float(np.sum(weights * (x - pivot) * y)) / spread if spread else 0.0), pivot


def _with_clock(base: TimeBase, blocks: _Blocks, first: int) -> TimeBase:
    """A line through the delays.

    A pulse has only its two edges to go by, which compression moves. So the clock is believed as far as its evidence
    outweighs the error that is left, and is otherwise taken to be right.
    """
    slope, pivot = _weighted_line(blocks.middles, blocks.delays, blocks.sharpness)
    evidence = float(np.sum(blocks.sharpness * (blocks.middles - pivot) ** 2)) * _USUAL_CLOCK_ERROR**2
    doubt = float(blocks.error.sum() * np.sum((blocks.sharpness / blocks.sharpness.sum()) ** 2))
    stretch = 1 + (base.stretch - 1 + slope) * evidence / (evidence + doubt + 1e-300)
    if not abs(stretch - 1) < _MOST_CLOCK_ERROR:
        raise WrongSignalError(f"{_NOT_HERE} at this rate")
    return replace(base, start=base.start - (stretch - base.stretch) * (first + pivot), stretch=stretch)


def _turn_within_bursts(products: Complex, lag: int) -> float:
    """Radians a sample. It says how many whole turns lie in the gap to the next burst, which unwrapping cannot."""
    energy = inner(products, products).real
    while abs(turn := inner(products[:-lag], products[lag:])) < 0.2 * energy and lag > 8:  # a short pulse
        lag //= 2
    return float(np.angle(turn)) / lag


def _with_carrier(base: TimeBase, blocks: _Blocks, rough_rad: float, origin: float) -> TimeBase:
    """A line through the phases, and the drift about it. Noise scatters a gain's size as much as its phase."""
    phase_rad = np.unwrap(np.angle(blocks.gain) - rough_rad * blocks.middles) + rough_rad * blocks.middles
    turn_rad, pivot = _weighted_line(blocks.middles, phase_rad, blocks.energy)
    steps = np.diff(np.log(np.abs(blocks.gain) + 1e-300))
    noise_rad = math.sqrt(np.mean(steps**2) / 2) if len(steps) else math.inf
    left_rad = phase_rad - turn_rad * (blocks.middles - pivot)
    return replace(
        base,
        cycles_per_sample=base.cycles_per_sample + turn_rad / (2 * np.pi * base.stretch),
        places=origin + blocks.middles * base.stretch,
        drift_rad=above_noise(left_rad, noise_rad),
        phase_drift_deg=math.degrees(float(left_rad.std())),
    )


def _refine(capture: _Capture, base: TimeBase, low: float, high: float) -> TimeBase:
    """One Gauss-Newton step, on the capture between two places."""
    span, settled, block = capture.span(base, low, high), len(base.places) > 0, capture.block
    path = span.path(base.held, settled)
    seen, (model, slope) = span.seen, path.with_slope(span.sent)
    if settled:
        seen = seen - complex(path.tones[0]) * span.turning - complex(path.tones[1]) * span.drift
    blocks = _read_blocks(seen, span.plain, model, slope, block)
    run = _unbroken(blocks)
    if run.start > 0:
        low = span.places[blocks.numbers[run.start] * block]
    if run.stop < len(blocks.numbers):
        high = span.places[blocks.numbers[run.stop - 1] * block + block - 1]

    # At first this goes by the reference itself: on a plain pulse, a filter can mimic a carrier offset.
    rough_rad = _turn_within_bursts(seen * np.conj(model if settled else span.plain), block // 2)
    base = _with_carrier(replace(base, held=(low, high)), blocks[run], rough_rad, span.places[0])
    return base if capture.reference.is_sweep else _with_clock(base, blocks[run], span.first)


def _with_tones(capture: _Capture, base: TimeBase) -> TimeBase:
    span = capture.span(base, *base.held)
    model = span.path(base.held, settled=True)(span.sent) * span.drift
    own_shares = [0.0, OWN_SHARE_OF_TONE, OWN_SHARE_OF_TONE]
    columns = [column.astype(complex) for column in (model, span.turning, span.drift)]
    _, dc, leakage = fit_in_order(columns, span.seen, own_shares)
    return replace(base, dc=complex(dc), leakage=complex(leakage) or None)


def _follow(capture: _Capture, fix: Fix) -> TimeBase:
    """Over ever more of the capture, so that no step meets a delay that is too large for it."""
    base = TimeBase(fix.frame_start, 1.0, fix.cycles_per_sample, (0.0, 0.0))
    searched = np.cumsum(np.abs(capture.low[fix.segment]) ** 2, dtype=float)
    middle = fix.segment.start + int(np.searchsorted(searched, searched[-1] / 2))  # not in a gap
    reach, whole_passes = max(_FIRST_REACH, 4 * capture.block), 0
    for _ in range(_MOST_PASSES):
        low, high = capture.bounds(base)
        last, base = base, _refine(capture, base, max(middle - reach, low), min(middle + reach, high))
        if abs(base.stretch - last.stretch) * min(2 * reach, high - low) > _UNSETTLED:
            continue  # a step this large was not exact
        if middle - reach <= low and middle + reach >= high:
            whole_passes += 1
        if whole_passes == (3 if len(capture.low) < 20 * _FIRST_REACH else 2):
            return _with_tones(capture, base)
        reach *= _GROWTH
    raise WrongSignalError(f"{_NOT_HERE} at this rate")


def follow(
    samples: Complex, down: float, reference: Reference, block: int, find: Callable[[Complex], Fix]
) -> TimeBase:
    """``down`` samples of the capture make one of the reference, and its phase is measured once in each ``block``.

    ``find`` gives the rough place of the reference in the capture at the low rate, or raises ``WrongSignalError``.
    """
    has_carrier = abs(reference.samples.mean()) ** 2 > 0.05 * mean_power(reference.samples)
    # At unit power, since single precision cannot hold the fourth powers of volts or of raw codes.
    scale = math.sqrt(mean_power(samples))
    samples = (samples / scale).astype(np.complex64)
    mean = complex(samples.mean(dtype=complex))
    steady = samples - mean
    for centre in offsets_to_try(steady, 1 / (2 * down)):
        dc = 0j if has_carrier and abs(centre * down) < 0.25 else mean
        with suppress(WrongSignalError):
            low = lowered(steady if dc else samples, centre, down)
            base = _follow(_Capture(low, -centre * down, reference, block), find(low))
            return replace(
                base,
                start=base.start * down,
                cycles_per_sample=centre + base.cycles_per_sample / down,
                held=(base.held[0] * down, base.held[1] * down),
                places=base.places * down,
                dc=(dc + base.dc) * scale,
                leakage=None if base.leakage is None else base.leakage * scale,
            )
    raise WrongSignalError(_NOT_HERE)
