"""Align a capture with any reference signal: delay to a fraction of a sample, carrier offset and gain."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from waveforms.arrays import Complex
from waveforms.metrics import db, inner, mean_power
from waveforms.receiver.acquisition import ReceiveError
from waveforms.resample import resample, tone

_EDGE = 16  # samples at the reference's ends that interpolation cannot get right


@dataclass(frozen=True, eq=False)
class Aligned:
    """The part that both records share. The reference is moved, so the capture keeps its own samples."""

    capture: Complex
    reference: Complex
    span: slice  # where in the capture the reference lies, its ends included
    delay_samples: float
    cycles_per_sample: float
    gain: complex
    nmse_db: float


def nmse_db(output: Complex, predicted: Complex) -> float:
    """Error power over the output's power."""
    return db(mean_power(output - predicted) / mean_power(output))


def _best_lag(capture: Complex, reference: Complex) -> int:
    size = fft.next_fast_len(len(capture) + len(reference))
    lag = int(np.argmax(np.abs(fft.ifft(fft.fft(capture, size) * np.conj(fft.fft(reference, size))))))
    return lag if lag < len(capture) else lag - size


def _overlap(capture: Complex, reference: Complex, lag: int) -> slice:
    edge = _EDGE if len(reference) > 8 * _EDGE else 0
    return slice(max(lag + edge, 0), max(min(lag + len(reference) - edge, len(capture)), 0))


def _peak_frequency(product: Complex) -> float:
    from scipy.optimize import minimize_scalar

    size = fft.next_fast_len(2 * len(product))
    coarse = float(fft.fftfreq(size)[np.argmax(np.abs(fft.fft(product, size)))])
    fine = minimize_scalar(
        lambda bins: -abs(inner(tone(coarse + bins / size, len(product)), product)), bounds=(-1, 1)
    )
    return float(coarse + fine.x / size)


def _at(capture: Complex, reference: Complex, lag: int, cycles: float) -> Aligned:
    from scipy.optimize import minimize_scalar

    span = _overlap(capture, reference, lag)
    seen = capture[span] * tone(-cycles, span.stop - span.start) if cycles else capture[span]

    def fit(fraction: float) -> Aligned:
        moved = resample(reference, span.start - lag - fraction, 1.0, len(seen)).astype(complex)
        gain = complex(inner(moved, seen) / max(inner(moved, moved).real, 1e-300))
        return Aligned(
            seen,
            moved,
            slice(max(lag, 0), lag + len(reference)),
            lag + fraction,
            cycles,
            gain,
            nmse_db(seen, gain * moved),
        )

    best = minimize_scalar(lambda f: 10 ** (fit(f).nmse_db / 10), bounds=(-1.5, 1.5), options={"xatol": 1e-4})
    return min(fit(float(best.x)), fit(0.0), key=lambda aligned: aligned.nmse_db)


def align(capture: Complex, reference: Complex, rate_ratio: float = 1.0) -> Aligned:
    """``rate_ratio`` is the reference's sample rate over the capture's."""
    for name, samples in (("capture", capture), ("reference", reference)):
        if len(samples) < 32 or not 0 < mean_power(samples) < math.inf:
            raise ReceiveError(f"no signal: the {name} is all zeros, not finite, or under 32 samples")
    if rate_ratio != 1:
        reference = resample(reference, 0.0, rate_ratio, int(len(reference) / rate_ratio))

    def usable(lag: int) -> bool:
        shared = capture[_overlap(capture, reference, lag)]
        return len(shared) >= max(32, min(len(capture), len(reference)) // 10) and bool(shared.any())

    lag = _best_lag(capture - capture.mean(), reference)
    tries = [_at(capture, reference, lag, 0.0)] if usable(lag) else []
    # The envelopes still match under a carrier offset, which spoils the plain correlation.
    lag = _best_lag(*(np.abs(x) - np.abs(x).mean() + 0j for x in (capture, reference)))
    if usable(lag):
        span = _overlap(capture, reference, lag)
        cycles = _peak_frequency(capture[span] * np.conj(reference[span.start - lag : span.stop - lag]))
        turned = _at(capture, reference, lag, cycles)
        # Once more, now that the fraction of a sample no longer blurs the estimate.
        turned = _at(
            capture, reference, lag, cycles + _peak_frequency(turned.capture * np.conj(turned.reference))
        )
        if not tries or turned.nmse_db < tries[0].nmse_db - 0.1:
            tries = [turned]
    if not tries or tries[0].nmse_db > -2:
        raise ReceiveError("wrong signal: the capture does not match the reference at any delay")
    return tries[0]
