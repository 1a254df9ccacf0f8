"""Correct the receiver's clock by how each known block's delay and phase move along the capture.

Block j, subcarrier k is modelled as  Y[j, k] = H[k] · X[j, k] · exp(i·φ[j]) · exp(−2πi·k·τ[j] / N).
A clock offset makes τ a straight line in j, and a carrier offset does the same to φ. Every stage works on the
products Y·conj(X), in which the data is gone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from waveforms.arrays import Complex, Integers, Mask, Real
from waveforms.metrics import inner
from waveforms.numerology import Numerology
from waveforms.receiver.acquisition import Fix, FrameNotFoundError, ReceiveError
from waveforms.receiver.equaliser import subcarriers_of
from waveforms.receiver.runs import best_run, between_slips
from waveforms.resample import phasor, resample

LOW = 2  # the oversampling at which the estimates are made

_NEIGHBOURS = 8  # blocks on each side that still share one delay and phase, with the clock as yet uncorrected
_ANCHOR_BLOCKS = (
    256  # this far from where the frame was found, a block must be twice as strong to be the anchor
)
_HOLDS_FRAME = 0.5  # of the channel's gain: midway between a block that holds the frame and one that does not
_MEASURABLE = 0.3  # of that gain: a fade this deep still has a phase that can be unwrapped
_TIE_BREAK = 0.01  # an unknown block's vote, which lengthens a run but outweighs no known block
_SETTLED_SAMPLES, _SETTLED_RAD = (
    0.05,
    0.003,
)  # corrections this small leave nothing that a further pass would find
_MOST_CLOCK_ERROR = 5e-3  # a hundred times a poor crystal's, so it is a wrong rate or a wrong signal
_SEARCHED_CLOCK_ERROR = 5e-4
_PROFILE_STEPS = 4  # to a sample
_GROWTH = 16  # of the span from pass to pass: a clock fitted on one span holds over so many times that


@dataclass(frozen=True)
class Clock:
    """Slot j begins at ``start + j · slot · step`` of the low-rate capture."""

    start: float
    step: float
    cycles_per_sample: float
    slot: int

    def position(self, slot_number: float) -> float:
        return self.start + slot_number * self.slot * self.step

    def whole_slots(self, low: float, high: float) -> Integers:
        """Those between two positions. A third of a sample may be missing, which the prefix covers."""
        length, slack = self.slot * self.step, 0.3
        first = math.ceil((low - slack - self.start) / length)
        return np.arange(first, math.floor((high + slack - self.start) / length))


@dataclass(frozen=True, eq=False)
class Track:
    clock: Clock  # corrected
    run: Integers  # the slots that hold the frame
    measured: Integers  # those of them with a phase
    phase_rad: Real  # what the corrected clock leaves
    lost: int
    settled: bool
    explained: float  # the share of the power that one channel accounts for, beyond chance


@dataclass(frozen=True, eq=False)
class _Blocks:
    """A span of slots, and the products of those whose content is known."""

    slots: Integers
    power: Real  # of each slot
    is_known: Mask
    products: Complex  # [known slots, subcarriers]: Y·conj(X)
    weights: Real  # |X|²

    @property
    def known(self) -> Integers:
        return self.slots[self.is_known]


def fit_line(x: Integers | Real, y: Real) -> tuple[float, float]:
    """Slope, and value at x = 0, by least squares."""
    centred = x - x.mean()
    slope = float(centred @ y / (centred @ centred)) if len(x) > 1 else 0.0
    return slope, float(y.mean() - slope * x.mean())


def _read_blocks(low: Complex, clock: Clock, slots: Integers, grid: Complex, nm: Numerology) -> _Blocks:
    count, first = len(slots) * clock.slot, clock.position(slots[0])
    time = resample(low, first, clock.step, count)
    time *= phasor((first + clock.step * np.arange(count)) * (-2 * np.pi * clock.cycles_per_sample))
    seen, sent = subcarriers_of(time.reshape(len(slots), -1), nm), grid[slots % len(grid)]
    is_known = np.asarray(sent.any(axis=1))
    if not is_known.any():
        raise ReceiveError("the capture is too short: it holds no whole pilot block")
    power = np.mean(np.abs(seen) ** 2, axis=1)
    return _Blocks(slots, power, is_known, (seen * np.conj(sent))[is_known], np.abs(sent[is_known]) ** 2)


def _phase_step_rad(blocks: _Blocks) -> float:
    """arg Σ conj(P[j])·P[j + 1]. Adjacent slots give it without ambiguity, whatever the channel."""
    adjacent = np.flatnonzero(np.diff(blocks.known) == 1)
    return float(np.angle(inner(blocks.products[adjacent], blocks.products[adjacent + 1])))


def _anchor(blocks: _Blocks, centre: float) -> int:
    """A strong block near ``centre``."""
    size = np.abs(blocks.products).sum(axis=1)
    return int(np.argmax(size / (1 + np.abs(blocks.known - centre) / _ANCHOR_BLOCKS)))


def _rough_drift(blocks: _Blocks, anchor: int, nm: Numerology) -> float:
    """Samples of delay gained in each slot: the line along which the blocks' delay profiles hold the most power.

    Wide blocks, and pilots that lie far apart, slide by more than a sample, which no phase can be unwrapped over.
    """
    distances = blocks.known - blocks.known[anchor]
    furthest = int(np.abs(distances).max())
    reach = int(_SEARCHED_CLOCK_ERROR * nm.slot * furthest * _PROFILE_STEPS)
    if not reach:
        return 0.0
    spectra = np.zeros((len(distances), _PROFILE_STEPS * nm.subcarriers), np.complex64)
    spectra[:, nm.bins] = blocks.products * np.conj(blocks.products[anchor])
    profiles = np.abs(fft.ifft(spectra))
    drifts = np.array(sorted(range(-reach, reach + 1), key=abs)) / furthest  # a tie goes to the least
    places = np.rint(np.outer(drifts, distances)).astype(int) % profiles.shape[1]
    return float(drifts[np.argmax(profiles[np.arange(len(distances)), places].sum(axis=1))]) / _PROFILE_STEPS


def _without_delays(products: Complex, delays: Real, nm: Numerology) -> Complex:
    return np.asarray(products * phasor(np.outer(delays, 2 * np.pi * nm.bins / nm.subcarriers)))


def _blocks_like(blocks: _Blocks, anchor: int) -> Integers:
    """Where the first channel estimate comes from: the anchor, and its like nearby."""
    size = np.abs(blocks.products).sum(axis=1)
    beside = np.flatnonzero(np.abs(blocks.known - blocks.known[anchor]) <= _NEIGHBOURS)
    return np.asarray(beside[size[beside] > _HOLDS_FRAME * size[anchor]])


@dataclass(frozen=True, eq=False)
class _Halves:
    gain: Real  # of each known block, over the channel's
    turn_rad: Real  # of its upper half against its lower
    distance: float  # between the halves' centres, in subcarriers


def _compare_halves(blocks: _Blocks, channel: Complex, nm: Numerology) -> _Halves:
    """U and L are the sums of P·conj(H) over the upper and the lower half of the band's power.

    The gain is (|U| + |L|) / Σ|H·X|², which a small delay does not lessen, and the turn is arg(U·conj(L)).
    """
    matched, strength = blocks.products * np.conj(channel), np.abs(channel) ** 2
    if not strength.any():
        raise FrameNotFoundError
    in_upper = np.cumsum(strength) > strength.sum() / 2
    in_upper[0], in_upper[-1] = False, True
    upper, lower = matched[:, in_upper].sum(axis=1), matched[:, ~in_upper].sum(axis=1)
    centres = [np.average(nm.bins[half], weights=strength[half] + 1e-30) for half in (in_upper, ~in_upper)]
    gain = (np.abs(upper) + np.abs(lower)) / (blocks.weights * strength).sum(axis=1)
    return _Halves(gain, np.angle(upper * np.conj(lower)), float(centres[0] - centres[1]))


def _within(slots: Integers, run: Integers) -> Mask:
    """A run is consecutive."""
    return (run[0] <= slots) & (slots <= run[-1]) if len(run) else np.zeros(len(slots), bool)


def _longest_run(blocks: _Blocks, gain: Real, anchors: Integers) -> Integers:
    """The consecutive slots that hold the frame: those whose votes have the largest sum."""
    has_power = blocks.power > _MEASURABLE * np.median(blocks.power[blocks.is_known][anchors])
    votes = np.where(has_power, _TIE_BREAK, -_TIE_BREAK)
    votes[blocks.is_known] = np.minimum(gain, 1) - _HOLDS_FRAME
    return blocks.slots[best_run(votes)]


def _delays(halves: _Halves, usable: Mask, nm: Numerology) -> Real:
    """τ = −turn · N / (2π · distance), in samples."""
    return np.asarray(-np.unwrap(halves.turn_rad[usable]) * nm.subcarriers / (2 * np.pi * halves.distance))


def _without_slips(run: Integers, measured: Integers, delays: Real) -> Integers:
    if len(measured) < 0.9 * len(run):  # pilots alone are too far apart to show one
        return run
    steady = measured[between_slips(delays)]
    first = steady[0] if steady[0] > measured[0] else run[0]
    return np.arange(first, 1 + (steady[-1] if steady[-1] < measured[-1] else run[-1]))


def _without_broken_ends(run: Integers, slots: Integers, slots_a_frame: int) -> Integers:
    """Where the signal breaks off inside a frame, the last block that seems to hold it may hold only most of it."""
    broken_start = run[0] > slots[0] and run[0] % slots_a_frame != 0
    broken_end = run[-1] < slots[-1] and (run[-1] + 1) % slots_a_frame != 0
    return run[int(broken_start) : len(run) - int(broken_end)] if len(run) > 4 else run


def _phases_and_channel(
    blocks: _Blocks, usable: Mask, delays: Real, channel: Complex, nm: Numerology
) -> tuple[Real, Complex]:
    """With each block's delay undone: φ = arg Σ P·conj(H), and then H = Σ P·exp(−i·φ) / Σ|X|²."""
    levelled = _without_delays(blocks.products[usable], delays, nm)
    phase_rad = np.unwrap(np.angle((levelled * np.conj(channel)).sum(axis=1)))
    total = (np.exp(-1j * phase_rad)[:, None] * levelled).sum(axis=0)
    return phase_rad, total / blocks.weights[usable].sum(axis=0)


