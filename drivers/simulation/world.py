"""The physical bench that the simulated instruments and the emulators share.

source → input path → driver → amplifier → output path → step attenuator → receiver, with a power sensor on
a coupler at the amplifier's output. Samples are in √mW. It is safe to use from several threads.
"""

import contextlib
import math
import threading
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import fft

from calibration.paths import RfPath, parse_touchstone
from captures.text import read_text
from drivers.simulation import impairments
from drivers.simulation.clock import Clock
from drivers.simulation.truth import Simulation
from waveforms.arrays import Complex, Real
from waveforms.channels import Channel, doubly_dispersive_channel, rayleigh_channel
from waveforms.resample import resample, tone

Connection = Literal["amplifier", "sensor", "through"]
_VOLTS_PER_ROOT_MW = math.sqrt(2 * 50 * 1e-3)  # peak volts into 50 Ω


@dataclass(frozen=True)
class Wiring:
    """The bench as declared, and the ratings past which the world records harm."""

    input_path: RfPath = field(default_factory=RfPath)
    output_path: RfPath = field(default_factory=lambda: RfPath(loss_db=40.0))
    meter_path: RfPath = field(default_factory=lambda: RfPath(loss_db=40.0))
    driver_gain_db: float = 0.0
    has_gate: bool = False  # without supplies the amplifier is taken to be biased from elsewhere
    has_drain: bool = False
    nominal_drain_v: float | None = None  # at which the amplifier has its stated saturation
    max_input_dbm: float = 20.0
    receiver_damage_dbm: float = 20.0


@dataclass(frozen=True)
class _Signal:
    samples: Complex  # one period
    rate_hz: float
    carrier_hz: float

    def through(self, path: RfPath, gain_db: float | Real = 0.0) -> "_Signal":
        if not path.responses and isinstance(gain_db, float | int):
            flat = float(10 ** ((gain_db - path.loss_db) / 20))
            return _Signal(self.samples * flat, self.rate_hz, self.carrier_hz)
        # The simulated band is far wider than the signal, and may reach past a file's range.
        low_hz = max((response.frequencies_hz[0] for response in path.responses), default=-np.inf)
        high_hz = min((response.frequencies_hz[-1] for response in path.responses), default=np.inf)
        gain = 10 ** ((path.gain_db(np.clip(self.frequencies_hz, low_hz, high_hz)) + gain_db) / 20)
        return _Signal(fft.ifft(fft.fft(self.samples) * gain), self.rate_hz, self.carrier_hz)

    @property
    def frequencies_hz(self) -> Real:
        return np.asarray(self.carrier_hz + fft.fftfreq(len(self.samples), 1 / self.rate_hz))

    @property
    def mean_dbm(self) -> float:
        return 10 * math.log10(float(np.mean(np.abs(self.samples) ** 2, dtype=float)) + 1e-30)

    @property
    def peak_dbm(self) -> float:
        return 20 * math.log10(float(np.abs(self.samples).max()) + 1e-15)


def _with_hidden(path: RfPath, files: list[str]) -> RfPath:
    hidden = tuple(parse_touchstone(read_text(Path(name)), name) for name in files)
    return RfPath(path.loss_db, path.responses + hidden)


