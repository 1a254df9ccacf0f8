"""Any SCPI supply, by the commands in the bench file."""

import re
from collections.abc import Sequence
from typing import Any, Self

from pydantic import Field, TypeAdapter, ValidationError, model_validator

from drivers.context import Context
from drivers.instruments._described import (
    CHANNEL,
    VALUE,
    Command,
    Described,
    DescribedSettings,
    Query,
    Setter,
)
from drivers.instruments._spelling import names_no_output, selects, switches_or_sets
from drivers.roles import UnsupportedError
from drivers.settings import SupplySettings

_WITHIN_V, _WITHIN_A = 0.0051, 0.0011  # for a supply that sets 10 mV and 1 mA
_RESETS = re.compile(r"\*RST|\*RCL|SYST\w*:PRES", re.IGNORECASE)
_OWN_TO_AN_OUTPUT = (
    *("set_voltage", "get_voltage", "set_current_limit", "get_current_limit"),
    *("output_on", "output_off", "get_output", "measure_voltage", "measure_current"),
)
_LOST = "<lost> "  # starts the stand-in for a command that could not be read, which is never sent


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
        return {key: self.spell(text, "…").upper() for key, text in self._texts.items()}

    @property
    def _texts(self) -> dict[str, str]:
        return {key: text for key in _OWN_TO_AN_OUTPUT if not (text := getattr(self, key)).startswith(_LOST)}

    @property
    def may_rest_on_setup(self) -> bool:
        """For the choice of its output."""
        return not all(CHANNEL in text for text in self._texts.values())

    def ambiguous_key(self, others: Sequence[Self]) -> str | None:
        """A command that would not tell this output from the others of its supply."""
        selected = any(map(selects, self.setup))
        for key, command in self.commands.items():
            text, theirs = self._texts[key], [each.commands.get(key, "") for each in others]
            # The other's may be the same but for a selection before it, which would then hold for both.
            tails = [each.rpartition(";")[2].lstrip(": ") for each in theirs]
            if names_no_output(text) or command in theirs or command.lstrip(":") in tails:
                return key
            if selected and CHANNEL not in text and not selects(text):
                return key
        return None

    def switching_in_setup(self, others: Sequence[Self] = ()) -> str | None:
        keys = ("output_on", "output_off", "set_voltage")
        known = [text for each in (self, *others) for key, text in each._texts.items() if key in keys]
        return next((text for text in self.setup if switches_or_sets(text, known)), None)

    @classmethod
    def salvage(cls, table: dict[str, Any]) -> dict[str, Any]:
        """For switching off: the table with stand-ins for faulty keys, so that the sound commands can be sent."""

        def is_sound(key: str, value: object) -> bool:
            try:
                TypeAdapter(cls.model_fields[key].rebuild_annotation()).validate_python(value, strict=True)
            except ValidationError:
                return False
            return not _RESETS.search(str(value))

        sound = {key: table[key] for key in _OWN_TO_AN_OUTPUT if is_sound(key, table.get(key))}
        spelt = [text.strip().upper() for text in sound.values()]
        kept: dict[str, Any] = {"driver": "scpi"}
        for key in _OWN_TO_AN_OUTPUT:
            ending = VALUE if key.startswith("set") else "" if key.startswith("output") else "?"
            once = key in sound and spelt.count(sound[key].strip().upper()) == 1
            kept[key] = sound[key] if once else f"{_LOST}{key} {ending}".strip()
        for key, stand_in in (("identity", ""), ("max_v", 0.0), ("max_a", _WITHIN_A)):
            kept[key] = table[key] if is_sound(key, table.get(key)) else stand_in
        bare, setup = cls(**kept), table.get("setup", [])
        try:
            kept["setup"] = cls(**kept, setup=[setup] if isinstance(setup, str) else setup).setup
        except ValidationError:
            if bare.may_rest_on_setup:
                raise ValueError(
                    "setup cannot be used as it stands, and may be what selects the output"
                ) from None
            kept["setup"] = []
        return table | kept

    @model_validator(mode="after")
    def _sound(self) -> Self:
        keys_by_command: dict[str, str] = {}
        for key, command in self.commands.items():
            if (other := keys_by_command.setdefault(command, key)) != key:
                raise ValueError(f"{other} and {key} are the same command")
        if any(map(_RESETS.search, [*self.setup, *self.commands.values()])):
            raise ValueError("a supply is never reset, since the gate could go off with the drain on")
        if text := self.switching_in_setup():
            raise ValueError(
                f"setup must not switch an output or set a voltage, as {text!r} does: "
                "it is also sent while the amplifier is biased"
            )
        return self


class DescribedSupply(Described):
    Settings = DescribedSupplySettings

    def __init__(self, settings: DescribedSupplySettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._settings, self._sign = settings, -1.0 if settings.reversed_leads else 1.0
        self._switched_on = False
        self._outputs: dict[str, dict[str, str]] = self._scpi.notes.setdefault("described outputs", {})
        self._outputs[name] = settings.commands

    def _usable(self, text: str) -> str:
        if text.startswith(_LOST):
            raise UnsupportedError(f"{self._name}.{text.split()[1]} is missing or faulty in the bench file")
        return text

    def _write(self, text: str, value: str = "") -> str:
        return super()._write(self._usable(text), value)

    def _number(self, text: str, unit: str, extra_s: float = 0.0) -> float:
        self._select()
        return super()._number(self._usable(text), unit, extra_s)

    def _set_up(self) -> None:
        if self._settings.setup and self._settings.may_rest_on_setup:
            with self._scpi.strict():
                super()._set_up()
        else:
            super()._set_up()

    def _send_setup(self) -> None:
        """Without a look at the error queue."""
        if not self._scpi.applied.get(f"{self._name} setup"):
            self._keep("setup sent", lambda: [self._write(text) for text in self._settings.setup])

    def _select(self) -> None:
        """Before a question. If ``setup`` may be what selects the output, no answer counts until it is accepted."""
        if self._settings.setup and self._settings.may_rest_on_setup:
            self._set_up()
        else:
            self._send_setup()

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
        self._send_setup()
        self._write(self._settings.output_off)
        self._confirm(False)

    def _confirm(self, on: bool) -> None:
        if self.is_on() != on:
            advice = f"Check output_{'on' if on else 'off'} and get_output in the bench file."
            raise self._scpi.error(f"its output did not switch {'on' if on else 'off'}", advice)
        self._switched_on = on

    def is_on(self) -> bool:
        self._select()
        self._state["on"] = on = self._scpi.flag(
            self._settings.spell(self._usable(self._settings.get_output))
        )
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
