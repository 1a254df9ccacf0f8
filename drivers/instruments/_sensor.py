"""What average-power sensors have in common."""

import math
from abc import ABC, abstractmethod

from pydantic import Field

from drivers.context import Context
from drivers.scpi.instrument import ScpiInstrument
from drivers.scpi.session import ScpiSettings
from drivers.settings import PowerMeterSettings


class SensorSettings(PowerMeterSettings, ScpiSettings):
    averages: int = Field(16, ge=1, le=256)
    zero_s: float = Field(25.0, ge=0, le=30)  # how long it may stay silent while zeroing


class Sensor(ScpiInstrument, ABC):
    Settings = SensorSettings
    _READING_S = 0.05  # each of the averages

    def __init__(self, settings: SensorSettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._settings = settings

    @abstractmethod
    def _prepare(self) -> None:
        """Single readings in watts, without offset or duty-cycle correction."""

    def check(self, frequency_hz: float) -> None:
        """Raise unless it can be set up for this carrier. No reading is taken."""
        self._keep_prepared(self._prepare)
        self._require_hz("a carrier", frequency_hz, "SENS:FREQ")
        self._keep("frequency", lambda: self._tune(frequency_hz), frequency_hz)

    def zero(self) -> None:
        self._keep_prepared(self._prepare)
        self._scpi.run("CAL:ZERO:AUTO ONCE", self._settings.zero_s)
        self._state["zeroed"] = True

    def read_dbm(self, frequency_hz: float) -> float:
        self.check(frequency_hz)
        duration_s = self._settings.averages * self._READING_S
        with self._scpi.running("INIT:IMM", "FETC?", *self._scpi.error_queries, duration_s=duration_s):
            watts = self._scpi.number("FETC?")
            self._scpi.raise_errors("FETC?")
        return 10 * math.log10(watts) + 30 if watts > 0 else -math.inf

    def _tune(self, frequency_hz: float) -> None:
        found_hz = self._scpi.set("SENS:FREQ", frequency_hz)
        if not math.isclose(found_hz, frequency_hz, rel_tol=1e-4):
            raise self._scpi.error(f"it corrects for {found_hz:g} Hz, not {frequency_hz:g} Hz")
        self._state |= {"frequency_hz": found_hz, "averages": self._settings.averages}