class World:
    def __init__(self, truth: Simulation | None = None, wiring: Wiring | None = None) -> None:
        self.truth = truth or Simulation()
        self.wiring = wiring or Wiring()
        self.clock = Clock()
        self.events: list[str] = []  # "rf on", "rf off", "gate -5.000", "drain 28.000", in order
        self.harm: list[str] = []  # what would have damaged real hardware
        self.gate_v = self.drain_v = self.attenuation_db = 0.0
        self._amplifier = self.truth.amplifier.build()
        self._input_path = _with_hidden(self.wiring.input_path, self.truth.input_touchstone)
        self._output_path = _with_hidden(self.wiring.output_path, self.truth.output_touchstone)
        self._connection: Connection = "amplifier"
        self._drive: _Signal | None = None
        self._amplified: _Signal | None = None
        self._drawn: tuple[_Signal, float, float] | None = None  # output, quiescent and whole current
        self._lock = threading.RLock()
        self.begin_point("", "")

    def begin_point(self, point: str, sweep: str) -> None:
        """From here on noise follows from the seed and ``point``, and the fading draw from ``sweep``."""
        with self._lock:
            self._point, self._sweep, self._draws = zlib.crc32(point.encode()), zlib.crc32(sweep.encode()), 0

    @contextlib.contextmanager
    def aside(self, label: str) -> Iterator[None]:
        """Captures inside the block have noise of their own, and leave the point's as it would have been."""
        with self._lock:
            draws, self._draws = self._draws, 2**32 + zlib.crc32(label.encode())
        try:
            yield
        finally:
            with self._lock:
                self._draws = draws

    @contextlib.contextmanager
    def shared(self, label: str) -> Iterator[None]:
        """As ``aside``, for a capture that several points use: it is the same whichever of them takes it."""
        with self._lock:
            point, self._point = self._point, 0
        try:
            with self.aside(label):
                yield
        finally:
            with self._lock:
                self._point = point

    def rng(self) -> np.random.Generator:
        """A fresh generator for one capture or reading."""
        with self._lock:
            self._draws += 1
            return np.random.default_rng([self.truth.seed, self._point, self._draws])

    def connect(self, connection: Connection) -> None:
        """What the operator has put at the end of the input path."""
        with self._lock:
            if self.rf_on:
                self.harm.append("cables were changed with RF on")
            self._connection = connection

    @property
    def rf_on(self) -> bool:
        return self._drive is not None

    def play(self, samples: Complex, rate_hz: float, frequency_hz: float, lo_offset_hz: float = 0.0) -> None:
        """The source loops these samples, scaled to the level it believes it gives, until ``stop``."""
        sent = impairments.modulate(samples, self.truth, lo_offset_hz / rate_hz)
        wide, factor = impairments.oversample(sent)
        gain_db = self.truth.source_error_db + self.wiring.driver_gain_db
        drive = _Signal(wide, rate_hz * factor, frequency_hz).through(self._input_path, gain_db)
        with self._lock:
            if not self.rf_on:
                self.events.append("rf on")
            self._drive, self._amplified = drive, None
            if self._connection == "amplifier" and drive.peak_dbm > self.wiring.max_input_dbm:
                self.harm.append(f"the amplifier was driven with a peak of {drive.peak_dbm:.2f} dBm")
            self._check_receiver()

    def stop(self) -> None:
        with self._lock:
            if self.rf_on:
                self.events.append("rf off")
            self._drive = self._amplified = self._drawn = None

    def set_attenuation(self, attenuation_db: float) -> None:
        with self._lock:
            self.attenuation_db = attenuation_db
            self._check_receiver()

    def set_bias(self, terminal: Literal["gate", "drain"], voltage_v: float) -> None:
        """The voltage now on a terminal: 0 for an output that is off."""
        with self._lock:
            if voltage_v == getattr(self, f"{terminal}_v"):
                return
            setattr(self, f"{terminal}_v", voltage_v)
            self.events.append(f"{terminal} {voltage_v:.3f}")
            self._amplified = None
            open_channel = self.gate_v > self.truth.amplifier.threshold_v + 1.5
            if self.wiring.has_gate and self.drain_v > 1 and open_channel:
                self.harm.append(f"{self.drain_v:g} V on the drain with the gate at {self.gate_v:g} V")

    def _quiescent_a(self) -> float:
        if self.wiring.has_drain and self.drain_v <= 1:
            return 0.0
        if not self.wiring.has_gate:
            return 0.1
        truth = self.truth.amplifier
        return truth.transconductance_a_per_v * max(self.gate_v - truth.threshold_v, 0.0)

    @property
    def _swing(self) -> float:
        """The saturated amplitude follows the drain voltage, and the small-signal gain does not."""
        nominal_v = self.wiring.nominal_drain_v
        return self.drain_v / nominal_v if nominal_v and self.drain_v > 1 else 1.0

    def drain_current_a(self) -> float:
        """Class AB: the quiescent current at low drive, rising with the output amplitude."""
        with self._lock:
            quiescent, output = self._quiescent_a(), self._output()
            if output is None or not quiescent or self._connection != "amplifier" or self.drain_v <= 1:
                return quiescent
            if self._drawn and self._drawn[0] is output and self._drawn[1] == quiescent:
                return self._drawn[2]
            top = self._amplifier.saturation_amplitude * self._swing
            full_a = top**2 * 1e-3 / (self.truth.amplifier.peak_efficiency * self.drain_v)
            mean_a = np.mean(np.hypot(quiescent, np.abs(output.samples) * (full_a / top)), dtype=float)
            self._drawn = output, quiescent, float(mean_a)
            return float(mean_a)

    def _output(self) -> _Signal | None:
        """The signal that enters the output path."""
        drive = self._drive
        if drive is None or self._connection == "sensor":
            return None
        if self._connection == "through":
            return drive
        if self._amplified is None:
            biased = self._quiescent_a() > 0
            samples = drive.samples * 0.03
            if biased:
                samples = self._amplifier(drive.samples / self._swing, drive.rate_hz) * self._swing
            self._amplified = _Signal(samples.astype(np.complex64), drive.rate_hz, drive.carrier_hz)
        return self._amplified

    def output_dbm(self) -> float:
        """The truth that a measurement is after: mean power at the amplifier's output connector."""
        with self._lock:
            output = self._output()
            return output.mean_dbm if output else -math.inf

    def _check_receiver(self) -> None:
        if output := self._output():
            loss_db = self.attenuation_db - float(self._output_path.gain_db(output.carrier_hz))
            if output.peak_dbm - loss_db > self.wiring.receiver_damage_dbm:
                self.harm.append(f"the receiver was given a peak of {output.peak_dbm - loss_db:.2f} dBm")

    def meter_dbm(self) -> float:
        """What a perfect power sensor reads where it is connected; -70 dBm is its own noise."""
        with self._lock:
            signal = self._drive if self._connection == "sensor" else self._output()
            if signal is None:
                return -70.0
            if self._connection != "sensor":
                signal = signal.through(self.wiring.meter_path)
            return 10 * math.log10(10 ** (signal.mean_dbm / 10) + 1e-7)

    def _channel(self) -> Channel | None:
        if self.truth.channel == "rayleigh":
            rng = np.random.default_rng([self.truth.seed, self._sweep])
            return rayleigh_channel(rng, self.truth.tap_interval_s)
        return doubly_dispersive_channel() if self.truth.channel == "doubly-dispersive" else None

    def _arriving(self, centre_hz: float, rate_hz: float, count: int, rng: np.random.Generator) -> Complex:
        """The signal at the receiver's connector, as its own clock and oscillator see it."""
        with self._lock:
            output, truth, attenuation_db = self._output(), self.truth, self.attenuation_db
        total = np.zeros(count, np.complex64)
        if output is None or abs(output.carrier_hz - centre_hz) > rate_hz / 2:
            return total
        ripple_db: float | Real = 0.0
        if truth.ripple_db:
            ripple_db = truth.ripple_db * np.cos(2 * np.pi * output.frequencies_hz / truth.ripple_period_hz)
        signal = output.through(self._output_path, ripple_db + truth.receiver_error_db - attenuation_db)
        step = signal.rate_hz / rate_hz / (1 + truth.clock_offset_ppm * 1e-6)
        anywhere = rng.uniform(0, len(signal.samples))
        start = (anywhere if truth.random_start else 0.0) - truth.delay_s * signal.rate_hz
        offset_hz = signal.carrier_hz - centre_hz + truth.frequency_offset_hz
        channel = self._channel()
        paths = (channel.gains, channel.delays_s, channel.dopplers_hz) if channel else ([1], [0], [0])
        for gain, delay_s, doppler_hz in zip(*paths, strict=True):
            echo = resample(signal.samples, start - delay_s * signal.rate_hz, step, count, periodic=True)
            total += echo * tone((offset_hz + doppler_hz) / rate_hz, count) * complex(gain)
        return total * impairments.phase_noise(count, rate_hz, truth, rng)

    def receive(
        self, centre_hz: float, rate_hz: float, count: int, full_scale_dbm: float
    ) -> tuple[Complex, bool]:
        """What an IQ receiver digitises, in √mW, and whether its ADC clipped. Each rail is at full scale."""
        rng = self.rng()
        arriving = self._arriving(centre_hz, rate_hz, count, rng)
        return impairments.digitise(arriving, rate_hz, full_scale_dbm, self.truth, rng)

    def receive_rf(
        self, rate_hz: float, count: int, rng: np.random.Generator | None = None, if_hz: float | None = None
    ) -> Real:
        """Volts across a 50 Ω oscilloscope input. The emulator adds its own noise, codes and clipping.

        A lossless mixer moves the carrier to ``if_hz``; a negative one inverts the spectrum.
        """
        with self._lock:
            carrier_hz = self._drive.carrier_hz if self._drive else 0.0
        envelope = self._arriving(carrier_hz, rate_hz, count, rng or self.rng())
        return (envelope * tone((if_hz or carrier_hz) / rate_hz, count)).real * np.float32(_VOLTS_PER_ROOT_MW)
