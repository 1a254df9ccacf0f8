"""Align a capture with any reference signal, of any length."""

import math
from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex
from waveforms.loops import Loop
from waveforms.metrics import db, inner, mean_power
from waveforms.receiver.acquisition import (
    ReceiveError,
    WrongSignalError,
    strongest_segment,
    unless_swapped,
)
from waveforms.receiver.following import EDGE, Reference, TimeBase, follow
from waveforms.receiver.matching import best_delay, match
from waveforms.receiver.tuning import lowered, tuned
from waveforms.resample import phasor, resample
from waveforms.spectrum import welch

_EDGE = 16  # samples at the reference's ends that interpolation cannot get right
_BLOCK = 64  # samples at the low rate
_LEAST_LOW_SAMPLES = 512
_DELAY_SAMPLES = 1 << 15
_SAME_TIME = 0.1  # samples
_NO_MATCH = "wrong signal: the capture does not match the reference at any delay; check the files and both sample rates"


@dataclass(frozen=True, eq=False)
class Aligned:
    """The part that both records share. The reference is moved, so the capture keeps its own samples, less its
    DC, LO leakage, carrier offset and phase drift."""

    capture: Complex
    reference: Complex
    span: slice  # where in the capture the reference lies, its ends included
    delay_samples: float
    cycles_per_sample: float
    gain: complex
    nmse_db: float
    clock_offset_ppm: float = 0.0  # positive when the capture has more samples than it should
    phase_drift_deg: float = 0.0
    dc: complex = 0j
    leakage: complex | None = None
    broken: bool = False  # the match ends before either record does, as when samples are dropped


def nmse_db(output: Complex, predicted: Complex) -> float:
    """Error power over the output's power."""
    return db(mean_power(output - predicted) / mean_power(output))


