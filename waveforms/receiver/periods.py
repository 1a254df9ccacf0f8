"""Cut whole periods out of a capture of a looped waveform, on that waveform's own time base."""

from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Real
from waveforms.loops import Loop
from waveforms.receiver.acquisition import ReceiveError
from waveforms.receiver.drift import smooth
from waveforms.receiver.following import EDGE, Reference, TimeBase, follow
from waveforms.receiver.sighting import Likeness, locate
from waveforms.receiver.tuning import tuned
from waveforms.resample import phasor, resample


@dataclass(frozen=True, eq=False)
class Periods:
    samples: Complex  # [periods, samples], each from the loop's first sample
    rotation: Complex  # the phasors that were applied to them
    delay_s: float  # from the capture's first sample to the loop's next start
    base: TimeBase


def _drift_at(base: TimeBase, places: Real, block: float) -> Real:
    """Smoothed as a frame's is, so that the two compare."""
    even = np.arange(base.places[0], base.places[-1] + 1, block)
    return np.interp(places, even, smooth(base.drift_at(even)))


def whole_periods(
    samples: Complex,
    rate_hz: float,
    loop: Loop,
    likeness: Likeness,
    block_s: float,
    tracking: bool,
    average: bool,
) -> Periods:
    """The phase is measured once in each ``block_s``. With ``average`` all whole periods are returned, else one."""
    down = rate_hz / likeness.rate_hz
    if len(samples) < loop.duration_s * rate_hz + 2 * EDGE * down:
        raise ReceiveError("the capture is too short: it does not hold one whole loop")
    block = min(max(round(block_s * likeness.rate_hz), 16), len(likeness.period) // 16)
    base = follow(
        samples, down, Reference(likeness.period, looped=True), block, lambda low: locate(low, likeness)
    )

    size = len(loop.samples)
    step = base.stretch * down * len(likeness.period) / size
    low, high = base.held
    if high - low < size * step - 2 * down:
        raise ReceiveError("the waveform breaks off inside the capture, as when samples are dropped")
    periods = max(int((high - low) / step) // size, 1) if average else 1
    first = round(((low + high) / 2 - base.start) / step - periods * size / 2)
    places = base.start + (first + np.arange(periods * size)) * step
    taken = resample(tuned(samples - base.dc, base.cycles_per_sample), places[0], step, len(places))
    drift_rad = _drift_at(base, places, block * down) if tracking else np.zeros(len(places))
    taken *= phasor(-drift_rad)
    rotation = phasor(places * (-2 * np.pi * base.cycles_per_sample) - drift_rad)
    return Periods(
        samples=np.roll(taken.reshape(periods, size), first, axis=1),
        rotation=np.roll(rotation.reshape(periods, size), first, axis=1),
        delay_s=base.start % (size * step) / rate_hz,
        base=base,
    )
