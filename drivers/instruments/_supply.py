"""What SCPI supplies have in common: polarity, ranges, and settings that are read back."""

from abc import ABC, abstractmethod

from pydantic import Field

from drivers.context import Context
from drivers.roles import UnsupportedError
from drivers.scpi.instrument import ScpiInstrument
from drivers.scpi.session import ScpiSettings
from drivers.settings import SupplySettings

_TOLERANCE = {"VOLT": 0.0051, "CURR": 0.0011}  # the coarsest models set 10 mV and 1 mA


class ScpiSupplySettings(SupplySettings, ScpiSettings):
    model: str = Field("", pattern=r"^[A-Z0-9]*$")  # if given, no other is accepted; --mock acts this one


class ScpiSupply(ScpiInstrument, ABC):
    def __init__(self, settings: ScpiSupplySettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._channel = settings.channel
        self._sign = -1.0 if settings.reversed_leads else 1.0
        advice = "Check the address and the bench file."
        try:
            if not self._model.startswith(settings.model):
                raise self._scpi.error(f"it is a {self._model}, not a {settings.model}", advice)
            if self._channel > self._outputs():
                raise self._scpi.error(f"the {self._model} has no output {self._channel}", advice)
        except BaseException:
            self.close()
            raise

    @abstractmethod
    def _outputs(self) -> int: ...

    @abstractmethod
    def _is_negative(self) -> bool:
        """Whether this output is the model's negative one."""

    @abstractmethod
    def _address(self, header: str, argument: str = "") -> str:
        """The message that applies ``VOLT``, ``CURR?``, ``MEAS:VOLT?``, ``OUTP`` and so on to this output."""

    @abstractmethod
    def _ties(self) -> list[str]:
        """The modes now on that make this output follow another."""

    def _most(self, quantity: str) -> float:
        if quantity not in self._limits:  # which end of a negative range is MAX differs
            ends = (self._scpi.number(self._address(f"{quantity}?", end)) for end in ("MIN", "MAX"))
            self._limits[quantity] = max(map(abs, ends))
        return self._limits[quantity]

    def _check_voltage(self, voltage_v: float) -> None:
        end_v = self._most("VOLT") * self._sign * (-1 if self._is_negative() else 1)
        advice = f"Check channel = {self._channel} and reversed_leads."
        self._require("a voltage", voltage_v, min(end_v, 0), max(end_v, 0), "V", advice)

    def _check_current(self, current_a: float) -> None:
        self._require("a current", current_a, 0, self._most("CURR"), "A", f"Check channel = {self._channel}.")

    def check(self, voltage_v: float, current_a: float) -> None:
        self._scpi.try_joining()
        self._check_voltage(voltage_v)
        self._check_current(current_a)
        if ties := self._ties():
            raise UnsupportedError(
                f"{self._name}: output {self._channel} of the {self._model} is tied to another by "
                f"{' and '.join(ties)}, so it cannot be sequenced. Turn that off on the supply."
            )

    def _program(self, quantity: str, value: float) -> float:
        # Nothing is joined here, since a shutdown comes this way.
        self._scpi.command(self._address(quantity, f"{value + 0.0:.4f}"))
        found = self._scpi.number(self._address(f"{quantity}?"))
        near = abs(found - value) <= _TOLERANCE[quantity]
        self._scpi.require(near, f"{quantity} of output {self._channel} reads {found:g}, not {value:g}")
        return found

    def set_current_limit(self, current_a: float) -> None:
        self._check_current(current_a)
        self._state["current_limit_a"] = self._program("CURR", current_a)

    def set_voltage(self, voltage_v: float) -> None:
        if voltage_v:
            self._check_voltage(voltage_v)
        self._state["voltage_v"] = self._program("VOLT", voltage_v * self._sign) * self._sign + 0.0

    def set_output(self, on: bool) -> None:
        if on:
            self._switch(True)
        else:
            self._scpi.insist(lambda: self._switch(False))

    def _switch(self, on: bool) -> None:
        command = self._address("OUTP", "ON" if on else "OFF")
        self._scpi.write(command)
        if on:  # nothing in the error queue may get in the way of switching off
            self._scpi.raise_errors(command)
        if self.is_on() != on:
            raise self._scpi.error(f"output {self._channel} did not switch {'on' if on else 'off'}")

    def is_on(self) -> bool:
        self._state["on"] = on = self._scpi.flag(self._address("OUTP?"))
        return on

    def measure_voltage_v(self) -> float:
        voltage_v = self._scpi.number(self._address("MEAS:VOLT?"))
        return (-abs(voltage_v) if self._is_negative() else voltage_v) * self._sign + 0.0

    def measure_current_a(self) -> float:
        return abs(self._scpi.number(self._address("MEAS:CURR?")))
