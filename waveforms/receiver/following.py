"""Put a capture of any looped waveform on that waveform's own time base.

Sample u of the loop lies at ``start + u · stretch`` of the capture, turned by a carrier offset and a slow drift.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from waveforms.arrays import Complex, Real
from waveforms.loops import Loop
from waveforms.metrics import inner
from waveforms.receiver.acquisition import ReceiveError, strongest_segment
from waveforms.receiver.sighting import Likeness, band_centre_hz, locate
from waveforms.receiver.sync import smooth
from waveforms.resample import phasor, resample, tone

_EDGE = 18  # samples at a capture's ends that interpolation cannot get right
_FIRST_REACH = 1500  # samples on each side, over which 300 ppm moves a symbol by a quarter of its length
_GROWTH = 4
_CHANNEL_SAMPLES = 8000
_ECHO = 32  # samples on each side of the strongest path
_USUAL_CLOCK_ERROR = 1e-4
_QUIET = 0.05  # of the mean power: a block under this has no phase to speak of


@dataclass(frozen=True, eq=False)
class Followed:
    periods: Complex  # [periods, samples], each from the loop's first sample
    rotation: Complex  # the phasors that were applied to them
    delay_s: float  # from the capture's first sample to the loop's next start
    frequency_offset_hz: float
    clock_offset_ppm: float
    phase_drift_deg: float


@dataclass(frozen=True, eq=False)
class _Clock:
    start: float
    stretch: float
    cycles_per_sample: float
    # The middle of each block that has power, as a sample of the loop, and the phase that the clock leaves there.
    blocks: Real
    drift_rad: Real


def _through_channel(seen: Complex, period: Complex, first: int) -> Complex:
    """The period as the capture's echoes give it: h = R⁻¹·c, by Wiener's equation on the strongest part of ``seen``."""
    from scipy.linalg import solve_toeplitz

    part = strongest_segment(seen, min(_CHANNEL_SAMPLES, len(seen)))
    seen = seen[part]
    sent = period[(first + part.start + np.arange(len(seen))) % len(period)]
    size = fft.next_fast_len(len(seen) + 2 * _ECHO)
    sent_spectrum, lags = fft.fft(sent.astype(complex), size), np.arange(-_ECHO, _ECHO + 1)
    own = fft.ifft(np.abs(sent_spectrum) ** 2)[: len(lags)]
    own[0] = own[0].real * 1.001 + 1e-9  # half the band is empty, and says nothing of h
    cross = fft.ifft(fft.fft(seen, size) * np.conj(sent_spectrum))[lags]
    taps = np.zeros(len(period), complex)
    taps[lags] = solve_toeplitz((own, np.conj(own)), cross)
    return np.asarray(fft.fft(period) * fft.fft(taps))


def _weighted_line(x: Real, y: Real, weights: Real) -> tuple[float, float]:
    """Slope, and the x about which it turns."""
    pivot = float(np.average(x, weights=weights))
    spread = float(np.sum(weights * (x - pivot) ** 2))
    return (float(np.sum(weights * (x - pivot) * y)) / spread if spread else 0.0), pivot


def _refine(low: Complex, period: Complex, clock: _Clock, span: tuple[float, float], block: int) -> _Clock:
    """One Gauss-Newton step. In each block y ≈ g·(m − τ·m′); lines through τ and arg g correct the clock."""
    first = math.ceil((span[0] - clock.start) / clock.stretch)
    count = int((span[1] - span[0]) / clock.stretch) // block * block
    places = clock.start + (first + np.arange(count)) * clock.stretch
    seen = resample(low, places[0], clock.stretch, count) * phasor(
        places * (-2 * np.pi * clock.cycles_per_sample)
    )
    spectrum, index = _through_channel(seen, period, first), (first + np.arange(count)) % len(period)
    model = fft.ifft(spectrum)[index].reshape(-1, block)
    slope = fft.ifft(spectrum * 2j * np.pi * fft.fftfreq(len(period)))[index].reshape(-1, block)

    # The turn within a burst says how many whole turns lie in the gap to the next, which unwrapping cannot.
    # At first that goes by the loop itself: on a plain pulse, a filter can mimic a carrier offset.
    products, lag = seen * np.conj(model.ravel() if len(clock.blocks) else period[index]), block // 2
    rough_rad = float(np.angle(inner(products[:-lag], products[lag:]))) / lag
    energy = np.sum(np.abs(model) ** 2, axis=1)
    loud = energy > _QUIET * energy.mean()
    if not loud.any():
        raise ReceiveError("wrong signal: the capture does not hold this waveform")
    rows, model, slope, energy = seen.reshape(-1, block)[loud], model[loud], slope[loud], energy[loud]
    centres = (
        np.abs(model) ** 2 @ np.arange(block, dtype=float) / energy
    )  # a burst may fill only part of its last block
    middles = first + np.flatnonzero(loud) * float(block) + centres
    gain = np.sum(rows * np.conj(model), axis=1) / energy
    # The part of m′ that lies along m is a phase, which g has taken. Of a single tone nothing is left.
    slope -= model * (np.sum(slope * np.conj(model), axis=1) / energy)[:, None]
    slope *= gain[:, None]
    sharpness = np.sum(np.abs(slope) ** 2, axis=1) + 1e-6 * energy * np.abs(gain) ** 2 + 1e-300
    delays = -np.sum(rows * np.conj(slope), axis=1).real / sharpness

    drift, pivot = _weighted_line(middles, delays, sharpness)
    # A pulse has only its two edges to go by, which compression moves. The clock is believed as far as its evidence
    # outweighs the error that is left, and is otherwise taken to be right.
    evidence = float(np.sum(sharpness * (middles - pivot) ** 2)) * _USUAL_CLOCK_ERROR**2
    doubt = float(
        np.sum(np.abs(rows - gain[:, None] * model) ** 2) * np.sum(sharpness**2) / sharpness.sum() ** 2
    )
    drift = (clock.stretch - 1 + drift) * evidence / (evidence + doubt + 1e-300) - (clock.stretch - 1)
    phase_rad = np.unwrap(np.angle(gain) - rough_rad * (middles - first)) + rough_rad * (middles - first)
    turn_rad, phase_pivot = _weighted_line(middles, phase_rad, energy)
    left_rad = phase_rad - turn_rad * (middles - phase_pivot)
    return _Clock(
        start=clock.start - drift * pivot,
        stretch=clock.stretch + drift,
        cycles_per_sample=clock.cycles_per_sample + turn_rad / (2 * np.pi * clock.stretch),
        blocks=middles,
        drift_rad=left_rad - left_rad.mean(),
    )


def _find_clock(low: Complex, likeness: Likeness, block: int) -> _Clock:
    """Over ever more of the capture, so that no step meets a delay that is too large for it."""
    fix = locate(low, likeness)
    clock = _Clock(fix.frame_start, 1.0, fix.cycles_per_sample, np.zeros(0), np.zeros(0))
    searched = np.cumsum(np.abs(low[fix.segment]) ** 2, dtype=float)
    middle = fix.segment.start + int(np.searchsorted(searched, searched[-1] / 2))  # not in a gap
    reach, whole_passes = max(_FIRST_REACH, 4 * block), 0
    while whole_passes < 3:
        span = max(middle - reach, _EDGE), min(middle + reach, len(low) - _EDGE)
        clock = _refine(low, likeness.period, clock, span, block)
        if not abs(clock.stretch - 1) < 5e-3:
            raise ReceiveError("wrong signal: the capture does not hold this waveform at this rate")
        if reach >= len(low):
            whole_passes += 1
        reach *= _GROWTH
    return clock


def _drift_at(clock: _Clock, places: Real, block: int) -> Real:
    """Smoothed, since steps from block to block would spread the spectrum."""
    even = np.arange(clock.blocks[0], clock.blocks[-1] + 1, block)
    return np.interp(places, even, smooth(np.interp(even, clock.blocks, clock.drift_rad)))


def follow_loop(
    samples: Complex,
    rate_hz: float,
    loop: Loop,
    likeness: Likeness,
    block_s: float,
    tracking: bool,
    average: bool,
) -> Followed:
    """The phase is measured once in each ``block_s``. With ``average`` all whole periods are returned, else one."""
    down, block = rate_hz / likeness.rate_hz, max(round(block_s * likeness.rate_hz), 16)
    if len(samples) < loop.duration_s * rate_hz + 2 * _EDGE * down:
        raise ReceiveError("the capture is too short: it does not hold one whole loop")
    centre_hz = band_centre_hz(samples, rate_hz, likeness)
    low = resample(samples * tone(-centre_hz / rate_hz, len(samples)), 0.0, down, int(len(samples) / down))
    block = min(block, len(likeness.period) // 16)
    clock = _find_clock(low, likeness, block)
    clock = replace(clock, cycles_per_sample=clock.cycles_per_sample / down + centre_hz / rate_hz)

    size, thinning = len(loop.samples), len(likeness.period) / len(loop.samples)
    start, step = clock.start * down, clock.stretch * down * thinning  # from here on at the full rates
    room = int((len(samples) - 2 * _EDGE * max(step, 1)) / step)
    periods = max(room // size, 1) if average else 1
    first = round(
        (len(samples) / 2 - start) / step - periods * size / 2
    )  # the middle keeps clear of the edges
    steady = samples * tone(-clock.cycles_per_sample, len(samples))
    taken = resample(steady, start + first * step, step, periods * size)
    index = first + np.arange(periods * size)
    drift_rad = _drift_at(clock, index * thinning, block) if tracking else np.zeros(len(index))
    taken *= phasor(-drift_rad)
    rotation = phasor((start + index * step) * (-2 * np.pi * clock.cycles_per_sample) - drift_rad)
    return Followed(
        periods=np.roll(taken.reshape(periods, size), first, axis=1),
        rotation=np.roll(rotation.reshape(periods, size), first, axis=1),
        delay_s=start % (size * step) / rate_hz,
        frequency_offset_hz=clock.cycles_per_sample * rate_hz,
        clock_offset_ppm=(clock.stretch - 1) * 1e6,
        phase_drift_deg=math.degrees(float(clock.drift_rad.std())),
    )
