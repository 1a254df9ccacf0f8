"""Captures with RF off, which give each point its noise and show an amplifier that oscillates.

One serves every burst on its range. That leaves bursts which no such capture follows, so the drain's ammeter has
to stand in: an oscillation draws current as any other output does. Where it cannot, every burst gets its own.
"""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from testbed.live.capturing import noise_s, with_noise
from testbed.live.checks import OSCILLATION_UNDER_DB, oscillates
from testbed.live.control import Controller
from testbed.live.seen import Seen
from testbed.records import Burst
from waveforms.arrays import Complex
from waveforms.metrics import db, mean_power

_OLD_S = 120.0  # a receiver's floor moves as it warms
_STEADY_SHARE, _METER_A = 0.1, 0.002  # of the quiescent current: within this it has not moved
_HARDER_DB = 0.01


@dataclass(frozen=True)
class _Noise:
    samples: Complex
    taken_s: float


@dataclass(frozen=True)
class _Unheard:
    """A burst after which nobody has listened."""

    burst: Burst
    duration_s: float
    floor_dbm: float


class Silence:
    """At one carrier and bias. ``stopped`` makes the error that ends the run."""

    def __init__(self, control: Controller, stopped: Callable[[Burst, str], Exception]) -> None:
        self._control, self._stopped = control, stopped
        self._noises: dict[tuple[str, str], _Noise] = {}
        self._ammeter_shows_output = False
        self._quiet_after: list[tuple[float, float]] = []  # mean and peak input
        self._unheard: _Unheard | None = None

    def _now_s(self) -> float:
        world = self._control.rig.world
        return world.clock.now_s if world else time.monotonic()

    def _is_quiescent(self, current_a: float) -> bool:
        assert self._control.biasing
        idle_a = self._control.biasing.idle_a
        return abs(current_a - idle_a) <= _STEADY_SHARE * idle_a + _METER_A

    def note(self, burst: Burst, seen: Seen) -> None:
        """A class A amplifier draws the same whatever it puts out, so the ammeter has to prove itself."""
        faintest_dbm = self._control.chain.bench.amplifier.saturation_dbm - OSCILLATION_UNDER_DB
        if burst.drain_a is not None and seen.output_dbm is not None and seen.output_dbm <= faintest_dbm:
            self._ammeter_shows_output |= not self._is_quiescent(burst.drain_a)

    def _is_harder_than_any(self, seen: Seen) -> bool:
        return not any(
            seen.input_dbm <= mean_dbm + _HARDER_DB and seen.input_peak_dbm <= peak_dbm + _HARDER_DB
            for mean_dbm, peak_dbm in self._quiet_after
        )

    def _listen(self, after: _Unheard, label: str) -> Burst:
        control, world = self._control, self._control.rig.world
        # So a simulated run gives the same samples wherever it was resumed.
        with world.shared(label) if world and control.biasing else contextlib.nullcontext():
            burst = with_noise(control, after.burst, after.duration_s)
        assert burst.noise is not None
        silence_dbm = db(mean_power(burst.noise)) - float(np.median(burst.response_db))
        if problem := oscillates(silence_dbm, after.floor_dbm, control.chain):
            raise self._stopped(burst, problem)
        return burst

    def after(self, burst: Burst, seen: Seen, duration_s: float, floor_dbm: float, sweep: str) -> Burst:
        """The burst with its noise. Each ``sweep`` has captures of its own, so that repeats stay independent."""
        now_s, unheard = self._now_s(), _Unheard(burst, duration_s, floor_dbm)
        self._noises = {key: noise for key, noise in self._noises.items() if now_s - noise.taken_s < _OLD_S}
        label = f"{sweep} {burst.full_scale_dbm:.3f} {burst.attenuation_db:.3f} {burst.sample_rate_hz:.3f}"
        key = (
            f"{label} {noise_s(burst, duration_s)}",
            repr(sorted(self._control.receiver.read_back().items())),
        )
        if (noise := self._noises.get(key)) and not (burst.overrange or self._is_harder_than_any(seen)):
            self._unheard = unheard
            return replace(burst, noise=noise.samples)
        burst = self._listen(unheard, label)
        assert burst.noise is not None
        if self._is_harder_than_any(seen):
            self._quiet_after.append((seen.input_dbm, seen.input_peak_dbm))
        if self._ammeter_shows_output:
            self._noises[key] = _Noise(burst.noise, now_s)
        return burst

    def require_quiet(self) -> None:
        """Before the next burst: by then the ammeter has had time to forget the last."""
        unheard, self._unheard = self._unheard, None
        biasing = self._control.biasing
        if unheard and biasing and not self._is_quiescent(biasing.drain.measure_current_a()):
            self._listen(unheard, "doubt")
