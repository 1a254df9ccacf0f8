"""Find a frame in a capture, wherever it starts and whatever its carrier offset.

Everything here runs at two samples for each sample of the un-oversampled signal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import fft

from waveforms.arrays import Complex, Integers, Real
from waveforms.metrics import mean_power

_KNOWN_SAMPLES = 12_000  # enough to find a frame under the noise, yet too short for a clock offset to smear
_LONGEST = 50_000
_LAGS, _TRIES = (2, 4, 6), 6
# A fix this strong, that accounts for this share of the power, can have no rival but its neighbours.
_PLAIN_STRENGTH, _PLAIN_SHARE = 200.0, 0.6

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
    if length == len(samples):
        return slice(0, length)
    energy = np.zeros(len(samples) + 1)
    energy[1:] = np.abs(samples) ** 2
    np.cumsum(energy, out=energy)
    start = int(np.argmax(energy[length:] - energy[:-length]))
    return slice(start, start + length)


def lag_product(samples: Complex, lag: int) -> Complex:
    product: Complex = samples[lag:] * np.conj(samples[:-lag])
    return product


def _lag_spectrum(looped: Complex, lag: int) -> Complex:
    return np.asarray(fft.fft(lag_product(looped, lag), fft.next_fast_len(len(looped))))


class Pattern:
    """One period of what is looked for, and zero where that is unknown. Kept, it serves the next capture sooner."""

    def __init__(self, period: Complex) -> None:
        self.period = period
        self._last = period[:0], period[:0]

    def looped(self, extra: int) -> tuple[Complex, Complex]:
        """Continued by so many samples, and the spectrum of that at the first lag."""
        if len((last := self._last)[0]) != len(self.period) + extra:
            looped = np.resize(self.period, len(self.period) + extra)
            self._last = last = looped, _lag_spectrum(looped, _LAGS[0])
        return last


def _lag_score(seen: Complex, spectrum: Complex, lag: int, period: int) -> Real:
    """How well ``seen`` fits at each place in the period, whatever its carrier offset."""
    product = lag_product(seen, lag)
    spectrum = spectrum * np.conj(fft.fft(product - product.mean(), len(spectrum)))
    return np.asarray(np.abs(fft.ifft(spectrum, overwrite_x=True)[:period]) ** 2)


def _best_fix(seen: Complex, looped: Complex, offsets: Integers, segment: slice) -> tuple[Fix, bool]:
    """Also whether it is beyond doubt."""
    size, tries = fft.next_fast_len(4 * len(seen)), []
    for offset in offsets:
        sent = looped[offset : offset + len(seen)]
        power = np.abs(fft.fft(seen * np.conj(sent), size)) ** 2
        peak = int(np.argmax(power))
        strength = float(power[peak] / (power.mean() + 1e-30))
        fix = Fix(float(segment.start - offset), (peak / size + 0.5) % 1 - 0.5, segment, strength)
        tries.append((fix, float(power[peak]), sent))
    fix, highest, sent = max(tries, key=lambda each: each[0].strength)
    if fix.strength < _PLAIN_STRENGTH:
        return fix, False
    known = sent != 0
    return fix, highest > _PLAIN_SHARE * mean_power(seen[known]) * mean_power(sent[known]) * float(
        known.sum()
    ) ** 2


def acquire(samples: Complex, pattern: Pattern, known_share: float, least: int) -> Fix:
    """Correlate with the pattern, over ``least`` samples or more.

    Products of samples a short lag apart turn a carrier offset into a constant phase, so they find the time
    first. The best few times are then tried coherently, which gives the offset. One lag is enough for a clean
    capture, and three are for any other.
    """
    length = min(len(samples), max(least, min(int(_KNOWN_SAMPLES / known_share), _LONGEST)))
    segment = strongest_segment(samples, length)
    seen, period = samples[segment], len(pattern.period)
    looped, spectrum = pattern.looped(length)
    score = _lag_score(seen, spectrum, _LAGS[0], period)
    if len(likely := np.flatnonzero(score >= score.max() / 2)) in range(1, _TRIES + 1):
        fix, sure = _best_fix(seen, looped, likely, segment)
        if sure:
            return fix
    for lag in _LAGS[1:]:
        score += _lag_score(seen, _lag_spectrum(looped, lag), lag, period)
    return _best_fix(seen, looped, np.argpartition(score, -_TRIES)[-_TRIES:], segment)[0]
