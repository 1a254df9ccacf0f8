"""Keysight E36311A, E36312A, E36313A, E36233A and E36234A supplies, and the older E3631A.

The E3631A has one switch for its three outputs. There an output is "off" when it is programmed to 0 V: its
voltage is held back until it is switched on, and the real switch opens when the last output goes off.
"""

from contextlib import AbstractContextManager, nullcontext

from drivers.context import Context
from drivers.instruments._supply import ScpiSupply, ScpiSupplySettings
from drivers.scpi.session import Dialect

_CONSTANT_CURRENT = 1  # alone, or with the constant-voltage bit for a fault


class KeysightE36xx(ScpiSupply):
    Settings = ScpiSupplySettings
    DIALECT = Dialect(
        "a Keysight E3631A, E3631xA, E36233A or E36234A",
        r"(Agilent|Keysight|Hewlett)[^,]*,E36(31|31[123]|23[34])A",
        serial_greeting="SYST:REM",
        joins_queries=True,
    )

    def __init__(self, settings: ScpiSupplySettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._one_switch = self._model == "E3631A"
        if self._one_switch:  # each of its questions follows a selection
            self._scpi.may_join = False
        self._held_v: float | None = None  # what to give once switched on, as the amplifier sees it
        # Outputs that are on although at 0 V, known to every driver of this supply.
        self._live: set[int] = self._scpi.notes.setdefault("live outputs", set())

    def _outputs(self) -> int:
        return 2 if self._model.startswith("E362") else 3

    def _is_negative(self) -> bool:
        return self._model in ("E3631A", "E36311A") and self._channel == 3

    def _select(self, channel: int) -> None:
        """Confirmed each time: a lost selection would put the drain's voltage on the gate."""
        self._scpi.write(f"INST:NSEL {channel}")
        with self._scpi.strict():
            self._scpi.verify({"INST:NSEL": channel})

    def _address(self, header: str, argument: str = "") -> str:
        if not self._one_switch:
            return f"{header} {argument}{',' if argument else ''}(@{self._channel})"
        self._select(self._channel)
        return f"{header} {argument}".strip()

    def _ties(self) -> list[str]:
        ties = []
        if self._channel > self._outputs() - 2:  # the last two can work as a pair
            if self._scpi.flag("OUTP:TRAC?"):
                ties.append("tracking")
            if self._model not in ("E3631A", "E36311A") and self._scpi.query("OUTP:PAIR?").upper() != "OFF":
                ties.append("series or parallel operation")
        if self._model not in ("E3631A", "E36311A"):
            coupled = self._scpi.query("OUTP:COUP:CHAN?").upper()
            if "ALL" in coupled or f"CH{self._channel}" in coupled:
                ties.append("on/off coupling")
        return ties

    def _limiting_queries(self) -> list[str]:
        guards = () if self._one_switch else ("CURR", "VOLT")
        trips = (self._address(f"{guard}:PROT:TRIP?") for guard in guards)
        return [f"STAT:QUES:INST:ISUM{self._channel}:COND?", *trips]

    def is_limiting(self) -> bool:
        regulation, *trips = self._limiting_queries()
        with self._scpi.together(regulation, *trips):
            return bool(int(self._scpi.number(regulation)) & _CONSTANT_CURRENT) or any(
                map(self._scpi.flag, trips)
            )

    def reading_together(self, *, current: bool, voltage: bool) -> AbstractContextManager[None]:
        if not self._scpi.joins:
            return nullcontext()
        wanted = (("MEAS:CURR?", current), ("MEAS:VOLT?", voltage))
        meters = [self._address(query) for query, asked in wanted if asked]
        return self._scpi.together(*meters, *self._limiting_queries())

    def _programmed_v(self, channel: int) -> float:
        self._select(channel)
        return self._scpi.number("VOLT?")

    def is_on(self) -> bool:
        if not self._one_switch:
            return super().is_on()
        if not self._scpi.flag("OUTP?"):
            self._live.clear()
        elif self._programmed_v(self._channel):
            self._live.add(self._channel)
        self._state["on"] = on = self._channel in self._live
        return on

    def set_voltage(self, voltage_v: float) -> None:
        if self._one_switch and not self.is_on():
            self._check_voltage(voltage_v)
            self._state["voltage_v"] = voltage_v
        else:
            super().set_voltage(voltage_v)
        self._held_v = voltage_v

    def _switch(self, on: bool) -> None:
        if not self._one_switch:
            super()._switch(on)
        elif on:
            self._raise_output()
        else:
            self._lower_output()

    def _raise_output(self) -> None:
        if not self._scpi.flag("OUTP?"):
            self._live.clear()
            for channel in (1, 2, 3):  # or closing the switch would bring up whatever they were left at
                self._select(channel)
                self._scpi.configure({"VOLT": 0})
            self._scpi.configure({"OUTP": True})
        if self._held_v is not None:
            self._program("VOLT", self._held_v * self._sign)
        self._live.add(self._channel)
        self._state["on"] = True

    def _lower_output(self) -> None:
        self._scpi.write(self._address("VOLT", "0"))
        self._scpi.verify({"VOLT": 0})
        self._live.discard(self._channel)
        self._state["on"] = False
        if not self._live and not any(self._programmed_v(channel) for channel in (1, 2, 3)):
            self._scpi.write("OUTP 0")
            self._scpi.verify({"OUTP": False})
