"""The LO leakage of a source whose level is set in its samples. It does not fall with the level, so beside a weak
burst the sensor and the receiver would take it for gain. A burst of zeros shows it alone.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from testbed.live.control import Controller
from testbed.live.safety import Chain, Signal, downstream
from testbed.live.seen import Seen
from testbed.records import Burst
from waveforms.arrays import Complex
from waveforms.metrics import db, mean_power
from waveforms.resample import tone

_MOST_DBFS = -30.0  # more than this is not a sound radio's leakage
_UNDER_SATURATION_DB = 10.0  # nearer, the amplifier would not add it to the signal linearly
_UNDER_DAMAGE_DB = 24.0  # a signal that it hides, one step higher and at its peak, must still harm nothing
_SENSOR_NOISE_DBM = -50.0  # a tenth of the least reading that the checks rely on
_NEGLIGIBLE = 1e-3  # of the power beside it
_NEGLIGIBLE_DB = 0.05
_CLOCK_ERROR = 50e-6  # between the source's LO and the receiver's
_DRIFT = 2e-6  # of that error, during a run
_BLOCKS = 4  # in a look: short enough to follow phase noise, long enough to take none of the signal


def milliwatts(dbm: float) -> float:
    return float(10 ** (dbm / 10))


def _strongest_line(samples: Complex, rate_hz: float, near_hz: float, within_hz: float) -> float:
    size = fft.next_fast_len(8 * len(samples))
    frequencies_hz, power = (
        fft.fftfreq(size, 1 / rate_hz),
        np.abs(fft.fft(samples - samples.mean(), size)) ** 2,
    )
    return float(frequencies_hz[np.argmax(power * (np.abs(frequencies_hz - near_hz) <= within_hz))])


def _line(samples: Complex, cycles: float, block: int, most: float = math.inf) -> Complex:
    """The part of the samples at this frequency, with an amplitude of at most ``most``. DC is not part of it."""
    turn, edges = tone(cycles, len(samples)), np.arange(0, max(len(samples) - block, 0) + 1, block)
    lengths = np.diff(edges, append=len(samples))
    amplitudes = np.add.reduceat((samples - samples.mean()) * np.conj(turn), edges) / lengths
    amplitudes *= np.minimum(most / (np.abs(amplitudes) + 1e-30), 1)
    return np.asarray(np.repeat(amplitudes, lengths) * turn, np.complex64)


@dataclass(frozen=True)
class Leakage:
    """At the amplifier's output. It is only what came with the burst of zeros, so an oscillation is no part of it."""

    sensor_mw: float = 0.0
    line_mw: float = 0.0  # in the capture
    line_hz: float = 0.0

    @classmethod
    def measure(cls, control: Controller, signal: Signal, frequency_hz: float) -> Self:
        """With ``signal`` loaded on a ``control.radio``."""
        assert control.radio
        chain, meter_path = control.chain, control.chain.meter_path
        output_db = chain.output_gain_db(frequency_hz)
        control.set_range(most_leakage_dbm(control, frequency_hz) + output_db + 6, control.drive(0.0))
        offset_hz = control.radio.lo_offset_hz
        within_hz = _CLOCK_ERROR * frequency_hz
        in_capture = abs(offset_hz) < signal.sample_rate_hz / 2 + within_hz

        def sensed_mw() -> float:
            if not (control.meter and meter_path):
                return 0.0
            return milliwatts(control.meter.read_dbm(frequency_hz) - float(meter_path.gain_db(frequency_hz)))

        control.radio.hush()  # for a radio that leaks while it is idle
        before_mw = sensed_mw()
        before = control.receiver.capture(signal.likeness.look_s) if in_capture else None
        with control.leaking():
            during = control.capture(signal.likeness.look_s) if in_capture else None
            sensor_mw = sensed_mw() - before_mw
        if not meter_path or sensor_mw < milliwatts(
            _SENSOR_NOISE_DBM - float(meter_path.gain_db(frequency_hz))
        ):
            sensor_mw = 0.0
        if before is None or during is None or during.overrange:
            return cls(sensor_mw)
        rate_hz = during.sample_rate_hz
        line_hz = _strongest_line(during.samples, rate_hz, offset_hz, within_hz)
        off_mw, on_mw = (
            mean_power(_line(each.samples, line_hz / rate_hz, _block(signal, rate_hz)))
            for each in (before, during)
        )
        return cls(
            sensor_mw, max(on_mw - off_mw, 0.0) * milliwatts(control.attenuation_db - output_db), line_hz
        )

    @property
    def output_dbm(self) -> float:
        return db(max(self.sensor_mw, self.line_mw, 1e-30))

    def headroom_db(self, chain: Chain) -> float:
        """How far under the amplifier's input limit a peak has to stay, since the leakage adds to it."""
        ratings = chain.bench.amplifier
        share = 10 ** ((self.output_dbm - ratings.gain_db - ratings.max_input_dbm) / 20)
        headroom_db = -20 * math.log10(max(1 - share, 1e-6))
        return headroom_db if headroom_db > _NEGLIGIBLE_DB else 0.0

    def _buries(self, burst: Burst) -> bool:
        return burst.meter_dbm is not None and milliwatts(burst.meter_dbm) < 2 * self.sensor_mw

    def off_the_sensor(self, burst: Burst) -> Burst:
        """With the sensor's reading of the signal alone, or with none if that is the smaller part."""
        if burst.meter_dbm is None or not self.sensor_mw:
            return burst
        meter_dbm = None if self._buries(burst) else db(milliwatts(burst.meter_dbm) - self.sensor_mw)
        return replace(burst, meter_dbm=meter_dbm)

    def seen(self, burst: Burst, signal: Signal, chain: Chain, frequency_hz: float) -> Seen:
        """What the burst showed of the signal. The leakage can take from it no more than was measured."""
        alone, rate_hz = self.off_the_sensor(burst), burst.sample_rate_hz
        line_mw = self.line_mw * milliwatts(
            float(np.interp(self.line_hz, burst.response_hz, burst.response_db))
        )
        if line_mw > _NEGLIGIBLE * mean_power(burst.capture):
            look = burst.capture[: math.ceil(signal.likeness.look_s * rate_hz)]
            line_hz = _strongest_line(look, rate_hz, self.line_hz, _DRIFT * frequency_hz)
            line = _line(burst.capture, line_hz / rate_hz, _block(signal, rate_hz), 1.1 * line_mw**0.5)
            alone = replace(alone, capture=burst.capture - line)
        seen = Seen.of(alone, signal, chain, frequency_hz)
        if alone.capture is not burst.capture:  # what follows the amplifier gets the peaks of both
            whole = Seen.of(burst, signal, chain, frequency_hz)
            seen = replace(seen, likely_peak_dbm=max(seen.likely_peak_dbm, whole.likely_peak_dbm))
        return replace(seen, sensor_floor_dbm=burst.meter_dbm) if self._buries(burst) else seen


def _block(signal: Signal, rate_hz: float) -> int:
    return math.ceil(signal.likeness.look_s * rate_hz / _BLOCKS)


def most_leakage_dbm(control: Controller, frequency_hz: float) -> float:
    """At the amplifier's output: the most that the checks may put down to the source."""
    assert control.radio
    chain, ratings = control.chain, control.chain.bench.amplifier
    return min(
        control.radio.full_scale_dbm + _MOST_DBFS + chain.input_gain_db(frequency_hz) + ratings.gain_db,
        ratings.saturation_dbm - _UNDER_SATURATION_DB,
        *(part.output_dbm - _UNDER_DAMAGE_DB for part in downstream(chain, frequency_hz)),
    )
