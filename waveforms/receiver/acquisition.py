"""Find a frame in a capture, wherever it starts and whatever its carrier offset.

Everything here runs at two samples for each sample of the un-oversampled signal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import fft

from waveforms.arrays import Complex

_KNOWN_SAMPLES = 12_000  # enough to find a frame under the noise, yet too short for a clock offset to smear
_LONGEST = 50_000

Result = TypeVar("Result")


class ReceiveError(ValueError):
    """A capture that cannot be measured. The message says why."""


class NoSignalError(ReceiveError):
    """The capture holds nothing but noise."""


class WrongSignalError(ReceiveError):
    """The capture holds something, but not what was looked for."""


class FrameNotFoundError(WrongSignalError):
    def __init__(self) -> None:
        super().__init__(
            "wrong signal: the capture does not hold this frame; check the reference and the rate"
        )


@dataclass(frozen=True)
class Fix:
    frame_start: float  # a sample of the capture at which the frame's first slot begins; may lie outside it
    cycles_per_sample: float
    segment: slice  # the part of the capture that was searched
    strength: float  # the correlation peak over its mean; noise alone gives about 10


def unless_swapped(attempt: Callable[[Complex], Result], samples: Complex) -> Result:
    """``attempt(samples)``. Where that finds the wrong signal, it is tried on their conjugate, to name the cause."""
    try:
        return attempt(samples)
    except WrongSignalError as error:
        try:
            attempt(np.conj(samples))
        except ReceiveError:
            raise error from None
    raise ReceiveError("wrong signal: the spectrum is inverted; I and Q are swapped somewhere")


def strongest_segment(samples: Complex, length: int) -> slice:
    energy = np.concatenate([[0], np.cumsum(np.abs(samples) ** 2, dtype=float)])
    start = int(np.argmax(energy[length:] - energy[:-length]))
    return slice(start, start + length)


def lag_product(samples: Complex, lag: int) -> Complex:
    product: Complex = samples[lag:] * np.conj(samples[:-lag])
    return product


def acquire(samples: Complex, reference: Complex, known_share: float, least: int) -> Fix:
    """Correlate with one period of ``reference``, which is zero where unknown, over ``least`` samples or more.

    Products of samples a short lag apart turn a carrier offset into a constant phase, so they find the time
    first. The best few times are then tried coherently, which gives the offset.
    """
    length = min(len(samples), max(least, min(int(_KNOWN_SAMPLES / known_share), _LONGEST)))
    segment = strongest_segment(samples, length)
    seen, period = samples[segment], len(reference)
    looped = np.resize(reference, period + length)
    size = fft.next_fast_len(period + length)
    score = np.zeros(period, np.float32)
    for lag in (2, 4, 6):
        product = lag_product(seen, lag)
        spectrum = fft.fft(lag_product(looped, lag), size) * np.conj(fft.fft(product - product.mean(), size))
        score += np.abs(fft.ifft(spectrum, overwrite_x=True)[:period]) ** 2

    size = fft.next_fast_len(4 * length)
    fixes = []
    for offset in np.argpartition(score, -6)[-6:]:
        power = np.abs(fft.fft(seen * np.conj(looped[offset : offset + length]), size)) ** 2
        peak = int(np.argmax(power))
        strength = float(power[peak] / (power.mean() + 1e-30))
        fixes.append(Fix(float(segment.start - offset), (peak / size + 0.5) % 1 - 0.5, segment, strength))
    return max(fixes, key=lambda fix: fix.strength)
