"""Any SCPI supply, by the commands in the bench file."""

import re
from typing import Self

from pydantic import Field, model_validator

from drivers.context import Context
from drivers.instruments._described import Command, Described, DescribedSettings, Query, Setter
from drivers.roles import UnsupportedError
from drivers.settings import SupplySettings

_WITHIN_V, _WITHIN_A = 0.0051, 0.0011  # for a supply that sets 10 mV and 1 mA
_RESETS = re.compile(r"\*RST|\*RCL|SYST\w*:PRES", re.IGNORECASE)
_OWN_TO_AN_OUTPUT = (
    *("set_voltage", "get_voltage", "set_current_limit", "get_current_limit"),
    *("output_on", "output_off", "get_output", "measure_voltage", "measure_current"),
)


class DescribedSupplySettings(DescribedSettings, SupplySettings):
    max_v: float  # negative for a negative output
    max_a: float = Field(gt=0)
    set_voltage: Setter
    get_voltage: Query
    set_current_limit: Setter
    get_current_limit: Query
    output_on: Command
    output_off: Command
    get_output: Query
    measure_voltage: Query
    measure_current: Query

    @property
    def commands(self) -> dict[str, str]:
        return {key: self.spell(getattr(self, key), "…").upper() for key in _OWN_TO_AN_OUTPUT}

    @model_validator(mode="after")
    def _sound(self) -> Self:
        keys_by_command: dict[str, str] = {}
        for key, command in self.commands.items():
            if (other := keys_by_command.setdefault(command, key)) != key:
                raise ValueError(f"{other} and {key} are the same command")
        if any(map(_RESETS.search, [*self.setup, *self.commands.values()])):
            raise ValueError("a supply is never reset, since the gate could go off with the drain on")
        return self


class DescribedSupply(Described):
    Settings = DescribedSupplySettings

    def __init__(self, settings: DescribedSupplySettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._settings, self._sign = settings, -1.0 if settings.reversed_leads else 1.0
        self._switched_on = False
        self._outputs: dict[str, dict[str, str]] = self._scpi.notes.setdefault("described outputs", {})
        self._outputs[name] = settings.commands

    def _check_range(self, voltage_v: float, current_a: float) -> None:
        end_v, advice = self._settings.max_v * self._sign, "Check max_v, max_a and reversed_leads."
        self._require("a voltage", voltage_v, min(end_v, 0), max(end_v, 0), "V", advice)
        self._require("a current", current_a, 0, self._settings.max_a, "A", advice)

    def check(self, voltage_v: float, current_a: float) -> None:
        self._check_range(voltage_v, current_a)
        own = self._settings.commands
        for other, commands in self._outputs.items():
            if other != self._name and (same := [key for key in own if own[key] == commands[key]]):
                raise UnsupportedError(
                    f"{self._name}: its {same[0]} is also the {other}'s, so the two cannot be sequenced. "
                    "Each command has to name its output, as with {channel}."
                )
        # A shutdown will need these, so a mistyped one has to show before anything is on.
        self._set_up()
        self.is_on()
        self.measure_voltage_v()
        self.measure_current_a()
        self._number(self._settings.get_voltage, "V")
        self._number(self._settings.get_current_limit, "A")

    def set_current_limit(self, current_a: float) -> None:
        self._check_range(0, current_a)
        keys = self._settings
        self._state["current_limit_a"] = self._program(
            keys.set_current_limit, keys.get_current_limit, f"{current_a + 0.0:.3f}", "A", _WITHIN_A
        )

    def set_voltage(self, voltage_v: float) -> None:
        self._check_range(voltage_v, 0)
        keys, value = self._settings, f"{voltage_v * self._sign + 0.0:.3f}"
        found_v = self._program(keys.set_voltage, keys.get_voltage, value, "V", _WITHIN_V)
        self._state["voltage_v"] = found_v * self._sign + 0.0

    def set_output(self, on: bool) -> None:
        if on:
            self._prove_off()
            self._command(self._settings.output_on)
            self._confirm(True)
        else:
            self._scpi.insist(self._switch_off)

    def _prove_off(self) -> None:
        """An output goes on only if the supply knows the command that will switch it off."""
        if self._settings.get_error and not self.is_on():
            self._keep("off is known", lambda: self._command(self._settings.output_off))

    def _switch_off(self) -> None:
        """The error queue is left alone: nothing in it may get in the way."""
        if not self._scpi.applied.get(f"{self._name} setup"):
            for text in self._settings.setup:
                self._write(text)
        self._write(self._settings.output_off)
        self._confirm(False)

    def _confirm(self, on: bool) -> None:
        if self.is_on() != on:
            advice = f"Check output_{'on' if on else 'off'} and get_output in the bench file."
            raise self._scpi.error(f"its output did not switch {'on' if on else 'off'}", advice)
        self._switched_on = on

    def is_on(self) -> bool:
        self._state["on"] = on = self._scpi.flag(self._settings.spell(self._settings.get_output))
        return on

    def measure_voltage_v(self) -> float:
        voltage_v = self._number(self._settings.measure_voltage, "V")
        return (-abs(voltage_v) if self._settings.max_v < 0 else voltage_v) * self._sign + 0.0

    def measure_current_a(self) -> float:
        return abs(self._number(self._settings.measure_current, "A"))

    def is_limiting(self) -> bool:
        """By the current, since no two supplies report their mode alike. A trip leaves the output off."""
        if not self.is_on():
            return self._switched_on
        limit_a = self._state.get("current_limit_a") or self._number(self._settings.get_current_limit, "A")
        return self.measure_current_a() >= max(0.98 * float(limit_a) - 0.001, float(limit_a) / 2)
