"""Align a capture with any reference signal, of any length."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import fft

from waveforms.arrays import Complex
from waveforms.loops import Loop
from waveforms.metrics import db, inner, mean_power
from waveforms.receiver.acquisition import (
    Fix,
    ReceiveError,
    WrongSignalError,
    lag_product,
    strongest_segment,
    unless_swapped,
)
from waveforms.receiver.following import EDGE, Reference, TimeBase, follow
from waveforms.receiver.sighting import Likeness, locate
from waveforms.receiver.tuning import lowered, tuned
from waveforms.resample import phasor, resample
from waveforms.spectrum import welch

_EDGE = 16  # samples at the reference's ends that interpolation cannot get right
_BLOCK = 64  # samples at the low rate
_LEAST_LOW_SAMPLES = 512
_SEGMENT = 6000  # at the low rate: too short for a clock offset to smear
_DELAY_SAMPLES = 1 << 15
_SAME_TIME = 0.1  # samples
_NO_MATCH = "wrong signal: the capture does not match the reference at any delay"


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


def _correlation(capture: Complex, reference: Complex) -> Complex:
    size = fft.next_fast_len(len(capture) + len(reference))
    return np.asarray(fft.ifft(fft.fft(capture, size) * np.conj(fft.fft(reference, size)), overwrite_x=True))


def _shared(capture: Complex, reference: Complex, peak: int) -> tuple[int, Complex, Complex]:
    """The lag of a correlation's peak, and the parts of both that then overlap."""
    lag = peak if peak < len(capture) else peak - fft.next_fast_len(len(capture) + len(reference))
    low, high = max(lag, 0), min(lag + len(reference), len(capture))
    if high - low < max(16, min(len(capture), len(reference)) // 10):
        raise WrongSignalError(_NO_MATCH)
    return lag, capture[low:high], reference[low - lag : high - lag]


def _best_segment(products: Complex, lag: int) -> slice:
    """Where in the capture the products add up best."""
    length, total = min(_SEGMENT, len(products)), np.append(0, np.cumsum(products, dtype=complex))
    start = max(lag, 0) + int(np.argmax(np.abs(total[length:] - total[:-length])))
    return slice(start, start + length)


def _by_correlation(low: Complex, reference: Complex) -> Fix | None:
    """The quick way, for when there is next to no carrier offset."""
    lag, seen, sent = _shared(low, reference, int(np.argmax(np.abs(_correlation(low, reference)))))
    segment = _best_segment(seen * np.conj(sent), lag)
    seen, sent = low[segment], reference[segment.start - lag : segment.stop - lag]
    share = abs(inner(sent, seen)) ** 2 / (inner(seen, seen).real * inner(sent, sent).real + 1e-300)
    return Fix(float(lag), 0.0, segment, share * len(seen)) if share > 0.55 else None


def _by_lag_products(low: Complex, reference: Complex) -> Fix:
    """Products of samples a short lag apart match whatever the carrier offset. ``locate`` then looks closely."""
    pairs = [[lag_product(x, lag) for x in (low, reference)] for lag in (1, 3)]
    pairs = [
        [
            np.pad(x - x.mean(), (0, len(whole) - len(x)))
            for x, whole in zip(pair, (low, reference), strict=True)
        ]
        for pair in pairs
    ]
    peak = int(np.argmax(sum(np.abs(_correlation(*pair)) ** 2 for pair in pairs)))
    lag, seen, sent = _shared(pairs[0][0], pairs[0][1], peak)
    segment = _best_segment(seen * np.conj(sent), lag)
    first = max(segment.start - lag - _BLOCK, 0)
    near = reference[first : segment.stop - lag + _BLOCK]
    if not near.any():
        raise WrongSignalError(_NO_MATCH)
    fix = locate(low[segment], Likeness(np.pad(near, (0, 2 * _BLOCK)), 1.0, 0.5))
    period = len(near) + 2 * _BLOCK
    start = segment.start + (fix.frame_start + period / 2) % period - period / 2 - first
    if fix.strength < min(25, 0.2 * len(seen)):
        raise WrongSignalError(_NO_MATCH)
    return Fix(start, fix.cycles_per_sample, segment, fix.strength)


def _time_base(capture: Complex, reference: Complex, down: float, offset_first: bool) -> TimeBase:
    low_reference = lowered(reference / math.sqrt(mean_power(reference)), 0.0, down)

    def find(low: Complex) -> Fix:
        with suppress(WrongSignalError):
            if not offset_first and (fix := _by_correlation(low, low_reference)):
                return fix
        return _by_lag_products(low, low_reference)

    block = int(np.clip(min(len(capture), len(reference)) / down / 16, 4, _BLOCK))
    return follow(capture, down, Reference(low_reference, looped=False), block, find)


def _best_start(seen: Complex, first: int, reference: Complex, base: TimeBase, down: float) -> float:
    """The delay that leaves the least error after one gain, which is not quite that of the strongest path."""
    from scipy.optimize import minimize_scalar

    part = strongest_segment(seen, min(len(seen), round(_DELAY_SAMPLES * down)))
    seen = seen[part].astype(complex)

    def left(start: float) -> float:
        moved = resample(reference, (first + part.start - start) / base.stretch, 1 / base.stretch, len(seen))
        moved = moved.astype(complex)
        return mean_power(seen - moved * (inner(moved, seen) / (inner(moved, moved).real + 1e-300)))

    reach = 1.2 * down
    best = minimize_scalar(
        lambda shift: left(base.start + shift), bounds=(-reach, reach), options={"xatol": 1e-4}
    )
    return min(base.start + float(best.x), float(round(base.start + best.x)), key=left)


def _on(base: TimeBase, capture: Complex, reference: Complex, down: float) -> Aligned:
    low, high = max(base.start, 0), min(base.start + len(reference) * base.stretch, len(capture))
    slack = 2 * (EDGE + 2) * down
    broken_start, broken_end = base.held[0] > low + slack, base.held[1] < high - slack
    span = slice(round(base.held[0] if broken_start else low), round(base.held[1] if broken_end else high))
    edge = _EDGE if len(reference) > 8 * _EDGE else 0
    first = max(span.start, round(base.start) + edge)
    places = np.arange(
        first, min(span.stop, round(base.start + len(reference) * base.stretch) - edge), dtype=float
    )
    if len(places) < max(24, min(len(capture), len(reference)) // 10):
        raise WrongSignalError(_NO_MATCH)
    rotation = phasor(places * (-2 * np.pi * base.cycles_per_sample) - base.drift_at(places))
    seen = (capture[first : first + len(places)] - base.dc) * rotation - (base.leakage or 0)

    start = _best_start(seen, first, reference, base, down)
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


def _align(capture: Complex, reference: Complex, down: float) -> Aligned:
    aligned = _on(_time_base(capture, reference, down, offset_first=False), capture, reference, down)
    part = reference[strongest_segment(reference, min(len(reference), _DELAY_SAMPLES))]
    if Loop(part, 1.0, 0.5 / down).is_sweep:  # only its ends tell a delay from a carrier offset
        with suppress(WrongSignalError):
            turned = _on(_time_base(capture, reference, down, offset_first=True), capture, reference, down)
            return turned if turned.nmse_db < aligned.nmse_db - 0.1 else aligned
    return aligned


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
