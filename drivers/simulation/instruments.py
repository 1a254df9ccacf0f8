"""Ideal instruments that fill each role straight from the simulated world."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from drivers.roles import Capture, InstrumentError, ReadBack, UnsupportedError
from drivers.settings import (
    AttenuatorSettings,
    InstrumentSettings,
    PowerMeterSettings,
    ReceiverSettings,
    SourceSettings,
    SupplySettings,
)
from drivers.simulation.impairments import quantise
from drivers.simulation.world import World
from waveforms.arrays import Complex
from waveforms.resample import USABLE_FRACTION


class _Simulated:
    def __init__(self, settings: InstrumentSettings, world: World, name: str) -> None:
        self._world, self._name = world, name
        self._state: ReadBack = {}

    def identity(self) -> str:
        return f"frfdm-testbed,simulated {self._name}"

    def read_back(self) -> ReadBack:
        return dict(self._state)

    def close(self) -> None:
        """There is no connection to let go of."""


class SimSource(_Simulated):
    Settings = SourceSettings
    _MAX_PEAK_DBM = 40.0
    _samples: Complex | None = None

    def check(self, frequency_hz: float, sample_rate_hz: float, samples: int, peak_dbm: float) -> None:
        if peak_dbm > self._MAX_PEAK_DBM:
            raise UnsupportedError(f"source: a peak of {peak_dbm:.1f} dBm is over its {self._MAX_PEAK_DBM:g}")

    def load(self, samples: Complex, sample_rate_hz: float, frequency_hz: float) -> None:
        self.rf_off()
        codes = quantise(samples, 1.001 * float(np.abs(samples).max()), self._world.truth.dac_bits)
        self._samples = codes / math.sqrt(np.mean(np.abs(codes) ** 2, dtype=float))
        self._state = {"frequency_hz": frequency_hz, "sample_rate_hz": sample_rate_hz}

    def set_level(self, level_dbm: float) -> float:
        self._state["level_dbm"] = level_dbm
        return level_dbm

    def rf_on(self) -> None:
        if self._samples is None or "level_dbm" not in self._state:
            raise InstrumentError("source: RF on needs a waveform and a level")
        level, rate, carrier = (
            float(self._state[k]) for k in ("level_dbm", "sample_rate_hz", "frequency_hz")
        )
        self._world.play(self._samples * 10 ** (level / 20), rate, carrier)

    def rf_off(self) -> None:
        self._world.stop()

    def faults(self) -> int:
        return 0


class SimReceiverSettings(ReceiverSettings):
    sample_rate_hz: float | None = Field(default=None, gt=0)  # a capture rate other than the frame's


class SimReceiver(_Simulated):
    Settings = SimReceiverSettings

    def __init__(self, settings: SimReceiverSettings, world: World, name: str) -> None:
        super().__init__(settings, world, name)
        self._fixed_rate_hz = settings.sample_rate_hz
        self._state = {"full_scale_dbm": 10.0}

    def check(self, frequency_hz: float, sample_rate_hz: float, duration_s: float) -> None:
        if (count := duration_s * (self._fixed_rate_hz or sample_rate_hz)) > 1e8:
            raise UnsupportedError(f"receiver: {count:.3g} samples are over its 1e8; use fewer blocks")

    def tune(self, frequency_hz: float, sample_rate_hz: float) -> None:
        self._state |= {"frequency_hz": frequency_hz, "sample_rate_hz": self._fixed_rate_hz or sample_rate_hz}

    def set_range(self, peak_dbm: float) -> float:
        self._state["full_scale_dbm"] = full_scale_dbm = float(min(max(math.ceil(peak_dbm), -60), 10))
        return full_scale_dbm

    def capture(self, duration_s: float) -> Capture:
        centre, rate, top = (
            float(self._state[k]) for k in ("frequency_hz", "sample_rate_hz", "full_scale_dbm")
        )
        samples, clipped = self._world.receive(centre, rate, math.ceil(duration_s * rate), top)
        return Capture(samples, rate, USABLE_FRACTION * rate, clipped)


class SimSupply(_Simulated):
    Settings = SupplySettings

    def __init__(self, settings: SupplySettings, world: World, name: str) -> None:
        super().__init__(settings, world, name)
        self._terminal: Literal["gate", "drain"] = "gate" if name == "gate" else "drain"
        self._state = {"voltage_v": 0.0, "current_limit_a": 0.0, "on": False}

    def check(self, voltage_v: float, current_a: float) -> None:
        if abs(voltage_v) > 100 or current_a > 50:
            raise UnsupportedError(f"{self._name}: {voltage_v:g} V at {current_a:g} A is over 100 V or 50 A")

    def set_current_limit(self, current_a: float) -> None:
        self._state["current_limit_a"] = current_a

    def set_voltage(self, voltage_v: float) -> None:
        self._state["voltage_v"] = voltage_v
        self._world.set_bias(self._terminal, self._given_v())

    def set_output(self, on: bool) -> None:
        self._state["on"] = on
        self._world.set_bias(self._terminal, self._given_v())

    def is_on(self) -> bool:
        return bool(self._state["on"])

    def _given_v(self) -> float:
        return float(self._state["voltage_v"]) if self.is_on() else 0.0

    def measure_voltage_v(self) -> float:
        """In constant current the voltage falls, here as it would across a resistor."""
        return self._given_v() * (self.measure_current_a() / self._demand_a() if self.is_limiting() else 1.0)

    def _demand_a(self) -> float:
        return self._world.drain_current_a() if self._terminal == "drain" and self.is_on() else 0.0

    def measure_current_a(self) -> float:
        return min(self._demand_a(), float(self._state["current_limit_a"]))

    def is_limiting(self) -> bool:
        return self._demand_a() > float(self._state["current_limit_a"])


class SimAttenuator(_Simulated):
    Settings = AttenuatorSettings

    def __init__(self, settings: AttenuatorSettings, world: World, name: str) -> None:
        super().__init__(settings, world, name)
        self._max_db = settings.max_db

    def set_attenuation(self, attenuation_db: float) -> float:
        if not 0 <= attenuation_db <= self._max_db:
            raise UnsupportedError(f"attenuator: {attenuation_db:g} dB is outside 0 to {self._max_db:g} dB")
        self._state["attenuation_db"] = step_db = math.ceil(attenuation_db * 4) / 4
        self._world.set_attenuation(step_db)
        return step_db


class SimPowerMeter(_Simulated):
    Settings = PowerMeterSettings

    def zero(self) -> None:
        self._state["zeroed"] = True

    def read_dbm(self, frequency_hz: float) -> float:
        self._state["frequency_hz"] = frequency_hz
        return self._world.meter_dbm()