def _thinning(reference: Complex) -> float:
    """The factor down to twice the width of the reference's band, taken about its carrier."""
    part = reference[strongest_segment(reference, min(len(reference), 1 << 17))]
    spectrum = welch(part, 1.0, min(8192, len(part) // 4))
    share = np.cumsum(spectrum.density) / (spectrum.density.sum() + 1e-300)
    edges = spectrum.frequencies_hz[np.minimum(np.searchsorted(share, [0.005, 0.995]), len(share) - 1)]
    return 1 / (4 * float(np.abs(edges).max()) + 1e-12)


def _steadied(capture: Complex, base: TimeBase, first: int, stop: int) -> Complex:
    places = np.arange(first, stop, dtype=float)
    rotation = phasor(places * (-2 * np.pi * base.cycles_per_sample) - base.drift_at(places))
    return np.asarray((capture[first:stop] - base.dc) * rotation - (base.leakage or 0))


def _best_start(capture: Complex, reference: Complex, base: TimeBase, down: float) -> float:
    """The delay that leaves the least error after one gain, which is not quite that of the strongest path."""
    from scipy.optimize import minimize_scalar

    low, high = math.ceil(base.held[0]), min(int(base.held[1]), len(capture))
    first = (
        low
        + (part := strongest_segment(capture[low:high], min(high - low, round(_DELAY_SAMPLES * down)))).start
    )
    seen = _steadied(capture, base, first, low + part.stop).astype(complex)

    def moved(start: float, margin: int = 0) -> Complex:
        place = (first - margin - start) / base.stretch
        return resample(reference, place, 1 / base.stretch, len(seen) + 2 * margin).astype(complex)

    def left(start: float) -> float:
        sent = moved(start)
        return mean_power(seen - sent * (inner(sent, seen) / (inner(sent, sent).real + 1e-300)))

    reach = 16 + max(round(4 * down), 16)
    near = base.start - best_delay(seen, moved(base.start, reach), reach)
    best = minimize_scalar(
        lambda shift: left(near + shift), bounds=(-0.3 * down, 0.3 * down), options={"xatol": 1e-4}
    )
    return min(near + float(best.x), float(round(near + best.x)), key=left)


def _align(capture: Complex, reference: Complex, down: float) -> Aligned:
    low_reference = lowered(reference / math.sqrt(mean_power(reference)), 0.0, down)
    part = strongest_segment(low_reference, min(len(low_reference), _DELAY_SAMPLES))
    is_sweep = Loop(low_reference[part], 1.0, 0.5).is_sweep
    block = int(np.clip(min(len(capture), len(reference)) / down / 16, 4, _BLOCK))
    base = follow(
        capture,
        down,
        Reference(low_reference, looped=False, is_sweep=is_sweep),
        block,
        lambda low: match(low, low_reference, is_sweep),
    )
    start, length = _best_start(capture, reference, base, down), len(reference) * base.stretch
    low, high = max(start, 0), min(start + length, len(capture))
    slack = 2 * (EDGE + 2) * down
    broken_start, broken_end = base.held[0] > low + slack, base.held[1] < high - slack
    span = slice(round(base.held[0] if broken_start else low), round(base.held[1] if broken_end else high))
    edge = _EDGE if len(reference) > 8 * _EDGE else 0
    first, stop = max(span.start, round(start) + edge), min(span.stop, round(start + length) - edge)
    if stop - first < max(24, min(len(capture), len(reference)) // 10):
        raise WrongSignalError(_NO_MATCH)

    seen = _steadied(capture, base, first, stop)
    moved = resample(reference, (first - start) / base.stretch, 1 / base.stretch, len(seen)).astype(complex)
    gain = inner(moved, seen) / max(inner(moved, moved).real, 1e-300)
    if not seen.any() or (error_db := nmse_db(seen, gain * moved)) > -2:
        raise WrongSignalError(_NO_MATCH)
    return Aligned(
        capture=seen,
        reference=moved,
        span=span,
        delay_samples=start,
        cycles_per_sample=base.cycles_per_sample,
        gain=gain,
        nmse_db=error_db,
        clock_offset_ppm=(base.stretch - 1) * 1e6,
        phase_drift_deg=base.phase_drift_deg,
        dc=base.dc,
        leakage=base.leakage,
        broken=bool(broken_start or broken_end),
    )


def align(capture: Complex, reference: Complex, rate_ratio: float = 1.0) -> Aligned:
    """``rate_ratio`` is the reference's sample rate over the capture's."""
    for name, samples in (("capture", capture), ("reference", reference)):
        if len(samples) < 32 or not 0 < mean_power(samples) < math.inf:
            raise ReceiveError(f"no signal: the {name} is all zeros, not finite, or under 32 samples")
    if rate_ratio != 1:
        reference = resample(reference, 0.0, rate_ratio, int(len(reference) / rate_ratio))
    if len(reference) < 32:
        raise ReceiveError("the reference is under 32 samples long at the capture's rate; check both rates")
    down = max(min(_thinning(reference), min(len(capture), len(reference)) / _LEAST_LOW_SAMPLES), 1.0)
    try:
        return unless_swapped(lambda samples: _align(samples, reference, down), capture)
    except WrongSignalError:
        raise WrongSignalError(_NO_MATCH) from None


def at_reference_times(capture: Complex, aligned: Aligned) -> Complex:
    """The capture where the reference's samples fall, so that its peak does not depend on the delay."""
    stretch, span = 1 + aligned.clock_offset_ppm * 1e-6, aligned.span
    late = np.array([span.start, span.stop]) * (1 - 1 / stretch) + aligned.delay_samples / stretch
    if np.abs(late - round(late[0])).max() < _SAME_TIME or span.stop - span.start < 8 * _EDGE:
        return capture[span] - aligned.dc
    low, high = max(span.start, _EDGE), min(span.stop, len(capture) - _EDGE)
    start = low + (aligned.delay_samples - low) % stretch
    steady = tuned(capture - aligned.dc, aligned.cycles_per_sample)
    return resample(steady, start, stretch, int((high - start) / stretch))
