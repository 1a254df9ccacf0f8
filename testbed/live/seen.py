"""What one burst showed of the amplifier's output, to the receiver and to the power sensor."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.live.safety import Chain, Signal
from testbed.records import Burst
from waveforms.metrics import db
from waveforms.receiver.sighting import sight

_SENSOR_FLOOR_DBM = -40.0  # under this a thermal sensor shows its own noise


@dataclass(frozen=True, kw_only=True)
class Seen:
    """Levels are referred to the amplifier's output through the declared paths."""

    input_dbm: float
    crest_db: float
    found: bool
    overranged: bool  # the receiver's levels are then the least that they can be
    fading: bool
    receiver_dbm: float
    peak_dbm: float
    likely_peak_dbm: float  # of the whole loop, of which a probe sees only a part
    noise_dbm: float
    total_dbm: float
    stray_dbm: float
    sensor_dbm: float | None  # None without a sensor, or under its floor
    sensor_floor_dbm: float | None
    confirmed: bool  # the sensor reads what the receiver does, which its noise would hardly do

    @classmethod
    def of(cls, burst: Burst, signal: Signal, chain: Chain, frequency_hz: float) -> Self:
        found = sight(burst.capture, burst.sample_rate_hz, burst.usable_bandwidth_hz, signal.likeness)
        in_band = np.abs(burst.response_hz) <= signal.likeness.width_hz / 2
        gain_db = db(float(np.mean(10 ** (burst.response_db[in_band] / 10))))
        sensor_dbm = floor_dbm = None
        if burst.meter_dbm is not None and chain.meter_path:
            floor_dbm = _SENSOR_FLOOR_DBM - float(chain.meter_path.gain_db(frequency_hz))
            sensor_dbm = burst.meter_dbm if burst.meter_dbm > floor_dbm else None
        return cls(
            input_dbm=burst.input_dbm,
            crest_db=signal.crest_db,
            found=found.found,
            overranged=burst.overrange,
            fading=found.fading,
            receiver_dbm=db(found.power) - gain_db,
            peak_dbm=db(found.peak) - gain_db,
            likely_peak_dbm=db(found.likely_peak) - gain_db,
            noise_dbm=db(found.noise) - gain_db,
            total_dbm=db(found.total) - gain_db,
            stray_dbm=db(found.stray) - gain_db,
            sensor_dbm=sensor_dbm,
            sensor_floor_dbm=floor_dbm,
            confirmed=burst.meter_dbm is not None and abs(burst.meter_dbm - db(found.power) + gain_db) < 1,
        )

    @property
    def measured_dbm(self) -> float | None:
        """The receiver's figure, if it has one."""
        return self.receiver_dbm if self.found and not self.overranged else None

    @property
    def output_dbm(self) -> float | None:
        return self.measured_dbm if self.sensor_dbm is None else self.sensor_dbm

    @property
    def input_peak_dbm(self) -> float:
        return self.input_dbm + self.crest_db