def _mean_delay(channel: Complex, nm: Numerology) -> float:
    """−arg Σ conj(H[k])·H[k + 1] · N / 2π. A window centred on it has the most room for echoes on both sides."""
    beside = np.flatnonzero(np.diff(nm.bins) == np.diff(nm.bins).min())
    gap = nm.bins[beside[0] + 1] - nm.bins[beside[0]]
    return float(
        -float(np.angle(inner(channel[beside], channel[beside + 1]))) * nm.subcarriers / (2 * np.pi * gap)
    )


def _count_lost(blocks: _Blocks, run: Integers) -> int:
    """Slots outside the run that have power all the same, as after dropped samples."""
    inside = _within(blocks.slots, run)
    return int(np.sum(~inside & (blocks.power > _HOLDS_FRAME * np.median(blocks.power[inside]))))


def _track(
    low: Complex, clock: Clock, slots: Integers, centre: float, grid: Complex, nm: Numerology, first: bool
) -> Track:
    blocks = _read_blocks(low, clock, slots, grid, nm)
    anchor = _anchor(blocks, centre)
    anchors = _blocks_like(blocks, anchor)
    pivot = float(blocks.known[anchors].mean())  # the slot at which the first channel's delay is the true one
    rough = _rough_drift(blocks, anchor, nm) if first else 0.0
    if rough:
        blocks = replace(
            blocks, products=_without_delays(blocks.products, rough * (blocks.known - pivot), nm)
        )
    step_rad = _phase_step_rad(blocks)
    blocks = replace(blocks, products=blocks.products * np.exp(-1j * step_rad * blocks.known)[:, None])
    channel = blocks.products[anchors].sum(axis=0) / blocks.weights[anchors].sum(axis=0)
    for _ in range(2):  # the second time with the channel from all blocks, which is far less noisy
        halves = _compare_halves(blocks, channel, nm)
        run = _longest_run(blocks, halves.gain, anchors)
        usable: Mask = _within(blocks.known, run) & (halves.gain > _MEASURABLE)
        if not usable.any():
            raise FrameNotFoundError
        delays = _delays(halves, usable, nm)
        run = _without_slips(run, blocks.known[usable], delays)
        usable &= _within(blocks.known, run)
        measured = blocks.known[usable]
        if len(measured) < len(delays):
            delays = _delays(halves, usable, nm)
        drift = fit_line(measured, delays)[0]
        phase_rad, channel = _phases_and_channel(blocks, usable, drift * (measured - pivot), channel, nm)

    drift += rough
    delay, (slope_rad, offset_rad) = _mean_delay(channel, nm), fit_line(measured, phase_rad)
    window_middle = (nm.window_start + nm.subcarriers / 2) / nm.slot
    corrected = replace(
        clock,
        start=clock.start + LOW * (delay - drift * (pivot + window_middle)),
        step=clock.step + drift / nm.slot,
        cycles_per_sample=clock.cycles_per_sample
        + (slope_rad + step_rad) / (2 * np.pi * clock.slot * clock.step),
    )
    settled = (
        abs(delay) + abs(drift) * len(run) < _SETTLED_SAMPLES and abs(slope_rad + step_rad) < _SETTLED_RAD
    )
    left_rad = phase_rad - offset_rad - slope_rad * measured
    explained = (
        np.mean(blocks.weights[usable] * np.abs(channel) ** 2) / blocks.power[blocks.is_known][usable].mean()
    )
    run = _without_broken_ends(run, slots, len(grid))
    return Track(
        corrected,
        run,
        measured,
        left_rad,
        _count_lost(blocks, run),
        settled,
        float(explained) - 1 / len(measured),
    )


def follow(low: Complex, fix: Fix, grid: Complex, nm: Numerology) -> Track:
    """Track over ever more of the capture, so that a clock offset never moves a window off its block."""
    clock = Clock(fix.frame_start, 1.0, fix.cycles_per_sample, nm.slot * LOW)
    middle, reach = (fix.segment.start + fix.segment.stop) / 2, (fix.segment.stop - fix.segment.start) / 2
    centre = (middle - clock.start) / clock.slot
    for attempt in range(8):
        slots = clock.whole_slots(max(middle - reach, 0), min(middle + reach, len(low)))
        if not len(slots):
            raise ReceiveError("the capture is too short: it holds no whole block")
        track = _track(low, clock, slots, centre, grid, nm, first=attempt == 0)
        clock = track.clock
        if abs(clock.step - 1) > _MOST_CLOCK_ERROR:
            raise FrameNotFoundError
        if reach >= len(low) and (track.settled or attempt >= 4):  # noise may keep it from settling
            break
        reach *= _GROWTH
    return track
