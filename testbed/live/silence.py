"""Captures with RF off, which give each point its noise and show an amplifier that oscillates.

The receiver listens after every point's burst. Where a range already has its noise it listens only briefly, which
also shows whether that noise still holds.
"""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from testbed.live.capturing import noise_s
from testbed.live.checks import oscillates
from testbed.live.control import Controller
from testbed.records import Burst
from waveforms.arrays import Complex
from waveforms.metrics import db, mean_power

_OLD_S = 120.0  # a receiver's floor moves as it warms
_BRIEF_SHARE = 0.25
_DEVIATIONS = 3.3  # so one sound capture in a thousand is retaken


@dataclass(frozen=True)
class _Noise:
    samples: Complex
    taken_s: float


def _agree(first: Complex, second: Complex, burst: Burst) -> bool:
    """In power, within the scatter of two captures of one noise."""
    independent_share = min(burst.usable_bandwidth_hz / burst.sample_rate_hz, 1.0)
    scatter_db = db(math.e) * math.sqrt((1 / len(first) + 1 / len(second)) / independent_share)
    return abs(db(mean_power(first)) - db(mean_power(second))) <= _DEVIATIONS * scatter_db


class Silence:
    """At one carrier and bias. ``stopped`` makes the error that ends the run."""

    def __init__(
        self, control: Controller, stopped: Callable[[Burst, str], Exception], *, shares: bool
    ) -> None:
        self._control, self._stopped, self._shares = control, stopped, shares
        self._noises: dict[tuple[str, float, str], _Noise] = {}

    def _listen(self, burst: Burst, duration_s: float, floor_dbm: float) -> Complex:
        samples = self._control.receiver.capture(duration_s).samples.astype(np.complex64, copy=False)
        silence_dbm = db(mean_power(samples)) - float(np.median(burst.response_db))
        if problem := oscillates(silence_dbm, floor_dbm, self._control.chain):
            raise self._stopped(replace(burst, noise=samples), problem)
        return samples

    def after(self, burst: Burst, duration_s: float, floor_dbm: float, sweep: str) -> Burst:
        """The burst with its noise. Each ``sweep`` has captures of its own, so that repeats stay independent."""
        world, full_s = self._control.rig.world, noise_s(burst, duration_s)
        if not self._shares:
            return replace(burst, noise=self._listen(burst, full_s, floor_dbm))
        now_s = world.clock.now_s if world else time.monotonic()
        self._noises = {key: noise for key, noise in self._noises.items() if now_s - noise.taken_s < _OLD_S}
        label = f"{sweep} {burst.full_scale_dbm:.3f} {burst.attenuation_db:.3f} {burst.sample_rate_hz:.3f}"
        key = label, full_s, repr(sorted(self._control.receiver.read_back().items()))
        # With these labels a simulated run gives the same samples wherever it was resumed.
        if noise := self._noises.get(key):
            with world.aside("listening") if world else contextlib.nullcontext():
                heard = self._listen(burst, full_s * _BRIEF_SHARE, floor_dbm)
            if _agree(heard, noise.samples, burst):
                return replace(burst, noise=noise.samples)
        with world.shared(label) if world else contextlib.nullcontext():
            self._noises[key] = noise = _Noise(self._listen(burst, full_s, floor_dbm), now_s)
        return replace(burst, noise=noise.samples)
