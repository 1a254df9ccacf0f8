"""Any SCPI power meter, by the commands in the bench file."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from drivers.context import Context
from drivers.instruments._described import Command, Described, DescribedSettings, Query, Setter
from drivers.settings import PowerMeterSettings


class DescribedMeterSettings(DescribedSettings, PowerMeterSettings):
    read_power: Query  # which starts a new measurement
    unit: Literal["dBm", "W"]
    set_frequency: Setter | None = None
    get_frequency: Query | None = None
    zero: Command | None = None
    zero_s: float = Field(25.0, ge=0, le=30)  # how long it may stay silent while zeroing

    @model_validator(mode="after")
    def _read_back(self) -> Self:
        if (self.set_frequency is None) != (self.get_frequency is None):
            raise ValueError("set_frequency and get_frequency go together")
        return self


class DescribedMeter(Described):
    Settings = DescribedMeterSettings

    def __init__(self, settings: DescribedMeterSettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._settings = settings

    def check(self, frequency_hz: float) -> None:
        """Raise unless it can be set up for this carrier. No reading is taken."""
        self._set_up()
        self._keep("frequency", lambda: self._tune(frequency_hz), frequency_hz)

    def zero(self) -> None:
        self._set_up()
        if self._settings.zero:
            command = self._write(self._settings.zero)
            self._scpi.query("*OPC?", self._settings.zero_s)
            self._scpi.raise_errors(command)
            self._state["zeroed"] = True

    def read_dbm(self, frequency_hz: float) -> float:
        keys = self._settings
        self.check(frequency_hz)
        reading = self._number(keys.read_power, keys.unit)
        self._scpi.raise_errors(query := keys.spell(keys.read_power))
        # A meter that answers in dBm, taken for watts, would read as no power at all.
        if keys.unit == "W" and reading < -1e-3:
            raise self._scpi.error(
                f"{query} gave {reading:g}, which cannot be watts", "Check unit and setup."
            )
        if keys.unit == "dBm" and 0 < abs(reading) < 1e-4:
            raise self._scpi.error(
                f"{query} gave {reading:g}, which looks like watts", "Check unit and setup."
            )
        if keys.unit == "dBm":
            return reading
        return 10 * math.log10(reading) + 30 if reading > 0 else -math.inf

    def _tune(self, frequency_hz: float) -> None:
        setter, query = self._settings.set_frequency, self._settings.get_frequency
        if setter and query:
            found_hz = self._program(setter, query, f"{frequency_hz:.0f}", "Hz", 1e-4 * frequency_hz)
            self._state["frequency_hz"] = found_hz
