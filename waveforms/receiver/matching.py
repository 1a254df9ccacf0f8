"""Find roughly where one record lies in another, whatever the carrier offset and the waveform.

The largest correlation is often the wrong one: a carrier or a tone matches at every lag, and two carriers match a
beat apart. So several lags are tried closely, and the one that leaves the least error over the most signal wins.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from waveforms.arrays import Complex, Real
from waveforms.metrics import inner
from waveforms.receiver.acquisition import Fix, WrongSignalError, lag_product
from waveforms.resample import resample, tone

_SEGMENT = 8192  # too short for a clock offset to smear
_TRIES = 4  # lags of each kind
_BEATS = 40  # samples on each side, in which a neighbouring beat may have been taken for the peak
_STEPS = 16  # to a sample
_LEAST_ERROR = 1e-5  # of the power, so that rounding does not choose between exact matches
_CLEARLY_BETTER = 1.01


def _correlation(capture: Complex, reference: Complex) -> Complex:
    """Σ capture[n + lag] · conj(reference[n]), for the lags from 1 − len(reference) up."""
    size = fft.next_fast_len(len(capture) + len(reference))
    circular = fft.ifft(fft.fft(capture, size) * np.conj(fft.fft(reference, size)), overwrite_x=True)
    return np.concatenate([circular[size + 1 - len(reference) :], circular[: len(capture)]])


def _energy_in_overlap(own: Complex, other: int) -> Real:
    """For each place of a record of that length, as it slides over this one."""
    total = np.cumsum(np.abs(own) ** 2, dtype=float)
    return np.asarray(np.pad(total, (0, other - 1), "edge") - np.pad(total[:-1], (other, 0)))


def _merit(share: Real | float, energy: Real | float) -> Real:
    """The log-likelihood of a match that explains this share of the power, over this much of the reference."""
    return np.asarray(-energy * np.log(np.maximum(1 - share, 0) + _LEAST_ERROR))


def _likely_lags(capture: Complex, reference: Complex) -> list[int]:
    seen, sent = (
        _energy_in_overlap(capture, len(reference)),
        _energy_in_overlap(reference, len(capture))[::-1],
    )
    share = np.abs(_correlation(capture, reference)) ** 2 / (
        seen * sent + 1e-6 * seen.max() * sent.max() + 1e-300
    )
    merit, least = _merit(share, sent), max(8, min(len(capture), len(reference)) // 10)
    merit[:least] = merit[-least:] = -np.inf
    lags = []
    for _ in range(_TRIES):
        if merit[peak := int(np.argmax(merit))] > -np.inf:
            lags.append(peak + 1 - len(reference))
            merit[max(peak - _BEATS, 0) : peak + _BEATS + 1] = -np.inf
    return lags


def best_delay(seen: Complex, sent: Complex, reach: int) -> float:
    """How far into ``sent``, which has ``reach`` more samples on each side, ``seen`` fits best; from its middle."""
    sums = _correlation(sent, seen)[len(seen) - 1 : len(seen) + 2 * reach]
    energy = _energy_in_overlap(sent, len(seen))[len(seen) - 1 : len(seen) + 2 * reach]
    even = sums / np.sqrt(energy + 1e-6 * energy.max() + 1e-300)
    clear = min(16, reach // 2)  # of the ends, which cannot be interpolated
    fine = np.abs(
        resample(even / (np.abs(even).max() + 1e-300), clear, 1 / _STEPS, 2 * (reach - clear) * _STEPS)
    )
    shifts = clear + np.arange(len(fine)) / _STEPS - reach
    return float(shifts[np.argmax(fine * (1 - 1e-4 * np.abs(shifts)))])  # of tones' equal beats, the nearest


def _peak_frequency(products: Complex, near: float | None) -> float:
    from scipy.optimize import minimize_scalar

    size = fft.next_fast_len(2 * len(products))
    coarse = (np.argmax(np.abs(fft.fft(products, size))) / size + 0.5) % 1 - 0.5 if near is None else near
    fine = minimize_scalar(
        lambda bins: -abs(inner(tone(coarse + bins / size, len(products)), products)),
        bounds=(-1, 1),
        options={"xatol": 2e-3},
    )
    return float(coarse + fine.x / size)


@dataclass(frozen=True)
class _Try:
    fix: Fix
    share: float  # of the segment's power that the reference explains
    weight: float  # grows with the overlap


def _try(capture: Complex, reference: Complex, lag: int, matches: Complex, near: float | None) -> _Try:
    """``matches`` are the products over the overlap that suggested this lag. They show where it holds best."""
    length, total = min(_SEGMENT, len(matches)), np.append(0, np.cumsum(matches, dtype=complex))
    start = max(lag, 0) + int(np.argmax(np.abs(total[length:] - total[:-length])))
    seen = capture[start : start + length]
    sent = resample(reference, start - lag - _BEATS, 1.0, length + 2 * _BEATS)
    cycles = _peak_frequency(seen * np.conj(sent[_BEATS:-_BEATS]), near)
    place = lag - best_delay(seen * tone(-cycles, length), sent, _BEATS)
    sent = resample(reference, start - place, 1.0, length).astype(complex)
    cycles = _peak_frequency(seen * np.conj(sent), cycles)
    matched = abs(inner(sent * tone(cycles, length), seen)) ** 2
    share = matched / (inner(seen, seen).real * inner(sent, sent).real + 1e-300)
    shared = reference[max(-lag, 0) : len(capture) - lag]
    fix = Fix(place, cycles, slice(start, start + length), share * length)
    return _Try(fix, share, inner(shared, shared).real * len(shared))


def _tries(
    capture: Complex, reference: Complex, seen: Complex, sent: Complex, near: float | None
) -> list[_Try]:
    tries = []
    for lag in _likely_lags(seen, sent):
        low, high = max(lag, 0), min(lag + len(sent), len(seen))
        tries.append(
            _try(capture, reference, lag, seen[low:high] * np.conj(sent[low - lag : high - lag]), near)
        )
    return tries


def _envelope_share(capture: Complex, reference: Complex, lag: int) -> float:
    seen, sent = (
        np.abs(capture[max(lag, 0) : lag + len(reference)]),
        np.abs(reference[max(-lag, 0) : len(capture) - lag]),
    )
    return float(inner(seen, sent).real ** 2 / (inner(seen, seen).real * inner(sent, sent).real + 1e-300))


def match(capture: Complex, reference: Complex, is_sweep: bool) -> Fix:
    """Both at about twice the width of their band.

    Lags come first from the samples, as if there were no carrier offset, and then from products of neighbouring
    samples, in which an offset is a constant phase. A sweep matches at any lag, given an offset to suit, so its ends
    have to decide.
    """
    seen, sent = (lag_product(samples, 1) for samples in (capture, reference))
    if not is_sweep:  # their mean would match at every lag
        seen, sent = seen - seen.mean(), sent - sent.mean()
    best, most = None, 0.0
    for tried in _tries(capture, reference, capture, reference, 0.0) + _tries(
        capture, reference, seen, sent, None
    ):
        ends = _envelope_share(capture, reference, round(tried.fix.frame_start)) if is_sweep else 1.0
        if (merit := float(_merit(min(tried.share, ends), tried.weight))) > _CLEARLY_BETTER * most:
            best, most = tried, merit
    if best is None or best.fix.strength < min(30, 0.3 * (best.fix.segment.stop - best.fix.segment.start)):
        raise WrongSignalError("wrong signal: the capture does not match the reference")
    return best.fix
